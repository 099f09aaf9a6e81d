//! This process's messages, from the send until it has delivered them itself.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::batching::Batching;
use super::header::{Header, Sender};
use crate::event::Seq;
use crate::packed::{HEADER_BYTES, Packer};

#[derive(Debug)]
pub(super) struct Sealed {
    pub header: Header,
    /// The header and the messages: the value of a log entry.
    pub entry: Bytes,
}

#[derive(Debug)]
pub(super) struct Pending {
    pub sender: Sender,
    pub batching: Batching,
    /// Gathers messages while earlier ones are in flight.
    open: Packer,
    /// The first message in `open`.
    open_first: Seq,
    sealed: VecDeque<Sealed>,
    sealed_bytes: usize,
    /// How many of `sealed` have been sent along the present route.
    sent: usize,
    settled_bytes: u64,
}

impl Pending {
    pub fn new(sender: Sender, batching: Batching) -> Pending {
        Pending {
            sender,
            batching,
            open: Packer::new(),
            open_first: Seq(0),
            sealed: VecDeque::new(),
            sealed_bytes: 0,
            sent: 0,
            settled_bytes: 0,
        }
    }

    #[inline]
    pub fn unsettled_bytes(&self) -> usize {
        self.sealed_bytes + self.open.len_bytes()
    }

    pub fn settled_bytes(&self) -> u64 {
        self.settled_bytes
    }

    /// The first message that has not been delivered here.
    pub fn settled(&self) -> Seq {
        self.sealed
            .front()
            .map_or(self.open_first, |batch| batch.header.first)
    }

    pub fn has_in_flight(&self) -> bool {
        self.sent > 0
    }

    pub fn has_unsent(&self) -> bool {
        self.sent < self.sealed.len() || self.is_ready()
    }

    /// Makes room for so many bytes in the open batch, and returns the next message's number.
    #[inline]
    fn prepare(&mut self, len_bytes: usize) -> Seq {
        if self.open.len_bytes() + len_bytes > self.batching.bytes_max {
            self.seal();
        }
        Seq(self.open_first.0 + self.open.len() as u64)
    }

    #[inline]
    pub fn push(&mut self, message: &[u8]) -> Seq {
        let seq = self.prepare(message.len());
        self.open.push(message);
        seq
    }

    pub fn push_packed(&mut self, messages: Packer) -> Seq {
        let seq = self.prepare(messages.len_bytes());
        self.open.append(messages);
        seq
    }

    fn is_ready(&self) -> bool {
        self.batching
            .is_ready(self.open.len_bytes(), self.sealed_bytes)
    }

    pub fn seal(&mut self) {
        if self.open.is_empty() {
            return;
        }
        let messages = self.open.take();
        let count = messages.len() as u32;
        let header = Header {
            sender: self.sender,
            first: self.open_first,
            count,
        };
        self.open_first = header.end();
        self.sealed_bytes += messages.len_bytes();
        self.sealed.push_back(Sealed {
            header,
            entry: messages.seal(&header.encode()),
        });
    }

    /// The next batch to send along the present route.
    pub fn next_unsent(&mut self) -> Option<&Sealed> {
        if self.is_ready() {
            self.seal();
        }
        let batch = self.sealed.get(self.sent)?;
        self.sent += 1;
        Some(batch)
    }

    /// Everything that is not settled will be sent again.
    pub fn rewind(&mut self) {
        self.sent = 0;
    }

    /// The messages below `next` have been delivered here, or are inside a snapshot.
    pub fn settle(&mut self, next: Seq) {
        while let Some(batch) = self.sealed.pop_front_if(|batch| batch.header.end() <= next) {
            let len_bytes = batch.entry.len() - HEADER_BYTES;
            self.sealed_bytes -= len_bytes;
            self.settled_bytes += len_bytes as u64;
            self.sent = self.sent.saturating_sub(1);
        }
    }

    /// Starts over under a higher generation, because an earlier process had ours.
    pub fn renumber(&mut self, generation: u64) {
        self.sender.generation = generation;
        for batch in &mut self.sealed {
            batch.header.sender = self.sender;
            let mut entry = BytesMut::from(&batch.entry[..]);
            entry[..HEADER_BYTES].copy_from_slice(&batch.header.encode());
            batch.entry = entry.freeze();
        }
        self.rewind();
    }
}
