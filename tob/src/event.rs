//! What a replica's application receives.

use htr_paxos::storage::{SnapshotReader, SnapshotWriter};
use htr_paxos::{BarrierId, Fatal, ReplicaId, Slot};

use crate::packed::{Messages, Packed};

/// Numbers the messages that one process sends: 0, 1, 2 and so on from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seq(pub u64);

/// One step of the stream that every replica sees in the same order.
///
/// Any kind that a later version adds is safe to ignore.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// The next messages in the total order.
    Deliver(Batch),
    /// Capture the state as of this point of the stream, write it on any thread, and report
    /// the result of `finish` to `snapshot_written`.
    TakeSnapshot(SnapshotWriter),
    /// Replace the state with a snapshot.
    #[non_exhaustive]
    Restore {
        /// What an application wrote on [`Event::TakeSnapshot`].
        reader: SnapshotReader,
        /// This process's messages below this one are inside, and will not be delivered.
        own_next: Seq,
    },
    /// Everything decided before this barrier and all lower ones were asked for is delivered.
    Barrier(BarrierId),
    /// The replica cannot go on. No event follows.
    Stopped(Fatal),
}

impl Event {
    #[doc(hidden)]
    #[cfg(feature = "testing")]
    pub fn restore(reader: SnapshotReader, own_next: Seq) -> Event {
        Event::Restore { reader, own_next }
    }
}

/// Consecutive messages of one sender.
#[derive(Clone, Debug)]
pub struct Batch {
    slot: Slot,
    sender: ReplicaId,
    own: Option<Seq>,
    replayed: bool,
    messages: Packed,
}

impl Batch {
    /// A batch for an implementation of [`Broadcast`](crate::Broadcast) to deliver.
    #[doc(hidden)]
    pub fn new(sender: ReplicaId, own: Option<Seq>, replayed: bool, messages: Packed) -> Batch {
        Batch {
            slot: Slot(0),
            sender,
            own,
            replayed,
            messages,
        }
    }

    #[doc(hidden)]
    pub fn in_slot(self, slot: Slot) -> Batch {
        Batch { slot, ..self }
    }

    /// Its place in the log, which is the same on every replica.
    pub fn slot(&self) -> Slot {
        self.slot
    }

    /// The replica that sent these messages.
    pub fn sender(&self) -> ReplicaId {
        self.sender
    }

    /// The number of the first message, if this very process sent them.
    pub fn own(&self) -> Option<Seq> {
        self.own
    }

    /// Whether an earlier life of this replica may have delivered them already.
    pub fn replayed(&self) -> bool {
        self.replayed
    }

    /// How many messages there are.
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// The size of the messages with their length prefixes.
    pub fn len_bytes(&self) -> usize {
        self.messages.len_bytes()
    }

    /// The messages, in order.
    pub fn iter(&self) -> Messages<'_> {
        self.messages.iter()
    }
}

impl<'a> IntoIterator for &'a Batch {
    type Item = &'a [u8];
    type IntoIter = Messages<'a>;

    fn into_iter(self) -> Messages<'a> {
        self.iter()
    }
}
