//! Running one seed, and many.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use htr_tob::panic_message;
use parking_lot::Mutex;

use super::check::{Rule, Violation};
use super::coverage::Coverage;
use super::event::Event;
use super::focus::draw_plan;
use super::observer::Report;
use super::world::World;
use crate::random::mix;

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
    simulate(seed, false)
}

/// Like [`run`], and prints what happens to standard error.
pub fn trace(seed: u64) -> Report {
    simulate(seed, true)
}

fn simulate(seed: u64, verbose: bool) -> Report {
    let mut rng = Rng::with_seed(mix(1, seed));
    let plan = draw_plan(&mut rng);
    let setting = plan.to_string();
    let (mut world, after_backup) = match plan.starts_from_backup {
        true => (
            World::new(plan.before_backup(&mut rng), rng, verbose),
            Some(plan),
        ),
        false => (World::new(plan, rng, verbose), None),
    };
    let ended = catch_unwind(AssertUnwindSafe(|| {
        if let Some(plan) = after_backup {
            world.run(Event::Backup);
            if world.observer.has_failed() {
                return;
            }
            world = world.restore(plan);
        }
        world.run(Event::Heal);
    }));
    if let Err(panic) = &ended {
        let message = panic_message(&**panic).to_owned();
        world.observer.fail(Rule::NoPanic, message);
    }
    let report = world.observer.report(setting, world.events);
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
