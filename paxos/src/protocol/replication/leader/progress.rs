//! How far one follower has come.

use std::collections::VecDeque;

use crate::protocol::context::Tick;
use crate::protocol::message::Ack;
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Incarnation, Slot};

/// At most this many entries are on their way to one follower.
const IN_FLIGHT_ENTRIES_MAX: usize = 8192;

#[derive(Debug, Default)]
pub(super) struct Progress {
    pub incarnation: Option<Incarnation>,
    pub heard: Option<Tick>,
    /// The slot to send next, once an acknowledgement has said where the follower stands.
    pub next: Option<Slot>,
    pub durable: Slot,
    /// The decided slot that it last reported.
    pub decided: Slot,
    /// How far its application has come.
    pub taken: Slot,
    /// The last decision did not need its vote.
    pub outside_quorum: bool,
    pub round: u64,
    pub full: bool,
    pub rewinds: u64,
    /// The costs of the entries just before `next` that it has not confirmed.
    in_flight: VecDeque<usize>,
    in_flight_bytes: usize,
    /// The log's `appended_bytes` when it had last been sent the whole log.
    pub served_bytes: u64,
    /// The decided slot that it was last sent.
    pub decided_sent: Slot,
    /// The leader's vote that it was last sent.
    pub vote_sent: Slot,
    pub vote_due: bool,
    pub decision_due: bool,
    pub heartbeat_due: bool,
    /// It counts as caught up once it has this slot.
    pub goal: Slot,
}

impl Progress {
    /// Starts afresh, for another incarnation of the follower.
    pub fn restart(&mut self, incarnation: Incarnation, goal: Slot) {
        *self = Progress {
            incarnation: Some(incarnation),
            rewinds: self.rewinds + 1,
            goal,
            ..Progress::default()
        };
    }

    pub fn has_room(&self, window_bytes: usize) -> bool {
        !self.full
            && self.in_flight_bytes <= window_bytes
            && self.in_flight.len() < IN_FLIGHT_ENTRIES_MAX
    }

    /// Whether its stream runs, and it has not heard of this decision yet.
    pub fn lacks_decision(&self, decided: Slot) -> bool {
        self.next.is_some() && self.decided_sent.max(self.decided) < decided
    }

    /// Whether nothing asks for a frame now, and little has gathered since the last.
    pub fn can_wait(&self, appended_bytes: u64, gathered_bytes_max: usize) -> bool {
        self.outside_quorum
            && !self.decision_due
            && !self.heartbeat_due
            && appended_bytes - self.served_bytes < gathered_bytes_max as u64
    }

    pub fn sent(&mut self, slot: Slot, cost_bytes: usize) {
        self.next = Some(slot.next());
        self.in_flight.push_back(cost_bytes);
        self.in_flight_bytes += cost_bytes;
    }

    /// Forgets what is on its way. The next acknowledgement says where to go on.
    pub fn pause(&mut self) {
        self.next = None;
        self.rewinds += 1;
        self.vote_sent = Slot(0);
        self.in_flight.clear();
        self.in_flight_bytes = 0;
    }

    /// Takes in an acknowledgement. Returns whether entries have to be sent again.
    pub fn acknowledge(&mut self, ack: &Ack, now: Tick) -> bool {
        self.heard = Some(now);
        self.durable = self.durable.max(ack.durable);
        self.decided = self.decided.max(ack.decided);
        self.taken = ack.delivered;
        self.round = self.round.max(ack.round);
        self.full = ack.full;
        let lost = ack.gap == Some(self.rewinds) && self.next > Some(ack.received.next());
        if lost {
            self.pause();
        }
        let next = self.next.unwrap_or_default().max(ack.received.next());
        self.next = Some(next);
        let outstanding = next.0 - ack.received.next().0;
        while self.in_flight.len() as u64 > outstanding {
            self.in_flight_bytes -= self.in_flight.pop_front().unwrap_or(0);
        }
        lost
    }
}

#[cfg(feature = "testing")]
impl Progress {
    pub fn check_invariants(&self, last: Slot) -> Checked {
        ensure!(self.durable <= last && self.next.is_none_or(|next| next <= last.next()));
        ensure!(self.incarnation.is_some() || self.next.is_none());
        ensure!(self.next.is_some() || self.in_flight.is_empty());
        ensure!(self.in_flight.is_empty() == (self.in_flight_bytes == 0));
        ensure!(self.in_flight.len() <= IN_FLIGHT_ENTRIES_MAX);
        Ok(())
    }
}
