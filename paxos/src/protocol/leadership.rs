//! What a replica knows while it campaigns or leads.

use std::collections::{BTreeMap, VecDeque};

use super::entry::Entry;
use super::membership::Life;
use super::message::Ack;
use super::tick::Tick;
use crate::disk::WriteId;
use crate::types::{Ballot, Incarnation, ReplicaId, Slot, Time};

#[derive(Debug, Default)]
pub(super) enum Duty {
    #[default]
    Follow,
    Canvass(Canvass),
    Campaign(Campaign),
    Lead(Leadership),
}

/// Asking whether a campaign would win, without raising any ballot.
#[derive(Debug)]
pub(super) struct Canvass {
    pub nonce: u64,
    pub since: Tick,
    pub supporters: Vec<Life>,
    pub highest: Ballot,
}

/// Phase 1.
#[derive(Debug)]
pub(super) struct Campaign {
    pub ballot: Ballot,
    /// When it began, or last got a further page of a promise.
    pub since: Tick,
    /// Our own promise. Nobody is asked before it is synced, so a hung disk disturbs nobody.
    pub write: WriteId,
    pub asked: bool,
    /// Voters whose promise goes on after this slot.
    pub partial: BTreeMap<ReplicaId, Slot>,
    pub promised: Vec<Life>,
    /// For each slot, the reported entry of the highest ballot.
    pub reported: BTreeMap<Slot, Entry>,
    /// Some voter has reported nothing up to here, because it knows that to be decided.
    pub must_learn: Slot,
}

impl Campaign {
    pub fn report(&mut self, slot: Slot, entry: Entry) {
        if self
            .reported
            .get(&slot)
            .is_none_or(|known| known.ballot < entry.ballot)
        {
            self.reported.insert(slot, entry);
        }
    }
}

/// Phase 2.
#[derive(Debug, Default)]
pub(super) struct Leadership {
    pub ballot: Ballot,
    pub since: Tick,
    /// The last slot proposed.
    pub last: Slot,
    /// The last slot taken over from earlier leaders.
    pub inherited: Slot,
    /// `last` is an undecided membership entry, so nothing may follow it yet.
    pub changing: bool,
    pub followers: BTreeMap<ReplicaId, Progress>,
    /// Who waits for the decision of which slot.
    pub waiters: VecDeque<(Slot, ReplicaId)>,
    /// When the others get a decision that found nothing to ride on, and spare ones their entries.
    pub tell_at: Option<Time>,
    pub round: u64,
    pub reads: BTreeMap<ReplicaId, Read>,
    pub handover: Option<Handover>,
}

impl Leadership {
    /// The progress of this very life of a follower.
    pub fn progress(&self, life: Life) -> Option<&Progress> {
        self.followers
            .get(&life.id)
            .filter(|it| it.incarnation == Some(life.incarnation))
    }
}

/// A replica's request for a read index.
#[derive(Clone, Copy, Debug)]
pub(super) struct Read {
    pub token: u64,
    pub via: ReplicaId,
    /// The first round of confirmations that began after the request arrived.
    pub round: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Handover {
    pub to: ReplicaId,
    pub since: Tick,
    pub asked: bool,
}

/// How far one follower has come.
#[derive(Debug, Default)]
pub(super) struct Progress {
    pub incarnation: Option<Incarnation>,
    pub heard: Option<Tick>,
    /// The slot to send next, once an acknowledgement has said where the follower stands.
    pub next: Option<Slot>,
    pub durable: Slot,
    /// The decided slot that it last reported.
    pub decided: Slot,
    /// The last decision did not need its vote.
    pub spare: bool,
    pub round: u64,
    pub full: bool,
    pub rewinds: u64,
    /// The costs of the entries just before `next` that it has not confirmed.
    unconfirmed: VecDeque<usize>,
    pub unconfirmed_bytes: usize,
    /// The log's `appended_bytes` when it had last been sent the whole log.
    pub served_bytes: u64,
    /// The decided slot that it was last told.
    pub told: Slot,
    pub tell_now: bool,
    pub beat_now: bool,
    /// It counts as caught up once it has this slot.
    pub goal: Slot,
}

impl Progress {
    pub fn unconfirmed_entries(&self) -> usize {
        self.unconfirmed.len()
    }

    /// Whether nothing asks for a frame now, and little has gathered since the last.
    pub fn can_wait(&self, appended_bytes: u64, gathered_bytes_max: usize) -> bool {
        self.spare
            && !self.tell_now
            && !self.beat_now
            && appended_bytes - self.served_bytes < gathered_bytes_max as u64
    }

    pub fn sent(&mut self, slot: Slot, cost_bytes: usize) {
        self.next = Some(slot.next());
        self.unconfirmed.push_back(cost_bytes);
        self.unconfirmed_bytes += cost_bytes;
    }

    /// Forgets what is on its way. The next acknowledgement says where to go on.
    pub fn pause(&mut self) {
        self.next = None;
        self.rewinds += 1;
        self.unconfirmed.clear();
        self.unconfirmed_bytes = 0;
    }

    /// Takes in an acknowledgement. Returns whether entries have to be sent again.
    pub fn acknowledge(&mut self, ack: &Ack, now: Tick) -> bool {
        self.heard = Some(now);
        self.durable = self.durable.max(ack.durable);
        self.decided = self.decided.max(ack.decided);
        self.round = self.round.max(ack.round);
        self.full = ack.full;
        let lost = ack.gap == Some(self.rewinds) && self.next > Some(ack.received.next());
        if lost {
            self.pause();
        }
        let next = self.next.unwrap_or_default().max(ack.received.next());
        self.next = Some(next);
        let outstanding = next.0 - ack.received.next().0;
        while self.unconfirmed.len() as u64 > outstanding {
            self.unconfirmed_bytes -= self.unconfirmed.pop_front().unwrap_or(0);
        }
        lost
    }
}
