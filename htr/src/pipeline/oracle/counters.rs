//! Counting the runs of a class.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::api::oracle::{Mode, Outcome, Preference, RunStats, Stage};
use crate::api::stats::ClassStats;

const OUTCOMES: usize = 5;

/// One class's runs by mode and outcome, so that a run costs one increment.
#[derive(Default)]
pub(crate) struct Counters([[AtomicU64; OUTCOMES]; 2]);

fn column(outcome: Outcome) -> usize {
    match outcome {
        Outcome::Committed => 0,
        Outcome::Aborted(Stage::Read | Stage::Local) => 1,
        Outcome::Aborted(Stage::Global) => 2,
        Outcome::RolledBack => 3,
        Outcome::Retried => 4,
    }
}

impl Counters {
    #[inline]
    pub(crate) fn count(&self, run: &RunStats) {
        self.0[run.mode as usize][column(run.outcome)].fetch_add(1, Relaxed);
    }

    pub(crate) fn read(&self, name: &str, preference: Option<Preference>) -> ClassStats {
        let counts = (self.0.each_ref()).map(|row| row.each_ref().map(|it| it.load(Relaxed)));
        let of = |outcome| counts.iter().map(|row| row[column(outcome)]).sum();
        ClassStats {
            name: name.to_owned(),
            committed: of(Outcome::Committed),
            du_runs: counts[Mode::Du as usize].iter().sum(),
            sm_runs: counts[Mode::Sm as usize].iter().sum(),
            local_aborts: of(Outcome::Aborted(Stage::Local)),
            certification_aborts: of(Outcome::Aborted(Stage::Global)),
            rollbacks: of(Outcome::RolledBack),
            retries: of(Outcome::Retried),
            preference,
        }
    }
}
