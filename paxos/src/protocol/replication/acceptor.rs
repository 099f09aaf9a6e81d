//! Promising and accepting.
//!
//! Every replica does this, whether or not it believes that it is a voter. The candidate or the
//! leader decides whose answers count, by the membership that governs the slot.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::disk::WriteId;
use crate::protocol::context::{Context, Tick};
use crate::protocol::log::{Entry, Log};
use crate::protocol::membership::Members;
use crate::protocol::message::{self, Accept, Ack, Message, Promise};
use crate::protocol::record::HardState;
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, ReplicaId, Slot};

/// An entry that arrives early is kept if it is at most this far ahead.
const EARLY_SLOTS_MAX: u64 = 1024;

#[derive(Debug, Default)]
pub struct Acceptor {
    promised: Ballot,
    promise_write: WriteId,
    /// The holder of `promised` waits for our report of the slots after this one.
    report_after: Option<Slot>,
    /// Every slot up to here is decided, or accepted under `promised`.
    received: Slot,
    /// The same, and synced.
    durable: Slot,
    /// What `durable` becomes when each write is synced.
    syncing: VecDeque<(WriteId, Slot)>,
    /// Present while the holder of `promised` is heard leading.
    leader: Option<LeaderReport>,
    ack_due: bool,
    /// The journal's latest write at the last tick.
    tick_write: WriteId,
}

/// What the leader has said last.
#[derive(Clone, Copy, Debug, Default)]
pub struct LeaderReport {
    heard: Tick,
    hears_us: bool,
    pub decided: Slot,
    pub trimmed: Slot,
    pub vote: Slot,
    round: u64,
    gap: Option<u64>,
    pub load: u8,
}

impl Acceptor {
    /// An acceptor whose data folder holds this promise.
    pub fn recovered(promised: Ballot) -> Acceptor {
        Acceptor {
            promised,
            ..Acceptor::default()
        }
    }

    pub fn promised(&self) -> Ballot {
        self.promised
    }

    pub fn promise_write(&self) -> WriteId {
        self.promise_write
    }

    pub fn received(&self) -> Slot {
        self.received
    }

    /// This replica's own vote.
    pub fn durable(&self) -> Slot {
        self.durable
    }

    /// All zeros while no leader is heard.
    pub fn leader_report(&self) -> LeaderReport {
        self.leader.unwrap_or_default()
    }

    /// The leader that we hear, if any.
    pub fn followed(&self) -> Option<ReplicaId> {
        self.leader.map(|_| self.promised.leader)
    }

    /// Whether we hear a leader, and it hears us.
    pub fn is_linked(&self) -> bool {
        self.leader.is_some_and(|leader| leader.hears_us)
    }

    /// Whether we are linked to a leader that still has every entry that we lack.
    pub fn is_in_step(&self) -> bool {
        self.leader
            .is_some_and(|leader| leader.hears_us && self.received >= leader.trimmed)
    }

    /// Writes the hard state, behind all entries so far.
    pub fn persist(&self, cx: &mut Context, log: &Log, members: &Members) -> WriteId {
        if cx.journal.is_durable() {
            cx.journal.set_state(&HardState {
                incarnation: cx.me().incarnation,
                promised: self.promised,
                decided: log.decided(),
                membership: members.has_joined().then(|| members.latest().clone()),
            });
        }
        cx.journal.latest()
    }

    /// Promises `ballot` if it is higher than the present promise, and returns whether it was.
    pub fn promise(
        &mut self,
        cx: &mut Context,
        log: &Log,
        members: &Members,
        ballot: Ballot,
    ) -> bool {
        if ballot <= self.promised {
            return false;
        }
        self.promised = ballot;
        self.received = log.decided();
        self.durable = log.decided();
        self.syncing.clear();
        self.report_after = None;
        self.leader = None;
        self.promise_write = self.persist(cx, log, members);
        true
    }

    /// Phase 1a of the promised ballot. It is answered once the promise is synced.
    pub fn on_prepare(&mut self, after: Slot) {
        self.report_after = Some(after).filter(|after| *after < message::SLOT_MAX);
    }

    /// Phase 2a of the promised ballot. Returns the slot up to which our entries are decided.
    pub fn on_accept(
        &mut self,
        cx: &mut Context,
        log: &mut Log,
        accept: &Accept,
        value: Bytes,
    ) -> Slot {
        let Accept { ballot, slot, .. } = *accept;
        if let Some(kind) = accept.kind
            && slot > self.received
            && slot.0 - self.received.0 <= EARLY_SLOTS_MAX
            && log.get(slot).is_none_or(|held| held.ballot != ballot)
        {
            self.accept(
                cx,
                log,
                slot,
                Entry {
                    ballot,
                    kind,
                    value,
                },
            );
        }
        let gap = slot > self.received.next();
        self.ack_due |= gap || accept.wants_ack;

        let leader = self.leader.get_or_insert_default();
        leader.heard = cx.clock.tick();
        leader.hears_us = accept.hears;
        leader.load = accept.load;
        leader.decided = leader.decided.max(accept.decided);
        leader.trimmed = leader.trimmed.max(accept.trimmed);
        leader.round = leader.round.max(accept.round);
        leader.gap = leader.gap.max(gap.then_some(accept.rewinds));
        leader.decided.min(self.received)
    }

    /// The leader has voted for all that it sends up to this slot.
    pub fn on_leader_vote(&mut self, vote: Slot) {
        if let Some(leader) = &mut self.leader {
            leader.vote = leader.vote.max(vote);
        }
    }

    /// Accepts an entry of the promised ballot. It is no vote until it is synced.
    pub fn accept(&mut self, cx: &mut Context, log: &mut Log, slot: Slot, entry: Entry) {
        debug_assert_eq!(
            entry.ballot, self.promised,
            "only the promised ballot gets a vote"
        );
        cx.journal.append(slot, &entry, log.decided());
        log.put(slot, entry);
        self.extend_received(log);
    }

    /// Follows the log, after it has got entries or decisions.
    pub fn extend_received(&mut self, log: &Log) {
        self.received = self.received.max(log.decided());
        let follows = |entry: &Entry| entry.ballot == self.promised;
        while log.get(self.received.next()).is_some_and(follows) {
            self.received = self.received.next();
        }
    }

    /// Part of a frame stands in for a heartbeat, once a tick. Returns whether this one did.
    pub fn hear_partial(&mut self, cx: &Context, from: ReplicaId) -> bool {
        let tick = cx.clock.tick();
        match &mut self.leader {
            Some(leader) if self.promised.leader == from && leader.heard < tick => {
                leader.heard = tick;
                self.ack_due = true;
                true
            }
            _ => false,
        }
    }

    pub fn forget_leader(&mut self) {
        self.leader = None;
    }

    pub fn request_ack(&mut self) {
        self.ack_due = true;
    }

    /// Turns what the disk has synced into votes.
    pub fn count_synced(&mut self, cx: &Context) {
        let covered = self.syncing.back().map_or(self.durable, |(_, slot)| *slot);
        if self.received > covered {
            self.syncing.push_back((cx.journal.latest(), self.received));
        }
        while let Some((_, slot)) = self
            .syncing
            .pop_front_if(|(write, _)| cx.journal.is_synced(*write))
        {
            debug_assert!(
                self.durable < slot && slot <= self.received,
                "a vote grows within what is held"
            );
            self.durable = slot;
            self.ack_due = true;
        }
    }

    /// Sends the promise and the acknowledgement that are due.
    pub fn flush(&mut self, cx: &mut Context, log: &Log, taken: Slot, is_full: bool) {
        if cx.journal.is_synced(self.promise_write)
            && let Some(after) = self.report_after.take()
        {
            self.report(cx, log, after);
        }
        if std::mem::take(&mut self.ack_due) {
            self.acknowledge(cx, log, taken, is_full);
        }
    }

    fn report(&self, cx: &mut Context, log: &Log, after: Slot) {
        debug_assert!(
            cx.journal.is_synced(self.promise_write),
            "a promise is synced before it is sent"
        );
        let page = message::pack(log.open_after(after), cx.settings().chunk_bytes_max);
        let promise = Promise {
            ballot: self.promised,
            after,
            decided: log.decided(),
            entries: page.entries,
            more: page.more,
        };
        cx.outbox
            .send_with(self.promised.leader, &Message::Promise(promise), page.body);
    }

    fn acknowledge(&mut self, cx: &mut Context, log: &Log, taken: Slot, full: bool) {
        let Some(leader) = &mut self.leader else {
            return;
        };
        let ack = Ack {
            ballot: self.promised,
            received: self.received,
            durable: self.durable,
            decided: log.decided(),
            delivered: taken,
            round: leader.round,
            gap: leader.gap.take(),
            full,
        };
        cx.outbox.send(ack.ballot.leader, &Message::Ack(ack));
    }

    pub fn tick(&mut self, cx: &mut Context, log: &Log, members: &Members) {
        self.leader
            .take_if(|leader| !cx.clock.is_recent(leader.heard));
        // Decisions are noted on the next entry. When none comes, a restart should still find them.
        let latest = cx.journal.latest();
        let idle = std::mem::replace(&mut self.tick_write, latest) == latest;
        if idle && cx.journal.is_synced(latest) && cx.journal.noted() < log.decided() {
            self.persist(cx, log, members);
        }
    }
}

#[cfg(feature = "testing")]
impl Acceptor {
    pub fn check_invariants(&self, log: &Log) -> Checked {
        let is_current = |slot| log.get(slot).is_some_and(|it| it.ballot == self.promised);
        ensure!(self.promised >= log.decided_ballot());
        ensure!(
            self.received == log.decided()
                || self.received > log.decided() && is_current(self.received)
        );
        ensure!(!is_current(self.received.next()));
        ensure!(self.durable <= self.received);
        ensure!(
            self.syncing
                .front()
                .is_none_or(|(_, slot)| *slot > self.durable)
        );
        ensure!(
            self.syncing
                .back()
                .is_none_or(|(_, slot)| *slot <= self.received)
        );
        Ok(())
    }
}
