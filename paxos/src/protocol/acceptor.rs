//! Promising, accepting and learning.
//!
//! Every replica does this, whether or not it believes that it is a voter. The candidate or the
//! leader decides whose answers count, by the membership that governs the slot.

use bytes::Bytes;

use super::entry::{Entry, Kind};
use super::marks::Mark;
use super::message::{self, Accept, Ack, Message, Promise};
use super::state::Paxos;
use crate::types::{Ballot, ReplicaId, Slot};

/// An entry that arrives early is kept if it is at most this far ahead.
const EARLY_SLOTS_MAX: u64 = 1024;

impl Paxos {
    /// Promises `ballot`, if it is higher than the present promise. That ends any duty.
    pub(super) fn promise(&mut self, ballot: Ballot) {
        if ballot <= self.acceptor.promised {
            return;
        }
        let acceptor = &mut self.acceptor;
        acceptor.promised = ballot;
        acceptor.received = self.log.decided();
        acceptor.durable = self.log.decided();
        acceptor.syncing.clear();
        acceptor.report_after = None;
        acceptor.leader = None;
        self.acceptor.promise_write = self.persist();
        self.election.loyal = None;
        self.election.jitter_ticks = self.random.u64(0..=self.timing.election_ticks / 4);
        self.step_down();
    }

    /// Follows the holder of `ballot`, unless a higher one has our promise.
    fn submit_to(&mut self, ballot: Ballot) -> bool {
        let promised = self.acceptor.promised;
        if ballot < promised {
            self.marks.hit(Mark::BallotRejected);
            self.outbox
                .send(ballot.leader, &Message::Reject { promised });
            return false;
        }
        self.promise(ballot);
        self.renew_loyalty();
        true
    }

    pub(super) fn on_prepare(&mut self, ballot: Ballot, after: Slot) {
        if !self.membership.is_retired(ballot.leader) && self.submit_to(ballot) {
            self.acceptor.report_after = Some(after).filter(|after| *after < message::SLOT_MAX);
        }
    }

    pub(super) fn on_accept(&mut self, accept: &Accept, value: Bytes) {
        let Accept { ballot, slot, .. } = *accept;
        if !self.submit_to(ballot) {
            return;
        }
        self.note_leader(ballot);
        let received = self.acceptor.received;
        if let Some(kind) = accept.kind
            && slot > received
            && slot.0 - received.0 <= EARLY_SLOTS_MAX
            && self.log.get(slot).is_none_or(|held| held.ballot != ballot)
        {
            self.accept(
                slot,
                Entry {
                    ballot,
                    kind,
                    value,
                },
            );
        }
        let gap = slot > self.acceptor.received.next();
        self.acceptor.ack_due |= gap || accept.wants_ack;

        let was_linked = self.is_linked();
        let leader = self.acceptor.leader.get_or_insert_default();
        leader.heard = self.tick;
        leader.hears_us = accept.hears;
        leader.load = accept.load;
        leader.decided = leader.decided.max(accept.decided);
        leader.trimmed = leader.trimmed.max(accept.trimmed);
        leader.round = leader.round.max(accept.round);
        leader.gap = leader.gap.max(gap.then_some(accept.rewinds));
        let decided = leader.decided.min(self.acceptor.received);
        self.gossip_due |= was_linked != accept.hears;
        self.decide_through(decided);
    }

    /// Accepts an entry of the promised ballot. It is no vote until it is synced.
    pub(super) fn accept(&mut self, slot: Slot, entry: Entry) {
        self.journal.append(slot, &entry, self.log.decided());
        self.log.put(slot, entry);
        self.extend_received();
    }

    pub(super) fn extend_received(&mut self) {
        let acceptor = &mut self.acceptor;
        acceptor.received = acceptor.received.max(self.log.decided());
        let follows = |entry: &Entry| entry.ballot == acceptor.promised;
        while self.log.get(acceptor.received.next()).is_some_and(follows) {
            acceptor.received = acceptor.received.next();
        }
    }

    /// The entries held up to `slot` are known to be the chosen ones.
    pub(super) fn decide_through(&mut self, slot: Slot) {
        while self.log.decided() < slot {
            let Some(entry) = self.log.decide_next() else {
                break;
            };
            if entry.kind == Kind::Membership {
                let value = entry.value.clone();
                self.apply_change(&value);
            }
        }
        self.extend_received();
    }

    /// Turns what the disk has synced into votes.
    pub(super) fn count_synced(&mut self) {
        let acceptor = &mut self.acceptor;
        let covered = acceptor
            .syncing
            .back()
            .map_or(acceptor.durable, |(_, slot)| *slot);
        if acceptor.received > covered {
            acceptor
                .syncing
                .push_back((self.journal.latest(), acceptor.received));
        }
        while let Some((_, slot)) = acceptor
            .syncing
            .pop_front_if(|(write, _)| self.journal.is_synced(*write))
        {
            acceptor.durable = slot;
            acceptor.ack_due = true;
        }
    }

    pub(super) fn flush_acceptor(&mut self) {
        if self.journal.is_synced(self.acceptor.promise_write)
            && let Some(after) = self.acceptor.report_after.take()
        {
            self.report(after);
        }
        if std::mem::take(&mut self.acceptor.ack_due) {
            self.acknowledge();
        }
    }

    fn report(&mut self, after: Slot) {
        let ballot = self.acceptor.promised;
        let page = message::pack(self.log.open_after(after), self.settings.chunk_bytes_max);
        let decided = self.log.decided();
        let promise = Promise {
            ballot,
            after,
            decided,
            entries: page.entries,
            more: page.more,
        };
        self.outbox
            .send_with(ballot.leader, &Message::Promise(promise), page.body);
    }

    fn acknowledge(&mut self) {
        let full = self.is_full();
        let Some(leader) = &mut self.acceptor.leader else {
            return;
        };
        let ack = Ack {
            ballot: self.acceptor.promised,
            received: self.acceptor.received,
            durable: self.acceptor.durable,
            decided: self.log.decided(),
            delivered: self.log.delivered(),
            round: leader.round,
            gap: leader.gap.take(),
            full,
        };
        self.outbox.send(ack.ballot.leader, &Message::Ack(ack));
    }

    pub(super) fn tick_acceptor(&mut self) {
        if self
            .acceptor
            .leader
            .is_some_and(|leader| !self.is_recent(Some(leader.heard)))
        {
            self.acceptor.leader = None;
        }
        // Decisions are noted on the next entry. When none comes, a restart should still find them.
        let latest = self.journal.latest();
        let idle = std::mem::replace(&mut self.acceptor.tick_write, latest) == latest;
        if idle && self.journal.is_synced(latest) && self.journal.noted() < self.log.decided() {
            self.persist();
        }
    }

    /// The leader that we hear, if any.
    pub(super) fn followed(&self) -> Option<ReplicaId> {
        self.acceptor.leader.map(|_| self.acceptor.promised.leader)
    }

    /// Whether we hear a leader, and it hears us.
    pub(super) fn is_linked(&self) -> bool {
        self.acceptor.leader.is_some_and(|leader| leader.hears_us)
    }

    /// Whether the leader has forgotten entries that we lack.
    pub(super) fn is_lapped(&self) -> bool {
        self.acceptor
            .leader
            .is_some_and(|leader| self.acceptor.received < leader.trimmed)
    }
}
