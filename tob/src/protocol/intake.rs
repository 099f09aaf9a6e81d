//! The leader's queue of batches to propose: each sender's in order, and the senders in turn.
//!
//! It lasts for one leadership and only saves work. What is delivered, the table alone decides.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use htr_paxos::ReplicaId;

use super::header::{Header, Sender};
use crate::event::Seq;

#[derive(Debug)]
struct Lane {
    sender: Sender,
    via: ReplicaId,
    /// The first message that has not been proposed.
    next: Seq,
    /// By first message, each with its end.
    waiting: BTreeMap<Seq, (Seq, Bytes)>,
    waiting_bytes: usize,
}

impl Lane {
    fn new(sender: Sender) -> Lane {
        Lane {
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
pub(super) struct Intake {
    lanes: BTreeMap<ReplicaId, Lane>,
    lane_bytes_max: usize,
    /// Whose turn it was last.
    served: ReplicaId,
}

impl Intake {
    pub fn new(lane_bytes_max: usize) -> Intake {
        Intake {
            lanes: BTreeMap::new(),
            lane_bytes_max,
            served: ReplicaId(0),
        }
    }

    pub fn clear(&mut self) {
        self.lanes.clear();
    }

    /// Takes a batch from a sender that has delivered its own messages below `settled`.
    pub fn offer(&mut self, header: &Header, settled: Seq, via: ReplicaId, entry: Bytes) {
        let sender = header.sender;
        let lane = self
            .lanes
            .entry(sender.replica)
            .or_insert_with(|| Lane::new(sender));
        if lane.sender != sender {
            if lane.sender.process == sender.process && lane.sender.generation > sender.generation {
                return;
            }
            *lane = Lane::new(sender);
        }
        lane.via = via;
        lane.skip_to(settled);
        let fits = lane.waiting_bytes <= self.lane_bytes_max || header.first == lane.next;
        if fits && header.first >= lane.next && !lane.waiting.contains_key(&header.first) {
            lane.waiting_bytes += entry.len();
            lane.waiting.insert(header.first, (header.end(), entry));
        }
    }

    pub fn is_ready(&self) -> bool {
        self.lanes.values().any(Lane::is_ready)
    }

    /// The next entry to propose, and who waits for its decision.
    pub fn pop(&mut self) -> Option<(ReplicaId, Bytes)> {
        let later = self
            .lanes
            .range((Bound::Excluded(self.served), Bound::Unbounded));
        let (&id, _) = later.chain(&self.lanes).find(|(_, lane)| lane.is_ready())?;
        self.served = id;
        let lane = self.lanes.get_mut(&id)?;
        let (end, entry) = lane.waiting.remove(&lane.next)?;
        lane.waiting_bytes -= entry.len();
        lane.skip_to(end);
        Some((lane.via, entry))
    }
}
