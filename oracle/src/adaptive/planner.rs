//! Turns what the last runs used into a plan for each class.

use std::time::Duration;

use htr::{Mode, Note, Preference, Tick};

use super::chair::{Chair, Heard};
use super::class::{ClassState, Plan, Quote};
use super::outlook::Outlook;
use super::price::Market;
use super::ruling::{Regime, Ruling};
use super::tally::{Tally, Traffic, nanos};

/// Evidence loses half its weight in this time.
const HALF_LIFE_NS: f64 = 80e6;

#[derive(Debug)]
pub(super) struct Planner {
    classes: Vec<ClassState>,
    market: Market,
    chair: Chair,
    outlook: Outlook,
    ticked: Option<Duration>,
}

impl Planner {
    pub(super) fn new(classes: usize, workers: usize) -> Self {
        Planner {
            classes: vec![ClassState::new(); classes],
            market: Market::new(workers),
            chair: Chair::default(),
            outlook: Outlook::default(),
            ticked: None,
        }
    }

    /// Takes in what happened since the last tick. A note that comes back must be sent.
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
        self.market.advance(tick, traffic, elapsed_ns, kept);

        // A lost trial must leave the shares and promises as it found them.
        let Ruling { regime, incumbent } = self.chair.ruling();
        let prices_on_hold = incumbent == Regime::Prices && regime != incumbent;
        for (class, fresh) in self.classes.iter_mut().zip(classes) {
            class.learn(fresh, kept, &self.market);
            if !prices_on_hold && fresh.runs() > 0.0 {
                class.follow_prices(&self.market);
            }
        }
        self.outlook.observe(&self.classes, &self.market);
        if regime == incumbent {
            self.outlook
                .revise_promises(&self.classes, &self.market, kept);
        }

        self.chair.pass_time(tick.now);
        // A replica without updates of its own knows too little, and must leave an idle log alone.
        if self.market.traffic.broadcasts < 0.1 {
            return None;
        }
        self.chair.preside(tick, &self.outlook)
    }

    pub(super) fn hear(&mut self, heard: Heard) {
        self.chair.hear(heard);
    }

    pub(super) fn plans(&self) -> impl Iterator<Item = Plan> {
        (self.classes.iter()).map(|class| class.plan(self.chair.ruling().regime))
    }

    pub(super) fn preference(&self, index: usize) -> Option<Preference> {
        let class = self.classes.get(index)?;
        let quote = class.quote.as_ref()?;
        let (mode, cause) = match self.chair.ruling().incumbent {
            Regime::Prices => self.cheaper(class, quote)?,
            Regime::Only(mode) => (mode, "this mode for all classes won a trial".into()),
        };
        let load = self.market.load;
        let reason = format!(
            "{cause}; DU takes {:.1} runs a request; load: applier {:.0}%, workers {:.0}%, \
             network {:.0}%, cores {:.0}%",
            quote.estimate.du_runs,
            100.0 * load.applier,
            100.0 * load.workers,
            100.0 * load.network,
            100.0 * load.cores,
        );
        Some(Preference::new(mode, reason))
    }

    /// The mode that the prices favour, and why.
    fn cheaper(&self, class: &ClassState, quote: &Quote) -> Option<(Mode, String)> {
        let (mode, other, usage, ratio) = if class.sm_share > 0.5 {
            (
                Mode::Sm,
                "DU",
                &quote.estimate.du_run,
                quote.du() / quote.sm,
            )
        } else {
            (Mode::Du, "SM", &quote.estimate.sm, quote.sm / quote.du())
        };
        let names = ["applier time", "worker time", "bytes sent", "round trips"];
        let parts = self.market.prices.parts(usage).into_iter().zip(names);
        let (_, dearest) = parts.max_by(|a, b| a.0.total_cmp(&b.0))?;
        let cause = format!("{other} costs {ratio:.1} times as much, mostly in {dearest}");
        Some((mode, cause))
    }
}
