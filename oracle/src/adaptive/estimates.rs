//! Which strategies are worth a trial.

use std::time::Duration;

use htr::Mode;

use super::class::{ClassState, Costs};
use super::cost_model::{CostModel, RoundTrip};
use super::decision::Strategy;

/// Below this load, throughput is what the clients ask for, and a trial would show nothing.
const LOAD_MIN: f64 = 0.5;
/// A trial must move at least this share of the cost to another mode.
const MOVED_SHARE_MIN: f64 = 0.04;
/// DU mode is tried unless the prices put it at more than this many times the present cost.
const DU_COST_RATIO_MAX: f64 = 2.0;
/// A replica needs this share of an even part in the commits to start a trial.
const PART_MIN: f64 = 0.5;
/// Greater speedups come from few runs, and their swings would look like a new workload.
const SPEEDUP_MAX: f64 = 4.0;

/// What the planner knows that bears on trials.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct TrialEstimates {
    /// For each of [`Strategy::ALL`], its throughput over the present one at best. Only a strategy
    /// with a speedup above 1 is tried.
    pub(super) speedups: [f64; 3],
    /// Whether a class has just stopped conflicting, which SM mode's throughput does not show.
    pub(super) contention_ended: bool,
    /// Whether this replica has too small a part in the cluster's commits to coordinate. Its
    /// applier may be far behind, and would then see a trial fail long after the others.
    pub(super) has_few_commits: bool,
    /// How long a broadcast takes.
    pub(super) trip: Duration,
}

impl TrialEstimates {
    pub(super) fn observe(&mut self, classes: &[ClassState], model: &CostModel) {
        self.contention_ended = classes.iter().any(|class| class.contention_ended);
        self.has_few_commits = model.replicas * model.traffic.broadcasts < PART_MIN * model.commits;
        self.trip = Duration::from_nanos(RoundTrip::new(&model.traffic, 0.0).usual_ns as u64);
    }

    /// Keeps the share `kept` of each speedup, so that one odd tick starts no trial.
    pub(super) fn revise_speedups(&mut self, classes: &[ClassState], model: &CostModel, kept: f64) {
        for (old, strategy) in self.speedups.iter_mut().zip(Strategy::ALL) {
            let fresh = speedup(strategy, classes, model).min(SPEEDUP_MAX);
            *old = kept * *old + (1.0 - kept) * fresh;
        }
    }
}

/// A strategy's throughput over the present one at best, or 0 if a trial would show nothing.
fn speedup(strategy: Strategy, classes: &[ClassState], model: &CostModel) -> f64 {
    // Sums over the cluster's recent runs or requests, per nanosecond.
    let total = |figure: &dyn Fn(&ClassState, &Costs) -> f64| {
        let of_class = |class: &ClassState| Some(figure(class, class.costs.as_ref()?));
        classes.iter().filter_map(of_class).sum::<f64>() / model.span_ns
    };
    let of_requests = |figure: fn(&ClassState, &Costs) -> f64| {
        total(&|class, costs| class.requests(model) * figure(class, costs))
    };
    let sm_cost = total(&|class, costs| class.recent.sm.runs * costs.sm);
    let du_cost = total(&|class, costs| model.replicas * class.recent.du().runs * costs.du_run);
    let cost = sm_cost + du_cost;

    let (moved_share, speedup) = match strategy {
        Strategy::Prices => {
            let planned = of_requests(|class, costs| {
                class.sm_share * costs.sm + (1.0 - class.sm_share) * costs.du()
            });
            return cost / planned / (1.0 + MOVED_SHARE_MIN);
        }
        Strategy::Only(Mode::Du) => {
            let applier = of_requests(|_, costs| costs.estimate.commit_ns);
            let workers = of_requests(|_, costs| costs.estimate.du_run.worker_ns)
                / (model.replicas * model.workers);
            let priced = cost / of_requests(|_, costs| costs.du());
            // SM runs also cost by holding up all others, however cheap the applier's time.
            let held_up = total(&|class, _| class.recent.sm.execution);
            let speedup = (1.0 / applier.max(workers)).min(DU_COST_RATIO_MAX * priced);
            (held_up.max(sm_cost / cost), speedup)
        }
        Strategy::Only(Mode::Sm) => {
            let applier = of_requests(|_, costs| costs.estimate.sm.applier_ns);
            (du_cost / cost, 1.0 / applier)
        }
    };
    if model.busiest() >= LOAD_MIN && moved_share > MOVED_SHARE_MIN {
        speedup
    } else {
        0.0
    }
}
