//! The sending half of total order broadcast, as the layer above sees it.

use std::io;
use std::time::Duration;

use htr_paxos::storage::SnapshotInfo;
use htr_paxos::{BarrierId, Conditions, Status};

use crate::error::SendError;
use crate::event::Seq;

/// Keeps [`Broadcast`] free to grow.
pub trait Sealed {}

/// Sends messages that every replica delivers once, in one order that keeps each sender's own.
///
/// It is sealed: [`Sender`](crate::Sender) and [`LocalSender`](crate::LocalSender) implement it.
#[doc(alias = "atomic_broadcast")]
pub trait Broadcast: Sealed + Send + Sync + 'static {
    /// Queues a message. It never blocks and wakes nobody: call [`flush`](Self::flush) after.
    fn try_send(&self, message: &[u8]) -> Result<Seq, SendError>;

    /// Makes sure that what is queued gets on its way.
    fn flush(&self);

    /// Blocks until a send may succeed, the replica stops, or the timeout passes.
    #[doc(alias = "backpressure")]
    fn wait_for_room(&self, timeout: Duration);

    /// Asks for an [`Event::Barrier`](crate::Event::Barrier) behind every message that was
    /// decided anywhere before this call. Ids must rise; an event covers all lower ones.
    #[doc(alias = "read_index")]
    fn barrier(&self, id: BarrierId);

    /// Answers an [`Event::TakeSnapshot`](crate::Event::TakeSnapshot).
    fn snapshot_written(&self, result: io::Result<SnapshotInfo>);

    /// Asks for an [`Event::TakeSnapshot`](crate::Event::TakeSnapshot) soon, if the replica is
    /// durable. With `forget_log`, peers are no longer served what has been delivered so far.
    #[doc(hidden)]
    fn request_snapshot(&self, _forget_log: bool) {}

    /// The size of the largest message that is taken.
    fn message_bytes_max(&self) -> usize;

    /// The recent share of time, from 0 to 1, in which a live peer's socket refused writes.
    fn network_load(&self) -> f32;

    /// What the layer above adapts to.
    #[doc(hidden)]
    fn conditions(&self) -> Conditions {
        Conditions::default()
    }

    /// This replica's view of itself and its cluster.
    fn status(&self) -> Status;

    /// Stops the replica, after which its events end. Further calls do nothing.
    fn shutdown(&self);
}
