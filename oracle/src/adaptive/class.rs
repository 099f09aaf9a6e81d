//! What is known of one class, and the plan that follows from it.

use std::time::Duration;

use htr::Mode;

use super::contention::Contention;
use super::cost_model::{CostModel, RoundTrip, UsageEstimate};
use super::decision::Strategy;
use super::tally::Tally;

/// A rare class keeps this many runs, however old.
const RUNS_KEPT_MIN: f64 = 24.0;
/// In SM mode DU runs are few. If they faded as fast as the others, a class whose every run aborts
/// would seem to need only two or three. So this many fade so many times more slowly.
const DU_RUNS_KEPT_MIN: f64 = 24.0;
const DU_RUNS_SLOWER: f64 = 16.0;
/// How far one tick moves the log-odds of SM mode, at most.
const STEP: f64 = 0.75;
/// The share of a class's cost that is spent on trying the dearer mode.
const EXPLORATION_BUDGET: f64 = 0.005;
const EXPLORATION_MIN: f64 = 1e-4;
const EXPLORATION_MAX: f64 = 0.05;
/// The most aborts after which a request goes to SM mode.
pub(super) const ABORTS_MAX: u32 = 128;
/// A request that has been aborting for this long goes to SM mode, which bounds its latency.
const PATIENCE_MIN: Duration = Duration::from_millis(50);
/// But not before so many times the length of its SM run, or slow requests would swamp the applier.
const PATIENCE_SM_RUNS: f64 = 1000.0;
/// A time counts for at most this many times what is usual in its class.
const CLIP_FACTOR: f64 = 16.0;

/// How to treat the requests of a class until the next tick.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// The share of requests that start in SM mode.
    pub(super) sm_share: f64,
    /// Aborts after which a request goes to SM mode.
    pub(super) aborts_max: u32,
    /// So does one that has aborted twice or more, and has been doing so for this long.
    pub(super) patience: Duration,
    pub(super) clip_ns: f64,
}

impl Plan {
    pub(super) const FIRST: Plan = Plan {
        sm_share: 0.001,
        aborts_max: 32,
        patience: PATIENCE_MIN,
        clip_ns: f64::INFINITY,
    };
}

/// What a request uses, and what that costs at the prices of the class's last runs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Costs {
    pub(super) estimate: UsageEstimate,
    pub(super) sm: f64,
    pub(super) du_run: f64,
    /// The applier's load from this class if it ran in SM mode alone.
    sm_load: f64,
}

impl Costs {
    pub(super) fn du(&self) -> f64 {
        self.du_run * self.estimate.du_runs
    }

    /// The share of SM mode that is nearest to using `mode` alone, but still explores the other.
    fn share_for(&self, mode: Mode) -> f64 {
        let explore = |usual: f64, other: f64| {
            (EXPLORATION_BUDGET * usual / other).clamp(EXPLORATION_MIN, EXPLORATION_MAX)
        };
        match mode {
            // However cheap the applier's time is, an SM run holds up all others.
            Mode::Du => explore(self.du(), self.sm).min(explore(1.0, self.sm_load)),
            Mode::Sm => 1.0 - explore(self.sm, self.du_run),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct ClassState {
    contention: Contention,
    /// Whether the last tick showed that its contention has ended.
    pub(super) contention_ended: bool,
    tally: Tally,
    /// The same runs, faded by time alone, so that it gives rates.
    pub(super) recent: Tally,
    /// The share of SM mode that the prices ask for.
    pub(super) sm_share: f64,
    pub(super) costs: Option<Costs>,
}

impl ClassState {
    pub(super) fn new() -> Self {
        ClassState {
            contention: Contention::default(),
            contention_ended: false,
            tally: Tally::default(),
            recent: Tally::default(),
            sm_share: Plan::FIRST.sm_share,
            costs: None,
        }
    }

    /// Takes in the runs since the last tick, and keeps the share `kept` of older ones.
    pub(super) fn learn(&mut self, fresh: &Tally, kept: f64, model: &CostModel) {
        self.contention_ended = self.contention.learn(fresh);
        self.recent.scale(kept, kept);
        self.recent.add(fresh);
        if fresh.runs() == 0.0 {
            return;
        }
        let room = (RUNS_KEPT_MIN - fresh.runs()) / self.tally.runs().max(1.0);
        let kept_runs = kept.max(room.min(1.0));
        let du_room = (DU_RUNS_KEPT_MIN - fresh.du().runs) / self.tally.du().runs.max(1.0);
        let kept_du_runs = kept_runs.max(du_room.min(kept.powf(1.0 / DU_RUNS_SLOWER)));
        self.tally.scale(kept_runs, kept_du_runs);
        self.tally.add(fresh);

        let own_ns = self.recent.sm.execution + self.recent.sm.commit;
        let trip = RoundTrip::new(&model.traffic, own_ns / model.span_ns);
        let estimate = UsageEstimate::new(&self.tally, trip);
        self.costs = Some(Costs {
            estimate,
            sm: model.prices.cost(&estimate.sm),
            du_run: model.prices.cost(&estimate.du_run),
            sm_load: self.requests(model) * estimate.sm.applier_ns / model.span_ns,
        });
    }

    /// The recent requests of all replicas. Their SM runs are fed here, and their DU runs are
    /// taken to be like this replica's.
    pub(super) fn requests(&self, model: &CostModel) -> f64 {
        self.recent.sm.runs + model.replicas * self.recent.du_finished.runs
    }

    /// Moves the share towards the cheaper mode. Loading a resource raises its price, so the share
    /// can also come to rest where both modes cost the same.
    pub(super) fn follow_prices(&mut self, model: &CostModel) {
        let Some(costs) = &self.costs else { return };
        // The applier's load if the class's DU runs became SM runs, at the present rate.
        let moved_ns =
            self.recent.du_finished.runs * costs.estimate.sm.applier_ns - self.recent.du().commit;
        let demand = f64::from(model.load.applier) + model.replicas * moved_ns / model.span_ns;
        let du = costs.du_run * du_charge(costs.estimate.du_runs, demand);

        let step = STEP * (du / costs.sm).ln().clamp(-1.0, 1.0);
        let odds = self.sm_share / (1.0 - self.sm_share) * step.exp();
        self.sm_share =
            (odds / (1.0 + odds)).clamp(costs.share_for(Mode::Du), costs.share_for(Mode::Sm));
    }

    pub(super) fn plan(&self, strategy: Strategy) -> Plan {
        let Some(costs) = &self.costs else {
            return Plan::FIRST;
        };
        // A request gives up when it has been unusually unlucky and its aborts have cost twice an
        // SM run. Any sooner, and such runs would hold up the applier and cause yet more aborts.
        let unlucky = (2.0 * costs.sm / costs.du_run).max(8.0 * costs.estimate.du_runs);
        let (sm_share, aborts_max) = match strategy {
            Strategy::Prices if self.sm_share > 0.5 => (self.sm_share, 1),
            Strategy::Prices => (self.sm_share, (unlucky as u32).min(ABORTS_MAX)),
            Strategy::Only(Mode::Du) => (costs.share_for(Mode::Du), ABORTS_MAX),
            Strategy::Only(Mode::Sm) => (costs.share_for(Mode::Sm), 1),
        };
        let patience_ns = PATIENCE_SM_RUNS * costs.estimate.sm.applier_ns;
        Plan {
            sm_share,
            aborts_max,
            patience: Duration::from_nanos(patience_ns as u64).max(PATIENCE_MIN),
            clip_ns: CLIP_FACTOR * costs.estimate.work_ns.max(100.0),
        }
    }
}

/// What a request is charged in DU mode, in runs, if SM mode would load the applier to `demand`.
///
/// In a contended class the modes harm each other: SM runs make DU runs wait and so conflict, and
/// those take the applier's time for nothing. Prices at the margin would settle on a mix that is
/// worse than either mode. So the charge leans to SM mode if the applier has room for the whole
/// class, and to DU mode if it has not. The constants come from the queueing model in the tests.
fn du_charge(du_runs: f64, demand: f64) -> f64 {
    let room = -demand.max(0.01).ln();
    du_runs * du_runs.min(4.0).powf(2.0 * room.clamp(-1.0, 0.5))
}
