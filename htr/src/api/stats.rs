//! What a replica counts.

use htr_stm_core::{Clock, StoreStats};

use crate::api::oracle::{Load, Preference};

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
    pub unfinished: usize,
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
    /// Its subscriptions, local and remote.
    pub subscriptions: usize,
    /// Where some replica's digest was last seen to differ from this one's.
    pub digest_dispute: Option<Dispute>,
    /// The oldest reader, and the memory that old versions hold.
    pub store: StoreStats,
}

/// The commits among which two replicas came to differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "divergence", alias = "DigestMismatch")]
#[non_exhaustive]
pub struct Dispute {
    /// The last clock at which they agreed.
    pub after: Clock,
    /// The clock at which they were found to differ.
    pub through: Clock,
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
