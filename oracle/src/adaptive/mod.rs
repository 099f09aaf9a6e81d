//! The oracle that prices each mode by the resource that currently limits throughput.
//!
//! `feed` adds a run's statistics to per-thread sums. `tick` collects the sums, and has the planner
//! make a plan for each class. `query` only reads that plan.
//!
//! The plan normally follows from prices (`cost_model`, `class`). It is overridden while a single
//! mode for all classes is on trial, or has won a trial (`estimates`, `evaluator`). One replica
//! runs the trials for the whole cluster (`coordinator`).

mod class;
mod contention;
mod coordinator;
mod cost_model;
mod decision;
mod estimates;
mod evaluator;
mod planner;
mod tally;
mod throughput;

use std::mem::take;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use htr::{Class, Mode, Note, Oracle, Preference, Question, RunStats, Setup, Tick};
use parking_lot::Mutex;

use crate::probability::Probability;
use class::Plan;
use coordinator::Delivered;
use planner::Planner;
use tally::{Tally, Traffic};

/// The recommended oracle: it finds what limits throughput, and prices each mode by that.
///
/// Applier time, worker time, bytes and round trips each get a price from the replica's load. A
/// class moves to the mode in which a request, aborted runs included, costs less, or rests at a mix
/// where both cost the same. About 0.5% of a class's cost goes into trying the dearer mode.
///
/// Where the prices leave doubt, the replicas together try one mode for all classes, and keep it
/// while the cluster commits more. Lost trials take about 1% of the throughput.
///
/// No request aborts more than [`Adaptive::ABORTS_MAX`] times, and a short one that has been
/// aborting for 50 ms goes to SM mode. [`Oracle::preference`] gives the oracle's reasons.
#[derive(Debug)]
pub struct Adaptive {
    plans: Vec<SharedPlan>,
    shards: Vec<CachePadded<Mutex<Shard>>>,
    /// A decision that came while the planner was in use.
    delivered: Mutex<Option<Delivered>>,
    planner: Mutex<Planner>,
}

/// A [`Plan`] for many readers. Any mix of old and new fields is a valid plan, hence `Relaxed`.
#[derive(Debug, Default)]
struct SharedPlan {
    sm_probability: AtomicU32,
    aborts_max: AtomicU32,
    patience_ns: AtomicU64,
    clip_ns_bits: AtomicU64,
}

impl SharedPlan {
    fn set(&self, plan: Plan) {
        self.sm_probability
            .store(Probability::new(plan.sm_share).0, Relaxed);
        self.aborts_max.store(plan.aborts_max, Relaxed);
        self.patience_ns
            .store(plan.patience.as_nanos() as u64, Relaxed);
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
    pub const ABORTS_MAX: u32 = class::ABORTS_MAX;

    /// An oracle that starts out in DU mode.
    pub fn new() -> Self {
        Self::sized(0, 1)
    }

    fn sized(classes: usize, workers: usize) -> Self {
        let plans: Vec<_> = (0..classes).map(|_| SharedPlan::default()).collect();
        plans.iter().for_each(|plan| plan.set(Plan::FIRST));
        // The workers and the applier feed, and a power of two spares a division.
        let shards = (workers + 2).next_power_of_two();
        Adaptive {
            plans,
            shards: (0..shards)
                .map(|_| Mutex::new(Shard::new(classes)).into())
                .collect(),
            delivered: Mutex::new(None),
            planner: Mutex::new(Planner::new(classes, workers)),
        }
    }

    fn publish(&self, planner: &mut Planner) {
        if let Some(delivered) = self.delivered.lock().take() {
            planner.hear(delivered);
        }
        for (shared, plan) in self.plans.iter().zip(planner.plans()) {
            shared.set(plan);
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
        *self = Self::sized(setup.classes.len(), setup.workers);
    }

    fn query(&self, question: &Question) -> Mode {
        let Some(plan) = self.plans.get(question.class.index()) else {
            return Mode::Du;
        };
        let sm = match question.aborts {
            0 => Probability(plan.sm_probability.load(Relaxed)).hits(question.random),
            2.. if question.aborting_for.as_nanos() >= plan.patience_ns.load(Relaxed).into() => {
                true
            }
            aborts => aborts >= plan.aborts_max.load(Relaxed),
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
    }

    fn tick(&self, tick: &Tick) -> Option<Note> {
        let mut planner = self.planner.try_lock()?;
        let mut fresh = Shard::new(self.plans.len());
        // A shard that is in use keeps its sums for the next plan.
        for mut shard in self.shards.iter().filter_map(|shard| shard.try_lock()) {
            fresh.take_from(&mut shard);
        }
        let note = planner.advance(tick, &fresh.traffic, &fresh.classes);
        self.publish(&mut planner);
        note
    }

    fn hear(&self, note: Note, own: bool) {
        if let Some(delivered) = Delivered::new(note, own) {
            *self.delivered.lock() = Some(delivered);
            if let Some(mut planner) = self.planner.try_lock() {
                self.publish(&mut planner);
            }
        }
    }

    fn preference(&self, class: Class) -> Option<Preference> {
        self.planner.lock().preference(class.index())
    }
}
