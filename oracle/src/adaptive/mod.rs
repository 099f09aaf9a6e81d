//! The oracle that prices each mode by what limits throughput now.
//!
//! A feed adds to sums that belong to its thread. Every 20 ms, one feed gathers the sums and has the
//! planner make a plan for each class. A query only reads that plan.

mod planner;
mod price;
mod tally;

use std::mem::take;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use htr::{Class, Load, Mode, Oracle, Preference, Question, RunStats, Setup};
use parking_lot::Mutex;

use crate::chance::Chance;
use planner::{Plan, Planner};
use price::Capacity;
use tally::{Tally, Traffic, nanos};

const PLAN_INTERVAL_NS: u64 = 20_000_000;

/// The recommended oracle: it finds what limits throughput, and prices each mode by that.
///
/// Applier time, worker time, bytes and round trips each get a price from the replica's load. A
/// class moves to the mode in which a request, aborted runs included, costs less, or rests at a mix
/// where both cost the same. About 0.5% of a class's cost goes into trying the dearer mode. No
/// request aborts more than [`Adaptive::ABORTS_MAX`] times. [`Oracle::preference`] gives its reasons.
#[derive(Debug)]
pub struct Adaptive {
    plans: Vec<SharedPlan>,
    shards: Vec<CachePadded<Mutex<Shard>>>,
    /// When the last plan was made, or 0 before the first feed.
    planned_ns: AtomicU64,
    planner: Mutex<Planner>,
}

/// A [`Plan`] for many readers. Any mix of old and new fields is a fair plan, hence `Relaxed`.
#[derive(Debug, Default)]
struct SharedPlan {
    sm_chance: AtomicU32,
    patience: AtomicU32,
    clip_ns_bits: AtomicU64,
}

impl SharedPlan {
    fn set(&self, plan: Plan) {
        self.sm_chance.store(Chance::new(plan.sm_share).0, Relaxed);
        self.patience.store(plan.patience, Relaxed);
        self.clip_ns_bits.store(plan.clip_ns.to_bits(), Relaxed);
    }
}

/// What one thread, or rarely a few, fed since the last plan.
#[derive(Clone, Debug)]
struct Shard {
    classes: Vec<Tally>,
    traffic: Traffic,
}

impl Shard {
    fn new(classes: usize) -> Self {
        Shard {
            classes: vec![Tally::default(); classes],
            traffic: Traffic::default(),
        }
    }

    fn take_from(&mut self, other: &mut Shard) {
        self.traffic.add(&take(&mut other.traffic));
        for (sum, part) in self.classes.iter_mut().zip(&mut other.classes) {
            sum.add(&take(part));
        }
    }
}

fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

impl Adaptive {
    /// After this many aborts at the latest, a request runs in SM mode, where it cannot abort.
    pub const ABORTS_MAX: u32 = planner::PATIENCE_MAX;

    /// An oracle that starts out in DU mode.
    pub fn new() -> Self {
        Self::sized(0, 1, 1)
    }

    fn sized(classes: usize, workers: usize, replicas: usize) -> Self {
        let capacity = Capacity {
            replicas: replicas.max(1) as f64,
            workers: workers.max(1) as f64,
        };
        let plans: Vec<_> = (0..classes).map(|_| SharedPlan::default()).collect();
        plans.iter().for_each(|plan| plan.set(Plan::FIRST));
        // The workers and the applier feed, and a power of two spares a division.
        let shards = (workers + 2).next_power_of_two();
        Adaptive {
            plans,
            shards: (0..shards)
                .map(|_| Mutex::new(Shard::new(classes)).into())
                .collect(),
            planned_ns: AtomicU64::new(0),
            planner: Mutex::new(Planner::new(classes, capacity)),
        }
    }

    #[cold]
    fn plan(&self, planned_ns: u64, now_ns: u64, load: Load) {
        let Some(mut planner) = self.planner.try_lock() else {
            return;
        };
        let won = self
            .planned_ns
            .compare_exchange(planned_ns, now_ns, Relaxed, Relaxed)
            .is_ok();
        if !won || planned_ns == 0 {
            return;
        }
        let mut fresh = Shard::new(self.plans.len());
        // A shard that is in use keeps its sums for the next plan.
        for mut shard in self.shards.iter().filter_map(|shard| shard.try_lock()) {
            fresh.take_from(&mut shard);
        }
        planner.advance((now_ns - planned_ns) as f64, load, &fresh.traffic);
        for (index, (shared, tally)) in self.plans.iter().zip(&fresh.classes).enumerate() {
            if let Some(plan) = planner.plan(index, tally) {
                shared.set(plan);
            }
        }
    }
}

impl Default for Adaptive {
    fn default() -> Self {
        Self::new()
    }
}

impl Oracle for Adaptive {
    fn attach(&mut self, setup: &Setup) {
        *self = Self::sized(setup.classes.len(), setup.workers, setup.replicas);
    }

    fn query(&self, question: &Question) -> Mode {
        let Some(plan) = self.plans.get(question.class.index()) else {
            return Mode::Du;
        };
        let sm = match question.aborts {
            0 => Chance(plan.sm_chance.load(Relaxed)).hits(question.random),
            aborts => aborts >= plan.patience.load(Relaxed),
        };
        if sm { Mode::Sm } else { Mode::Du }
    }

    fn feed(&self, run: &RunStats) {
        let index = run.class.index();
        let Some(plan) = self.plans.get(index) else {
            return;
        };
        // Losing a sample is better than making the applier wait.
        if let Some(mut shard) = self.shards[thread_number() & (self.shards.len() - 1)].try_lock() {
            shard.classes[index].record(run, f64::from_bits(plan.clip_ns_bits.load(Relaxed)));
            if run.local {
                shard.traffic.record(run);
            }
        }
        let (planned_ns, now_ns) = (self.planned_ns.load(Relaxed), nanos(run.now) as u64);
        if now_ns.saturating_sub(planned_ns) >= PLAN_INTERVAL_NS {
            self.plan(planned_ns, now_ns, run.load);
        }
    }

    fn preference(&self, class: Class) -> Option<Preference> {
        self.planner.lock().preference(class.index())
    }
}
