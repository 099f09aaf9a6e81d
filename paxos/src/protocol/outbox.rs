//! Frames waiting for the driver.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::interface::Transmit;
use super::message::{Envelope, Message};
use super::record::encode_into;
use crate::types::ReplicaId;

/// Heads are cut from blocks of this size, which saves an allocation for each.
const ARENA_BYTES: usize = 2048;

#[derive(Debug)]
pub(super) struct Outbox {
    pub envelope: Envelope,
    frames: VecDeque<Transmit>,
    scratch: Vec<u8>,
    arena: BytesMut,
}

impl Outbox {
    pub fn new(envelope: Envelope) -> Outbox {
        Outbox {
            envelope,
            frames: VecDeque::new(),
            scratch: Vec::new(),
            arena: BytesMut::new(),
        }
    }

    pub fn send(&mut self, to: ReplicaId, message: &Message) {
        self.send_with(to, message, Bytes::new());
    }

    pub fn send_with(&mut self, to: ReplicaId, message: &Message, body: Bytes) {
        self.scratch.clear();
        encode_into(&(self.envelope, message), &mut self.scratch);
        if self.arena.capacity() < self.scratch.len() {
            self.arena.reserve(ARENA_BYTES.max(self.scratch.len()));
        }
        self.arena.extend_from_slice(&self.scratch);
        self.frames.push_back(Transmit {
            to,
            head: self.arena.split().freeze(),
            body,
        });
    }

    pub fn pop(&mut self) -> Option<Transmit> {
        self.frames.pop_front()
    }
}
