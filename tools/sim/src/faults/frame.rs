//! A frame between replicas, and the kinds of message that faults tell apart.

use bytes::Bytes;
use htr_paxos::protocol::Transmit;
use htr_paxos::protocol::invariants::describe_frame;
use htr_paxos::{Ballot, ReplicaId};

use super::check::ProcessId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MessageKind {
    Prepare,
    Promise,
    Accept,
    Ack,
    Reject,
    Other,
}

#[derive(Clone)]
pub struct Frame {
    pub from: ReplicaId,
    pub sender: ProcessId,
    pub kind: MessageKind,
    pub ballot: Option<Ballot>,
    pub bytes: Bytes,
}

impl Frame {
    pub fn new(from: ReplicaId, sender: ProcessId, transmit: Transmit) -> Self {
        let (name, ballot) = describe_frame(&transmit.head).unzip();
        let kind = match name {
            Some("Prepare") => MessageKind::Prepare,
            Some("Promise") => MessageKind::Promise,
            Some("Accept") => MessageKind::Accept,
            Some("Ack") => MessageKind::Ack,
            Some("Reject") => MessageKind::Reject,
            _ => MessageKind::Other,
        };
        let bytes = match transmit.body.is_empty() {
            true => transmit.head,
            false => [transmit.head, transmit.body].concat().into(),
        };
        Self {
            from,
            sender,
            kind,
            ballot,
            bytes,
        }
    }
}
