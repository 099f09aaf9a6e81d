//! Giving a cluster that is not yet bootstrapped a first state.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use htr_paxos::protocol::{self as paxos, InitialSnapshotError};
use htr_paxos::storage::{Fs, Identity, OsFs};
use htr_paxos::{Cluster, ReplicaId};

use super::table::Table;

/// Stores an application snapshot, such as a backup, in the unused data folder of replica `id`.
///
/// Do so for every first member, with the same `fingerprint` for the same contents. Once they
/// have bootstrapped the cluster, each gets the contents in an [`Event::Restore`](crate::Event).
/// A replica that finds its cluster running recovers from its peers instead.
pub fn write_initial_snapshot(
    path: impl AsRef<Path>,
    cluster: &Cluster,
    id: ReplicaId,
    fingerprint: u64,
    contents: &mut dyn Read,
) -> Result<(), InitialSnapshotError> {
    cluster
        .member(id)
        .ok_or(InitialSnapshotError::NotMember(id))?;
    let fs = Arc::new(OsFs::new(path.as_ref()));
    write_initial_snapshot_to(fs, Identity::new(cluster.name(), id), fingerprint, contents)
}

/// [`write_initial_snapshot`] on any file system.
pub fn write_initial_snapshot_to(
    fs: Arc<dyn Fs>,
    identity: Identity,
    fingerprint: u64,
    contents: &mut dyn Read,
) -> Result<(), InitialSnapshotError> {
    let table = Table::default().encode();
    paxos::write_initial_snapshot(fs, identity, fingerprint, &table, contents)
}
