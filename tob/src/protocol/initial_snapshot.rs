//! Giving a cluster that is not yet bootstrapped a first state.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use htr_paxos::protocol::{self as paxos, InitialSnapshotError};
use htr_paxos::storage::{Identity, OsFs};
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
    let (fs, identity) = (
        Arc::new(OsFs::new(path.as_ref())),
        Identity::new(cluster.name(), id),
    );
    paxos::write_initial_snapshot(
        fs,
        identity,
        fingerprint,
        &Table::default().encode(),
        contents,
    )
}
