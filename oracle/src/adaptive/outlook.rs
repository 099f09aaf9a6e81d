//! Which regimes are worth a trial.

use std::time::Duration;

use htr::Mode;

use super::class::{ClassState, Quote};
use super::price::{Market, Trip};
use super::ruling::Regime;

/// Below this load, throughput is what the clients ask for, and a trial would show nothing.
const LOAD_MIN: f64 = 0.5;
/// A trial must move at least this share of the cost to another mode.
const STAKE_MIN: f64 = 0.04;
/// DU mode is tried unless the prices put it at more than this many times the present cost.
const DU_DOUBT: f64 = 2.0;
/// A replica needs this share of an even part in the commits to start a trial.
const PART_MIN: f64 = 0.5;
/// Greater promises come from few runs, and their swings would pass for news.
const PROMISE_MAX: f64 = 4.0;

/// What the planner knows that bears on trials.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outlook {
    /// For each of [`Regime::ALL`], its throughput over the present one at best. Only a regime that
    /// promises more than 1 is tried.
    pub(super) promises: [f64; 3],
    /// Whether a class has just stopped conflicting, which SM mode's throughput does not show.
    pub(super) calmed: bool,
    /// Whether this replica has too small a part in the cluster's commits to speak for it. Its
    /// applier may be far behind, and would then see a trial fail long after the others.
    pub(super) aside: bool,
    /// How long a broadcast takes.
    pub(super) trip: Duration,
}

impl Outlook {
    pub(super) fn observe(&mut self, classes: &[ClassState], market: &Market) {
        self.calmed = classes.iter().any(|class| class.calmed);
        self.aside = market.replicas * market.traffic.broadcasts < PART_MIN * market.commits;
        self.trip = Duration::from_nanos(Trip::new(&market.traffic, 0.0).usual_ns as u64);
    }

    /// Keeps the share `kept` of each promise, so that one odd tick starts no trial.
    pub(super) fn revise_promises(&mut self, classes: &[ClassState], market: &Market, kept: f64) {
        for (old, regime) in self.promises.iter_mut().zip(Regime::ALL) {
            let fresh = promise(regime, classes, market).min(PROMISE_MAX);
            *old = kept * *old + (1.0 - kept) * fresh;
        }
    }
}

/// A regime's throughput over the present one at best, or 0 if a trial would show nothing.
fn promise(regime: Regime, classes: &[ClassState], market: &Market) -> f64 {
    // Sums over the cluster's recent runs or requests, per nanosecond.
    let total = |figure: &dyn Fn(&ClassState, &Quote) -> f64| {
        let of_class = |class: &ClassState| Some(figure(class, class.quote.as_ref()?));
        classes.iter().filter_map(of_class).sum::<f64>() / market.span_ns
    };
    let of_requests = |figure: fn(&ClassState, &Quote) -> f64| {
        total(&|class, quote| class.requests(market) * figure(class, quote))
    };
    let sm_cost = total(&|class, quote| class.recent.sm.runs * quote.sm);
    let du_cost = total(&|class, quote| market.replicas * class.recent.du().runs * quote.du_run);
    let cost = sm_cost + du_cost;

    let (stake, promise) = match regime {
        Regime::Prices => {
            let planned = of_requests(|class, quote| {
                class.sm_share * quote.sm + (1.0 - class.sm_share) * quote.du()
            });
            return cost / planned / (1.0 + STAKE_MIN);
        }
        Regime::Only(Mode::Du) => {
            let applier = of_requests(|_, quote| quote.estimate.commit_ns);
            let workers = of_requests(|_, quote| quote.estimate.du_run.worker_ns)
                / (market.replicas * market.workers);
            let priced = cost / of_requests(|_, quote| quote.du());
            // SM runs also cost by holding up all others, however cheap the applier's time.
            let held_up = total(&|class, _| class.recent.sm.execution);
            let promise = (1.0 / applier.max(workers)).min(DU_DOUBT * priced);
            (held_up.max(sm_cost / cost), promise)
        }
        Regime::Only(Mode::Sm) => {
            let applier = of_requests(|_, quote| quote.estimate.sm.applier_ns);
            (du_cost / cost, 1.0 / applier)
        }
    };
    if market.busiest() >= LOAD_MIN && stake > STAKE_MIN {
        promise
    } else {
        0.0
    }
}
