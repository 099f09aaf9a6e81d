//! Why a request fails, and why a replica stops or does not start.

use std::fmt;

use htr_stm_core::Clock;
use serde::{Deserialize, Serialize};

/// Why a request gave no output. The variant says what became of its updates.
///
/// There will never be a further variant, so a caller can handle every fate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Error<E = Never> {
    /// The transaction rolled back with this error of its own. Nothing was applied.
    RolledBack(E),
    /// Nothing was applied, and nothing will be. It is safe to send the request again.
    NotApplied(Cause),
    /// The request may have been applied, or may still be, at most once.
    Unknown(Cause),
    /// The request ran to its end, once, but its result cannot be returned.
    ResultLost(Cause),
}

impl Error {
    /// The same error for a transaction that has an error type of its own.
    pub(crate) fn widen<E>(self) -> Error<E> {
        match self {
            Error::RolledBack(never) => match never {},
            Error::NotApplied(cause) => Error::NotApplied(cause),
            Error::Unknown(cause) => Error::Unknown(cause),
            Error::ResultLost(cause) => Error::ResultLost(cause),
        }
    }
}

impl<E: fmt::Display> fmt::Display for Error<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::RolledBack(error) => write!(f, "rolled back: {error}"),
            Error::NotApplied(cause) => write!(f, "not applied: {cause}"),
            Error::Unknown(cause) => {
                write!(f, "outcome unknown, it may still take effect: {cause}")
            }
            Error::ResultLost(cause) => write!(f, "executed, but the result is lost: {cause}"),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for Error<E> {}

/// The error type of a transaction that never rolls back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Never {}

/// What went wrong with a request.
// Sent to clients and stored in snapshots by position: only append.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The deadline passed.
    #[error("the deadline passed; check that a majority of the replicas is reachable")]
    TimedOut,
    /// The deadline passed while the request was suspended by `retry`.
    #[error("the deadline passed while the transaction waited in `retry`")]
    StillWaiting,
    /// The caller cancelled it.
    #[error("the request was cancelled")]
    Cancelled,
    /// Too many requests are unfinished.
    #[error("{requests_max} requests are in flight already; wait for some, or raise the limit")]
    Overloaded {
        /// The limit.
        requests_max: usize,
    },
    /// The transaction's message is past `Limits::transaction_bytes_max`.
    #[error("the transaction takes {len_bytes} bytes, past the limit of {max_bytes}; split it")]
    TransactionTooLarge {
        /// Its size.
        len_bytes: usize,
        /// The limit.
        max_bytes: usize,
    },
    /// The result is past `Limits::result_bytes_max`.
    #[error("the result takes {len_bytes} bytes, past the limit of {max_bytes}; ask for less")]
    ResultTooLarge {
        /// Its size.
        len_bytes: usize,
        /// The limit.
        max_bytes: usize,
    },
    /// The transaction panicked with this message.
    #[error("the transaction panicked: {0}")]
    Panicked(String),
    /// Arguments, a written value or a result could not be encoded or decoded.
    #[error("{0}")]
    Encoding(String),
    /// The replica's service does not list a transaction of this name and type.
    #[error("transaction `{0}` is not registered; add it to the `Service`")]
    Unregistered(String),
    /// It called `retry` without having read anything, so nothing could ever wake it.
    #[error("the transaction called `retry` before reading anything, so it could never wake")]
    RetryWithoutReads,
    /// The client's session was evicted to make room for newer ones.
    #[error("the session was evicted from a full session table; the client opens a new one")]
    SessionEvicted,
    /// The session has moved to another connection since the request was sent.
    #[error("the session has moved to another connection")]
    SessionMoved,
    /// The stored result was dropped to keep within `Limits::session_bytes_max`.
    #[error("the stored result was dropped to keep the session table within its size")]
    ResultDropped,
    /// The replica caught up by a snapshot that already held the request's fate.
    #[error("the replica caught up by snapshot, past the request")]
    Overtaken,
    /// The replica or the client has stopped, for this reason.
    #[error("{0}")]
    Stopped(String),
    /// The client reached no replica; this is the last reason that it saw.
    #[error("no replica could be reached: {0}")]
    Unreachable(String),
    /// The deadline passed before the cluster had switched to this replica's program.
    #[error("it needs this replica's new program in force; deploy that to a majority of replicas")]
    AwaitingSwitch,
    /// The update deletes nothing, and no majority of the replicas has room for a larger state.
    #[error(
        "the replicas' disks are nearly full, so only deletions are taken; free space, or delete data"
    )]
    NoSpace,
    /// The replica has `Limits::subscriptions_max` subscriptions.
    #[error("the replica has {subscriptions_max} subscriptions; drop some, or raise the limit")]
    TooManySubscriptions {
        /// The limit.
        subscriptions_max: usize,
    },
    /// The subscription would take the replica past `Limits::subscription_bytes_max`.
    #[error("the replica's subscriptions would pass {max_bytes} bytes; drop some, or ask for less")]
    SubscriptionsTooLarge {
        /// The limit.
        max_bytes: usize,
    },
    /// The replica runs the first release of this crate.
    #[error("the replica's version of htr has no subscriptions; upgrade it")]
    SubscriptionsUnsupported,
}

impl Cause {
    pub(crate) fn encoding(what: &str, error: impl fmt::Display) -> Cause {
        Cause::Encoding(format!("{what}: {error}"))
    }
}

/// Why a replica has stopped. It still answers [`read`](crate::Replica::read) from its last state.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// It was shut down.
    #[error("the replica was shut down")]
    ShutDown,
    /// The log cannot go on, for example because the disk is full.
    #[error(transparent)]
    Log(htr_tob::Fatal),
    /// The log holds a transaction type that this program does not have.
    #[error("the log holds transaction `{0}`, which this program lacks; upgrade it and restart")]
    UnknownTransaction(String),
    /// The log holds a collection that this program does not have.
    #[error("the log holds collection `{0}`, which this program lacks; upgrade it and restart")]
    UnknownCollection(String),
    /// The log holds updates that do not fit this program's collections.
    #[error("the log holds updates that do not fit here: {0}; run the same service everywhere")]
    UnfitUpdates(String),
    /// The log holds a message of a newer version.
    #[error("the log holds a message that this version cannot read; upgrade it and restart")]
    UnknownMessage,
    /// A snapshot cannot be installed.
    #[error("cannot install a snapshot: {0}")]
    Snapshot(String),
    /// This replica's state differs from that of a majority.
    #[error(
        "this replica differs from the majority by a commit after clock {after} and up to clock \
         {through}; either a rule in the program has changed and its VERSION has not, or a \
         transaction is not deterministic. The majority holds the data: fix the program, and if \
         this replica then stops again, restart it with an empty folder"
    )]
    Diverged {
        /// The last clock at which it agreed.
        after: Clock,
        /// The clock at which it was found to differ.
        through: Clock,
    },
    /// The replicas differ, and no majority agrees.
    #[error(
        "the replicas differ, with no majority, by a commit after clock {after} and up to clock \
         {through}; either a rule in the program has changed and its VERSION has not, or a \
         transaction is not deterministic. Keep every folder, and start the previous program \
         again; if they still differ, fix the transaction and restore a backup into a new cluster"
    )]
    Split {
        /// The last clock at which a majority agreed.
        after: Clock,
        /// The clock at which they were found to differ.
        through: Clock,
    },
    /// One of the replica's threads panicked outside a transaction, as in an oracle.
    #[error("a thread of the replica panicked: {0}")]
    Panicked(String),
    /// The cluster's data or requests are not this program's to read.
    #[error("this program does not fit the cluster's data: {0}")]
    Incompatible(String),
    /// Replaying the log gave another state than it gave the first time.
    #[error(
        "this program computes other results than the one that wrote the log, in a commit after \
         clock {after} and up to clock {through}. Keep the data folder: nothing in it is lost. \
         Start the previous program again, then raise the VERSION of each transaction whose rule \
         has changed. If none has, a transaction is not deterministic"
    )]
    ProgramChanged {
        /// The last clock at which the replay is known to be right.
        after: Clock,
        /// The clock at which it was found to differ.
        through: Clock,
    },
}

/// Why a replica or a client did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The service's collections cannot be built.
    #[error(transparent)]
    Schema(#[from] htr_stm_core::SchemaError),
    /// Two transaction types have one name.
    #[error("two transactions are named `{0}`; give each a NAME of its own")]
    DuplicateTransaction(&'static str),
    /// A setting cannot work.
    #[error("{0}")]
    BadSetting(String),
    /// A client's certificates cannot be used.
    #[error(transparent)]
    Tls(#[from] htr_tob::config::TlsError),
    /// The configuration, the data folder or the port cannot be used.
    #[error(transparent)]
    Log(#[from] htr_tob::StartError),
    /// The system refused a thread or a socket.
    #[error("the system refused a resource: {0}")]
    System(#[from] std::io::Error),
    /// The data folder was written for types or versions that this program cannot take over.
    #[error("this program does not fit its data folder, which is unchanged: {0}")]
    Incompatible(String),
}
