//! Turns what the last runs used into a plan for each class.

use std::time::Duration;

use htr::{Mode, Note, Preference, Tick};

use super::class::{ClassState, Costs, Plan};
use super::coordinator::{Delivered, TrialCoordinator};
use super::cost_model::CostModel;
use super::decision::{Decision, Strategy};
use super::estimates::TrialEstimates;
use super::tally::{Tally, Traffic, nanos};

/// Evidence loses half its weight in this time.
const HALF_LIFE_NS: f64 = 80e6;

#[derive(Debug)]
pub(super) struct Planner {
    classes: Vec<ClassState>,
    model: CostModel,
    coordinator: TrialCoordinator,
    estimates: TrialEstimates,
    ticked: Option<Duration>,
}

impl Planner {
    pub(super) fn new(classes: usize, workers: usize) -> Self {
        Planner {
            classes: vec![ClassState::new(); classes],
            model: CostModel::new(workers),
            coordinator: TrialCoordinator::default(),
            estimates: TrialEstimates::default(),
            ticked: None,
        }
    }

    /// Takes in what happened since the last tick. The caller must send the note.
    pub(super) fn advance(
        &mut self,
        tick: &Tick,
        traffic: &Traffic,
        classes: &[Tally],
    ) -> Option<Note> {
        let last = self.ticked.replace(tick.now);
        let elapsed = last.map_or(Tick::INTERVAL, |last| tick.now.saturating_sub(last));
        let elapsed_ns = nanos(elapsed).max(1.0);
        let kept = 0.5f64.powf(elapsed_ns / HALF_LIFE_NS);
        self.model.advance(tick, traffic, elapsed_ns, kept);

        // A lost trial must leave the shares and speedups as it found them.
        let Decision {
            strategy,
            incumbent,
        } = self.coordinator.decision();
        let prices_on_hold = incumbent == Strategy::Prices && strategy != incumbent;
        for (class, fresh) in self.classes.iter_mut().zip(classes) {
            class.learn(fresh, kept, &self.model);
            if !prices_on_hold && fresh.runs() > 0.0 {
                class.follow_prices(&self.model);
            }
        }
        self.estimates.observe(&self.classes, &self.model);
        if strategy == incumbent {
            self.estimates
                .revise_speedups(&self.classes, &self.model, kept);
        }

        self.coordinator.expire(tick.now);
        // A replica without updates of its own knows too little, and must leave an idle log alone.
        if self.model.traffic.broadcasts < 0.1 {
            return None;
        }
        self.coordinator.coordinate(tick, &self.estimates)
    }

    pub(super) fn hear(&mut self, delivered: Delivered) {
        self.coordinator.hear(delivered);
    }

    pub(super) fn plans(&self) -> impl Iterator<Item = Plan> {
        (self.classes.iter()).map(|class| class.plan(self.coordinator.decision().strategy))
    }

    pub(super) fn preference(&self, index: usize) -> Option<Preference> {
        let class = self.classes.get(index)?;
        let costs = class.costs.as_ref()?;
        let (mode, cause) = match self.coordinator.decision().incumbent {
            Strategy::Prices => self.cheaper(class, costs)?,
            Strategy::Only(mode) => (mode, "this mode for all classes won a trial".into()),
        };
        let load = self.model.load;
        let reason = format!(
            "{cause}; DU takes {:.1} runs a request; load: applier {:.0}%, workers {:.0}%, \
             network {:.0}%, cores {:.0}%",
            costs.estimate.du_runs,
            100.0 * load.applier,
            100.0 * load.workers,
            100.0 * load.network,
            100.0 * load.cores,
        );
        Some(Preference::new(mode, reason))
    }

    /// The mode that the prices favour, and why.
    fn cheaper(&self, class: &ClassState, costs: &Costs) -> Option<(Mode, String)> {
        let (mode, other, usage, ratio) = if class.sm_share > 0.5 {
            (
                Mode::Sm,
                "DU",
                &costs.estimate.du_run,
                costs.du() / costs.sm,
            )
        } else {
            (Mode::Du, "SM", &costs.estimate.sm, costs.sm / costs.du())
        };
        let names = ["applier time", "worker time", "bytes sent", "round trips"];
        let parts = self.model.prices.parts(usage).into_iter().zip(names);
        let (_, dearest) = parts.max_by(|a, b| a.0.total_cmp(&b.0))?;
        let cause = format!("{other} costs {ratio:.1} times as much, mostly in {dearest}");
        Some((mode, cause))
    }
}
