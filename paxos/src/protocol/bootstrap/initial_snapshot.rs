//! Gives a cluster that is not yet bootstrapped a first state, such as a backup.
//!
//! The initial snapshot stands for slot 1. It names no cluster and no incarnation, so a replica
//! that holds one still counts as empty in the bootstrap.

use std::io::{self, Read};
use std::sync::Arc;

use crate::protocol::record::{self, Origin, SnapshotHead};
use crate::storage::{self, Folder, Fs, Identity, StorageError};
use crate::types::{Ballot, ReplicaId, Slot};

/// Why a data folder got no initial snapshot. No part of one is left in it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum InitialSnapshotError {
    /// A replica has used the folder, or it has an initial snapshot already.
    #[error("data folder {0} holds data; name an empty folder")]
    NotEmpty(String),
    /// The id is not in the cluster file.
    #[error("the cluster file lists no replica {0}")]
    NotMember(ReplicaId),
    /// The folder cannot be used.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// Reading the contents or writing them failed.
    #[error("cannot copy the first state: {0}")]
    Copy(#[from] io::Error),
}

/// Stores the first state of a cluster in an unused data folder, in one atomic step.
///
/// The cluster is bootstrapped only if all first members hold the same `fingerprint`, and each then
/// gets `meta` and `contents` in an [`Event::Restore`](crate::Event::Restore). A replica that
/// finds its cluster running recovers from its peers like any other without state.
pub fn write_initial_snapshot(
    fs: Arc<dyn Fs>,
    identity: Identity,
    fingerprint: u64,
    meta: &[u8],
    contents: &mut dyn Read,
) -> Result<(), InitialSnapshotError> {
    let not_empty = InitialSnapshotError::NotEmpty(fs.location());
    // Opening repairs a folder, and a refusal must change nothing.
    if fs.list().is_ok_and(|names| !names.is_empty()) {
        let found = storage::inspect(&*fs)?;
        let was_damaged = found.damage.is_some() || found.holds_files_set_aside;
        if was_damaged || found.state.is_some() || found.snapshot.is_some() {
            return Err(not_empty);
        }
    }
    let (folder, found) = Folder::open(fs, identity)?;
    // Somebody may have used it since.
    if found.state.is_some() || found.snapshot.is_some() {
        return Err(not_empty);
    }
    let head = SnapshotHead {
        decided_ballot: Ballot::default(),
        origin: Origin::Initial(fingerprint),
    };
    let mut writer = folder
        .snapshots()
        .create(Slot(1), [&record::encode(&head), meta].concat());
    io::copy(contents, &mut writer)?;
    writer.finish()?;
    Ok(())
}
