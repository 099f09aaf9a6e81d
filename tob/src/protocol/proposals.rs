//! The leader's queue of batches to propose. It keeps each sender's order, and serves the senders
//! round-robin.
//!
//! It lasts for one leadership, and only keeps needless entries out of the log. The duplicate table
//! alone decides what is delivered.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use htr_paxos::ReplicaId;

use super::header::{Header, Sender};
use crate::event::Seq;

#[derive(Debug)]
struct SenderQueue {
    sender: Sender,
    via: ReplicaId,
    /// The first message that has not been proposed.
    next: Seq,
    /// By first message, each with its end.
    waiting: BTreeMap<Seq, (Seq, Bytes)>,
    waiting_bytes: usize,
}

impl SenderQueue {
    fn new(sender: Sender) -> SenderQueue {
        SenderQueue {
            sender,
            via: sender.replica,
            next: Seq(0),
            waiting: BTreeMap::new(),
            waiting_bytes: 0,
        }
    }

    fn is_ready(&self) -> bool {
        self.waiting.contains_key(&self.next)
    }

    fn skip_to(&mut self, next: Seq) {
        self.next = self.next.max(next);
        while let Some(stale) = self
            .waiting
            .first_entry()
            .filter(|it| *it.key() < self.next)
        {
            self.waiting_bytes -= stale.remove().1.len();
        }
    }
}

#[derive(Debug)]
pub(super) struct ProposalQueue {
    senders: BTreeMap<ReplicaId, SenderQueue>,
    sender_bytes_max: usize,
    /// The sender of the last proposal.
    served: ReplicaId,
}

impl ProposalQueue {
    pub fn new(sender_bytes_max: usize) -> ProposalQueue {
        ProposalQueue {
            senders: BTreeMap::new(),
            sender_bytes_max,
            served: ReplicaId(0),
        }
    }

    pub fn clear(&mut self) {
        self.senders.clear();
    }

    /// Takes a batch from a sender that has delivered its own messages below `settled`.
    pub fn offer(&mut self, header: &Header, settled: Seq, via: ReplicaId, entry: Bytes) {
        let sender = header.sender;
        let queue = self
            .senders
            .entry(sender.replica)
            .or_insert_with(|| SenderQueue::new(sender));
        if queue.sender != sender {
            if queue.sender.process == sender.process && queue.sender.generation > sender.generation
            {
                return;
            }
            *queue = SenderQueue::new(sender);
        }
        queue.via = via;
        queue.skip_to(settled);
        let fits = queue.waiting_bytes <= self.sender_bytes_max || header.first == queue.next;
        if fits && header.first >= queue.next && !queue.waiting.contains_key(&header.first) {
            queue.waiting_bytes += entry.len();
            queue.waiting.insert(header.first, (header.end(), entry));
        }
    }

    pub fn is_ready(&self) -> bool {
        self.senders.values().any(SenderQueue::is_ready)
    }

    /// The next entry to propose, and who waits for its decision.
    pub fn pop(&mut self) -> Option<(ReplicaId, Bytes)> {
        let later = self
            .senders
            .range((Bound::Excluded(self.served), Bound::Unbounded));
        let (&id, _) = later
            .chain(&self.senders)
            .find(|(_, queue)| queue.is_ready())?;
        self.served = id;
        let queue = self.senders.get_mut(&id)?;
        let (end, entry) = queue.waiting.remove(&queue.next)?;
        queue.waiting_bytes -= entry.len();
        queue.skip_to(end);
        Some((queue.via, entry))
    }
}
