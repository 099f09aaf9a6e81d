//! What a replica asks of its owner, and what it tells the application.

use bytes::Bytes;

use super::log::Write;
use super::ticket::Ticket;
use crate::error::Fatal;
use crate::protocol;
use crate::types::{BarrierId, Member, ReplicaId, Slot};

/// I/O for the replica's owner to carry out.
#[derive(Debug)]
#[doc(alias = "Ready")]
pub enum Output {
    /// Pass the message to [`Replica::receive`](super::Replica::receive) on another replica. Drop it
    /// if that replica is out of reach or its queue is full.
    Send {
        /// The receiver.
        to: ReplicaId,
        /// No longer than [`Settings::frame_bytes_max`](crate::Settings::frame_bytes_max).
        message: Bytes,
    },
    /// Append a record to the log, make it durable, and return the write to
    /// [`Replica::persisted`](super::Replica::persisted).
    Write(Write),
    /// The other members, at the start and whenever they change.
    ///
    /// Keep the address of a member that has left: it stops only once the rest have answered it.
    Peers(Vec<Member>),
}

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
    /// Capture the state as of this point of the stream, and pass it to
    /// [`Replica::save_snapshot`](super::Replica::save_snapshot), now or later.
    TakeSnapshot(SnapshotRequest),
    /// Replace the state with a snapshot, which comes from the log or from a peer.
    #[non_exhaustive]
    Restore {
        /// The state includes all decisions up to here.
        slot: Slot,
        /// What some replica gave to [`Replica::save_snapshot`](super::Replica::save_snapshot).
        state: Bytes,
    },
    /// The state now includes every value that was decided before this barrier, or any earlier
    /// one, was asked for.
    Barrier(BarrierId),
    /// The replica cannot go on, and may be dropped. No event follows.
    Stopped(Fatal),
}

/// Asks the application for its state, to trim the log or to serve a peer that is far behind.
///
/// Dropping it puts the snapshot off, and the replica asks again after a heartbeat.
#[derive(Debug)]
pub struct SnapshotRequest {
    pub(super) inner: protocol::SnapshotRequest,
    pub(super) ticket: Ticket,
}

impl SnapshotRequest {
    /// The state must include exactly the decisions up to here.
    pub fn slot(&self) -> Slot {
        self.inner.slot()
    }
}
