//! The interface between a pure protocol and the driver that does its I/O.

use std::io;

use bytes::Bytes;

use crate::disk::{DiskDone, DiskOp};
use crate::error::{BadMessage, ChangeRefusal};
use crate::problem::Problem;
use crate::storage::SnapshotInfo;
use crate::types::{ClusterId, Conditions, Member, ReplicaId, Slot, Status, Time};

/// A frame to send: `head` followed by `body`.
#[derive(Clone, Debug)]
pub struct Transmit {
    /// The peer. If it is not connected, drop the frame.
    pub to: ReplicaId,
    /// The first part of the frame, usually a few dozen bytes.
    pub head: Bytes,
    /// The rest, shared with the log. Often empty.
    pub body: Bytes,
}

/// A change that an operator asks of the leader.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Adds a learner. If the member is a voter, it is promoted once it has caught up.
    Add(Member),
    /// Removes a member, which may be the leader. Its id is never used again.
    Remove(ReplicaId),
    /// Passes the leadership to this voter.
    Transfer(ReplicaId),
    /// Passes the leadership to the voter that is furthest along, as before a clean stop.
    #[doc(alias = "StepDown")]
    HandOver,
}

/// A replica's logic, with no socket, file, thread or clock.
///
/// A driver works in turns:
///
/// 1. Feed it what has happened, through any number of `handle_*` calls.
/// 2. Call [`flush`](Protocol::flush).
/// 3. Drain [`poll_event`](Protocol::poll_event) while the application has room.
/// 4. Drain [`poll_transmit`](Protocol::poll_transmit), [`poll_disk`](Protocol::poll_disk) and
///    [`poll_peers`](Protocol::poll_peers).
/// 5. Sleep until there is input, or until [`poll_timeout`](Protocol::poll_timeout).
///
/// Taking events can make room for more work. The timeout is then already due.
pub trait Protocol {
    /// What the application receives.
    type Event;

    /// A frame has arrived. Frames may be lost, duplicated and reordered.
    fn handle_message(
        &mut self,
        now: Time,
        from: ReplicaId,
        frame: Bytes,
    ) -> Result<(), BadMessage>;

    /// A hint that a peer is newly connected, so that earlier frames may have been lost.
    fn handle_connected(&mut self, now: Time, peer: ReplicaId);

    /// A hint that the connection to a peer has closed.
    fn handle_disconnected(&mut self, now: Time, peer: ReplicaId);

    /// A hint that part of a frame has arrived, so that a long one on a slow link is no silence.
    fn handle_partial(&mut self, now: Time, peer: ReplicaId);

    /// Runs the timers that are due. An early call does no harm.
    fn handle_timeout(&mut self, now: Time);

    /// The disk has finished something. Results must arrive in the order they were produced.
    fn handle_disk(&mut self, now: Time, done: DiskDone);

    /// The application has finished the snapshot that it was asked for, or has failed to.
    fn handle_snapshot_written(&mut self, now: Time, result: io::Result<SnapshotInfo>);

    /// The application wants a snapshot soon, if the replica is durable. With `forget_log`, a peer
    /// that lacks what has been delivered so far gets a snapshot instead, once that is written.
    fn request_snapshot(&mut self, forget_log: bool);

    /// Starts a change. `Ok` means that it is under way; the status shows when it has happened.
    fn administer(&mut self, now: Time, change: Change) -> Result<(), ChangeRefusal>;

    /// Ends a turn: forms batches, acknowledgements and decisions.
    fn flush(&mut self, now: Time);

    /// The next frame to send.
    fn poll_transmit(&mut self) -> Option<Transmit>;

    /// The next job for the disk. Jobs must be executed in this order, in either durability mode.
    fn poll_disk(&mut self) -> Option<DiskOp>;

    /// The next event. Events that are left here wait in bounded memory, and the replica falls behind.
    fn poll_event(&mut self) -> Option<Self::Event>;

    /// When [`handle_timeout`](Protocol::handle_timeout) is next due.
    fn poll_timeout(&self) -> Time;

    /// The other replicas to keep connections to, if they changed since the last call.
    fn poll_peers(&mut self) -> Option<Vec<Member>>;

    /// Reports how saturated the driver's network is, from 0 to 1. A leader passes it on.
    fn set_network_load(&mut self, share: f32);

    /// The higher of this replica's load and the leader's, whose links carry every entry.
    fn network_load(&self) -> f32;

    /// Whether a peer is behind the rest, so that its full socket says nothing of the network.
    fn is_lagging(&self, peer: ReplicaId) -> bool;

    /// Reports the first slot whose event waits in the driver's queue, if any does.
    fn set_first_queued(&mut self, slot: Option<Slot>);

    /// What the layers above adapt to.
    fn conditions(&self) -> Conditions;

    /// What is wrong with this replica, and with its peers as far as it can tell. It allocates.
    fn problems(&self) -> Vec<Problem>;

    /// The cluster's identity, once it is known here.
    fn cluster_id(&self) -> Option<ClusterId>;

    /// This replica's view of itself and its cluster. It allocates.
    fn status(&self) -> Status;
}
