//! Frames waiting for the driver.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use serde::Serialize;

use crate::protocol::interface::Transmit;
use crate::protocol::message::{Envelope, Message};
use crate::protocol::record::encode_into;
use crate::types::{ClusterId, Incarnation, ReplicaId};

/// Heads are cut from blocks of this size, which saves an allocation for each.
const ARENA_BYTES: usize = 2048;

#[derive(Debug)]
pub struct Outbox {
    envelope: Envelope,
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

    pub fn cluster(&self) -> Option<ClusterId> {
        self.envelope.cluster
    }

    pub fn set_cluster(&mut self, cluster: ClusterId) {
        self.envelope.cluster = Some(cluster);
    }

    pub(super) fn set_incarnation(&mut self, incarnation: Incarnation) {
        self.envelope.incarnation = incarnation;
    }

    pub fn send(&mut self, to: ReplicaId, message: &Message) {
        self.send_with(to, message, Bytes::new());
    }

    pub fn send_with(&mut self, to: ReplicaId, message: &Message, body: Bytes) {
        self.push(to, message, body);
    }

    /// Sends a message whose body is `extension`.
    pub fn send_extended(&mut self, to: ReplicaId, message: &Message, extension: impl Serialize) {
        self.push(to, &(message, extension), Bytes::new());
    }

    fn push(&mut self, to: ReplicaId, head: &impl Serialize, body: Bytes) {
        self.scratch.clear();
        encode_into(&(self.envelope, head), &mut self.scratch);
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
