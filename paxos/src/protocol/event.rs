//! What the application receives.

use bytes::Bytes;

use crate::error::Fatal;
use crate::storage::{SnapshotReader, SnapshotWriter, Snapshots};
use crate::types::{BarrierId, Slot};

/// One step of the stream of decisions. Any kind that a later version adds is safe to ignore.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The next decided value. Slots rise, and skip those that the protocol used for itself.
    #[non_exhaustive]
    Decided {
        /// Its place in the log.
        slot: Slot,
        /// What was proposed.
        value: Bytes,
        /// An earlier process of this replica may have seen it already.
        replayed: bool,
    },
    /// Capture the state as of this point of the stream, write it on any thread, and report the
    /// result of `finish`. After an error of the kind `Interrupted`, `StorageFull` or `NotFound` the
    /// replica asks again later. Others are fatal.
    TakeSnapshot(SnapshotRequest),
    /// Replace the state with a snapshot.
    #[non_exhaustive]
    Restore {
        /// The state includes all decisions up to here.
        slot: Slot,
        /// What was given to [`SnapshotRequest::writer`].
        meta: Bytes,
        /// What was written.
        reader: SnapshotReader,
    },
    /// Everything decided before this barrier and all lower ones were asked for is delivered.
    Barrier(BarrierId),
    /// The replica cannot go on. No event follows.
    Stopped(Fatal),
}

/// Asks the application for its state.
#[derive(Debug)]
pub struct SnapshotRequest {
    snapshots: Snapshots,
    slot: Slot,
    head: Vec<u8>,
}

impl SnapshotRequest {
    pub(super) fn new(snapshots: Snapshots, slot: Slot, head: Vec<u8>) -> SnapshotRequest {
        SnapshotRequest {
            snapshots,
            slot,
            head,
        }
    }

    /// The state must include exactly the decisions up to here.
    pub fn slot(&self) -> Slot {
        self.slot
    }

    /// Begins the snapshot. `meta` is a few bytes that a restore gets without reading the rest.
    pub fn writer(mut self, meta: &[u8]) -> SnapshotWriter {
        self.head.extend_from_slice(meta);
        self.snapshots.create(self.slot, self.head)
    }
}
