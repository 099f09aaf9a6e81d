//! Why a replica does not start, and why a change to its cluster does not happen.

use std::io;

use crate::config::{ClusterError, TlsError};
use crate::error::ChangeRefusal;
use crate::storage::StorageError;
use crate::types::ReplicaId;

/// Why a replica did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The default durability needs a place for its files.
    #[error(
        "`disk` durability, the default, needs a data folder: set `Config::data_dir`, or choose \
         `Durability::Memory`"
    )]
    NoDataDir,
    /// The id is not in the cluster's description.
    #[error("cluster {cluster:?} has no replica {id}; add it to the cluster file")]
    NotMember {
        /// The replica that was to start.
        id: ReplicaId,
        /// The cluster's name.
        cluster: String,
    },
    /// A joining replica knows nobody to ask.
    #[error("there is no cluster to join: the cluster file lists no other voter")]
    NobodyToJoin,
    /// A setting is out of its range.
    #[error("the setting `{name}` {rule}")]
    BadSetting {
        /// The field.
        name: &'static str,
        /// What it must satisfy.
        rule: &'static str,
    },
    /// The cluster's description cannot be used.
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    /// The certificates cannot be used.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// The data folder cannot be used.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The port cannot be used.
    #[error("cannot listen on {address}: {cause}")]
    Listen {
        /// The address.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The system refused a thread, a descriptor or random bytes.
    #[error("cannot start the replica: {0}")]
    System(io::Error),
}

/// Why a change of membership or leadership was not seen to happen.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChangeError {
    /// The protocol refused it. Nothing has changed.
    #[error(transparent)]
    Refused(#[from] ChangeRefusal),
    /// The new member's address cannot be used. Nothing has changed.
    #[error(transparent)]
    Address(#[from] ClusterError),
    /// The replica had stopped. Nothing has changed.
    #[error("the replica has stopped; ask another")]
    Stopped,
    /// The change was begun, and the wait for it ended first. It may take effect until a leader has
    /// been in office for an election timeout, and never later.
    #[error(
        "the change was begun and may still take effect; once the cluster has a leader again, the \
         status shows whether it did"
    )]
    Unconfirmed,
}
