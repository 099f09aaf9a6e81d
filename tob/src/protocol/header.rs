//! What precedes the messages of a batch, in a log entry and on its way there.

use bytes::{Buf, BufMut};
use htr_paxos::ReplicaId;

use crate::event::Seq;
use crate::packed::HEADER_BYTES;

/// One process that sends. A replica that restarts is a new sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Sender {
    pub replica: ReplicaId,
    /// Drawn at random when the process starts.
    pub process: u64,
    /// Orders the processes of one replica; see `Table`.
    pub generation: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub sender: Sender,
    pub first: Seq,
    pub count: u32,
}

impl Header {
    /// The number of the first message after this batch.
    pub fn end(&self) -> Seq {
        Seq(self.first.0.saturating_add(u64::from(self.count)))
    }

    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let mut rest = &mut bytes[..];
        rest.put_u64_le(self.sender.replica.0);
        rest.put_u64_le(self.sender.process);
        rest.put_u64_le(self.sender.generation);
        rest.put_u64_le(self.first.0);
        rest.put_u32_le(self.count);
        bytes
    }

    pub fn decode(entry: &[u8]) -> Option<Header> {
        let mut rest = entry.get(..HEADER_BYTES)?;
        let sender = Sender {
            replica: ReplicaId(rest.get_u64_le()),
            process: rest.get_u64_le(),
            generation: rest.get_u64_le(),
        };
        let header = Header {
            sender,
            first: Seq(rest.get_u64_le()),
            count: rest.get_u32_le(),
        };
        // Every message takes a byte at least.
        (1..=entry.len() - HEADER_BYTES)
            .contains(&(header.count as usize))
            .then_some(header)
    }
}
