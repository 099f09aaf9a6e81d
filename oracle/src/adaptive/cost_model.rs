//! What a request costs in each mode.
//!
//! A resource's price is the share of a replica's throughput that is lost by using one more
//! nanosecond or byte of it. The price grows with the resource's load, and falls with its capacity.
//! When no resource is saturated, latency limits throughput instead, so waiting has a price too:
//! with few requests in flight, each extra round trip delays the next request.

use htr::{Clock, Load, Tick};

use super::tally::{Tally, Traffic};

/// Even an idle applier's time costs this many times a worker's. Every replica spends it, perhaps
/// on cores that its workers want, and every request behind it waits.
const APPLIER_OVER_WORKER_MIN: f64 = 1.5;
/// Copying, checksums and system calls per byte and replica, which no run's statistics show.
const HANDLING_NS_PER_BYTE: f64 = 0.25;

/// The replica's resources, their recent use, and their prices.
#[derive(Debug)]
pub(super) struct CostModel {
    pub(super) replicas: f64,
    pub(super) workers: f64,
    pub(super) load: Load,
    pub(super) traffic: Traffic,
    /// The time that `traffic` covers, faded as it is.
    pub(super) span_ns: f64,
    /// The commits of all replicas in that time.
    pub(super) commits: f64,
    clock: Option<Clock>,
    pub(super) prices: Prices,
}

impl CostModel {
    pub(super) fn new(workers: usize) -> Self {
        CostModel {
            replicas: 1.0,
            workers: workers.max(1) as f64,
            load: Load::default(),
            traffic: Traffic::default(),
            span_ns: 0.0,
            commits: 0.0,
            clock: None,
            prices: Prices::default(),
        }
    }

    /// Sets new prices from the `fresh` traffic of `elapsed_ns`, and the share `kept` of the older.
    pub(super) fn advance(&mut self, tick: &Tick, fresh: &Traffic, elapsed_ns: f64, kept: f64) {
        (self.replicas, self.load) = (tick.replicas.max(1) as f64, tick.load);
        self.traffic.scale(kept);
        self.traffic.add(fresh);
        self.span_ns = self.span_ns * kept + elapsed_ns;
        let before = self.clock.replace(tick.clock).unwrap_or(tick.clock);
        self.commits = self.commits * kept + tick.clock.0.saturating_sub(before.0) as f64;
        self.prices = Prices::new(self);
    }

    /// The load of the busiest resource.
    pub(super) fn busiest(&self) -> f64 {
        let load = self.load;
        f64::from(load.applier.max(load.workers).max(load.network)).min(1.0)
    }
}

/// What a run or request uses.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    pub(super) applier_ns: f64,
    pub(super) worker_ns: f64,
    bytes: f64,
    latency_ns: f64,
}

/// The price of each part of a [`Usage`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Prices {
    applier_ns: f64,
    worker_ns: f64,
    byte: f64,
    latency_ns: f64,
}

impl Prices {
    fn new(model: &CostModel) -> Self {
        let (load, traffic, span_ns) = (model.load, model.traffic, model.span_ns);
        let [applier, workers, network] = [load.applier, load.workers, load.network].map(f64::from);
        let busiest = model.busiest();
        // Threads that wait for cores take them from each other, whichever of them looks busy.
        let core_ns = busiest * (2.0 * f64::from(load.cores)).min(1.0);
        let worker_ns = core_ns.max(workers / model.workers);
        let applier_ns = core_ns.max(applier) * model.replicas;
        let in_flight = traffic.latency / span_ns; // Little's law
        Prices {
            applier_ns: applier_ns.max(APPLIER_OVER_WORKER_MIN * worker_ns),
            worker_ns,
            byte: network * span_ns / traffic.bytes.max(1.0)
                + HANDLING_NS_PER_BYTE * applier_ns.max(worker_ns),
            latency_ns: (1.0 - busiest * busiest) / in_flight.max(1.0),
        }
    }

    /// The cost of applier time, worker time, bytes and waiting, in this order.
    pub(super) fn parts(&self, usage: &Usage) -> [f64; 4] {
        [
            self.applier_ns * usage.applier_ns,
            self.worker_ns * usage.worker_ns,
            self.byte * usage.bytes,
            self.latency_ns * usage.latency_ns,
        ]
    }

    /// Never zero, so that costs can be divided.
    pub(super) fn cost(&self, usage: &Usage) -> f64 {
        self.parts(usage).iter().sum::<f64>().max(1e-3)
    }
}

/// The time from a broadcast to its delivery.
#[derive(Clone, Copy, Debug)]
pub(super) struct RoundTrip {
    pub(super) usual_ns: f64,
    fastest_ns: f64,
    /// The share of the applier's time that the class's own SM runs take.
    own_share: f64,
}

impl RoundTrip {
    pub(super) fn new(traffic: &Traffic, own_share: f64) -> Self {
        let usual_ns = traffic.trips / traffic.broadcasts.max(1e-9);
        RoundTrip {
            usual_ns,
            fastest_ns: usual_ns.min(1.0 / traffic.top_speed),
            own_share: own_share.min(1.0),
        }
    }
}

/// What one request of a class is expected to use.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct UsageEstimate {
    pub(super) sm: Usage,
    pub(super) du_run: Usage,
    /// DU runs per request.
    pub(super) du_runs: f64,
    /// Executing and committing one run that does not abort.
    pub(super) work_ns: f64,
    /// The applier's part of that in DU mode.
    pub(super) commit_ns: f64,
}

impl UsageEstimate {
    /// Both modes run the same code, so each mode is credited with one imagined run as long as the
    /// average of both. That prices a mode which is too dear to try, and as evidence against DU
    /// mode fades, the imagined run, which commits, makes DU mode worth trying again.
    pub(super) fn new(tally: &Tally, trip: RoundTrip) -> Self {
        let (sm, du, finished) = (tally.sm, tally.du(), tally.du_finished);
        let (execution, commit, apply) = match sm.runs + finished.runs {
            runs if runs >= 1.0 => (
                (sm.execution + finished.execution) / runs,
                (sm.commit + finished.commit) / runs,
                (sm.apply + finished.apply) / runs,
            ),
            _ => ((sm.execution + du.execution) / tally.runs(), 0.0, 0.0),
        };

        let sm_ns = (sm.execution + sm.commit + execution + apply) / (sm.runs + 1.0);
        let worker_ns = (du.execution + execution) / (du.runs + 1.0);
        let applier_ns = (du.commit + commit) / (du.runs + 1.0);
        let broadcast_share = 1.0 - tally.du_aborted_before.runs / (du.runs + 1.0);

        UsageEstimate {
            sm: Usage {
                applier_ns: sm_ns,
                worker_ns: 0.0,
                bytes: sm.bytes / (sm.runs + 1.0),
                latency_ns: trip.usual_ns + sm_ns,
            },
            du_run: Usage {
                applier_ns,
                worker_ns,
                bytes: du.bytes / du.runs.max(1.0),
                latency_ns: worker_ns + broadcast_share * trip.usual_ns + applier_ns,
            },
            du_runs: du_runs(tally, execution, trip),
            work_ns: execution + commit,
            commit_ns: (finished.commit + commit) / (finished.runs + 1.0),
        }
    }
}

/// The runs that a request would take if its class ran in DU mode at the present rate.
///
/// A DU run that queues behind its class's SM runs conflicts with them, so what is measured in SM
/// mode would keep a slow class there for good. Aborts before the broadcast have no such bias. They
/// give the rate of conflicts, and with it the probability of surviving a trip without that queue.
fn du_runs(tally: &Tally, execution_ns: f64, trip: RoundTrip) -> f64 {
    let runs = tally.du().runs + 1.0;
    let measured = (runs / (tally.du_finished.runs + 1.0)).ln();

    // Half an imagined abort, as a short run that met no conflict says little about a long trip.
    let survival = 1.0 - (tally.du_aborted_before.runs + 0.5) / runs;
    // A queue shrinks much faster than the load that causes it.
    let queue_ns = (trip.usual_ns - trip.fastest_ns) * (1.0 - trip.own_share).powi(3);
    let trip_ns = trip.fastest_ns + queue_ns;
    let predicted = -survival.ln() * (1.0 + trip_ns / execution_ns.max(1.0));
    (measured + trip.own_share * (predicted - measured).min(0.0)).exp()
}
