//! Running one seed, and many.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};

use htr_tob::panic_message;
use parking_lot::Mutex;

use super::check::{Rule, Violation};
use super::coverage::Coverage;
use super::observer::Report;
use super::world::World;

/// What many seeds showed.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Summary {
    /// How many seeds ran.
    pub seeds: u64,
    /// How many events were simulated.
    pub events: u64,
    /// The violations, by seed.
    pub violations: BTreeMap<u64, Violation>,
    /// The paths that were reached.
    pub coverage: Coverage,
}

/// Runs one seed. A panic of the code under test is reported as a violation.
pub fn run(seed: u64) -> Report {
    simulate(World::new(seed, false))
}

/// Like [`run`], and prints what happens to standard error.
pub fn trace(seed: u64) -> Report {
    simulate(World::new(seed, true))
}

fn simulate(mut world: World) -> Report {
    let ended = catch_unwind(AssertUnwindSafe(|| world.run()));
    if let Err(panic) = &ended {
        world
            .observer
            .fail(Rule::NoPanic, panic_message(&**panic).to_owned());
    }
    let report = world.observer.report(world.plan.to_string(), world.events);
    if ended.is_err() {
        // What a panic left half changed may panic again when it is dropped.
        std::mem::forget(world);
    }
    report
}

/// Runs seeds in rising order on `jobs` threads, until they end or `go_on` returns false.
pub fn run_many(
    seeds: RangeInclusive<u64>,
    jobs: NonZeroUsize,
    go_on: impl Fn(&Report) -> bool + Sync,
) -> Summary {
    let seeds = Mutex::new(Some(seeds));
    let next_seed = || seeds.lock().as_mut()?.next();
    let summary = Mutex::new(Summary::default());
    let work = || {
        while let Some(seed) = next_seed() {
            let report = run(seed);
            if !go_on(&report) {
                *seeds.lock() = None;
            }
            let mut summary = summary.lock();
            summary.seeds += 1;
            summary.events += report.events;
            summary.coverage.merge(&report.coverage);
            summary
                .violations
                .extend(report.violation.map(|it| (seed, it)));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..jobs.get() {
            scope.spawn(work);
        }
    });
    summary.into_inner()
}
