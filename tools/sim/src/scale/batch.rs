//! Many runs, on a few threads.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bench_hashtable::Results;
use indicatif::ProgressBar;
use parking_lot::Mutex;
use sysinfo::System;

use super::error::Error;
use super::experiment::Experiment;

/// Checks all experiments, and then calls `run` on each with its position, until one fails.
pub fn run_all(
    experiments: &[Experiment],
    jobs: NonZeroUsize,
    run: impl Fn(usize, &Experiment) -> Result<Results, Error> + Sync,
) -> Result<Vec<Results>, Error> {
    experiments.iter().try_for_each(Experiment::check)?;
    let jobs = jobs.get().min(experiments.len());
    let largest_bytes = experiments.iter().map(Experiment::table_bytes).max();
    check_memory(largest_bytes.unwrap_or(0).saturating_mul(jobs as u64))?;

    let bar = ProgressBar::new(experiments.len() as u64);
    let (next, outcomes) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let work = || {
        while let index = next.fetch_add(1, Relaxed)
            && let Some(experiment) = experiments.get(index)
        {
            let outcome = run(index, experiment);
            if outcome.is_err() {
                next.store(experiments.len(), Relaxed);
            }
            outcomes.lock().push((index, outcome));
            bar.inc(1);
        }
    };
    std::thread::scope(|scope| (0..jobs).for_each(|_| _ = scope.spawn(work)));
    bar.finish_and_clear();

    let mut outcomes = outcomes.into_inner();
    outcomes.sort_by_key(|(index, _)| *index);
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}

fn check_memory(needed_bytes: u64) -> Result<(), Error> {
    let Ok(mut system) = System::new() else {
        return Ok(());
    };
    system.refresh_memory();
    let limit = system
        .cgroup_limits()
        .map_or(u64::MAX, |it| it.total_memory);
    match system.total_memory().min(limit) {
        present_bytes if (1..needed_bytes).contains(&present_bytes) => Err(Error::Usage(format!(
            "every replica holds its own table: they take {} MiB, and this machine has {} MiB",
            needed_bytes >> 20,
            present_bytes >> 20,
        ))),
        _ => Ok(()),
    }
}
