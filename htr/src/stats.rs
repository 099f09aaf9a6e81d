//! What a replica counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use htr_stm_core::{Clock, StoreStats};

use crate::oracle::{Load, Mode, Outcome, Preference, RunStats, Stage};

/// A replica's figures at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The number of commits that it has applied.
    pub clock: Clock,
    /// Its own requests' runs since it started, in the order of the oracle's classes.
    pub classes: Vec<ClassStats>,
    /// How busy it has lately been.
    pub load: Load,
    /// Requests that it has taken and not finished.
    pub requests: usize,
    /// Of those, the ones that wait for a worker.
    pub queued: usize,
    /// Of those, the ones suspended by `retry`.
    pub suspended: usize,
    /// Its broadcasts that are not delivered yet.
    pub in_flight: usize,
    /// What the log has given it since it started.
    pub delivered: Delivered,
    /// Client sessions in the cluster.
    pub sessions: usize,
    /// The clocks between which some replica's digest was last seen to differ from this one's.
    pub digest_dispute: Option<(Clock, Clock)>,
    /// The oldest reader, and the memory that old versions hold.
    pub store: StoreStats,
}

/// Totals of what a replica has taken from the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivered {
    /// Batches, each from one sender.
    pub batches: u64,
    /// Messages in them.
    pub messages: u64,
    /// Their size.
    pub bytes: u64,
}

/// The runs of one class.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ClassStats {
    /// The class.
    pub name: String,
    /// Runs that committed.
    pub committed: u64,
    /// Runs in DU mode, whatever their outcome.
    pub du_runs: u64,
    /// Runs in SM mode, whatever their outcome.
    pub sm_runs: u64,
    /// DU runs that met a conflict before their broadcast.
    pub local_aborts: u64,
    /// DU runs that failed global certification.
    pub certification_aborts: u64,
    /// Runs that rolled back, panicked or were refused.
    pub rollbacks: u64,
    /// Runs that called `retry`, or had to be repeated for another reason than a conflict.
    pub retries: u64,
    /// What the oracle favours now.
    pub preference: Option<Preference>,
}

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
