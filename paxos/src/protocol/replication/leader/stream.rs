//! The leader's stream of entries to each follower.
//!
//! Nothing is resent on a timer. Every frame carries the stream's position, so a follower notices a
//! loss by the next heartbeat, and the leader then resends from the gap.
//!
//! In `memory` mode, the main cost of a small entry is its system calls and wake-ups. So it goes at
//! once only to the followers whose votes made the last decision, and to those that wait for a
//! decision. The others get the entries of each `decision_delay` in one write. If a follower of the
//! first group stalls, one of the others answers first and takes its place, so the stall delays one
//! decision only.
//!
//! Where the leader and one follower are a majority, heartbeats carry the leader's own vote. The
//! follower then knows a decision as soon as it has voted too, which saves it a round trip.

use super::Leader;
use super::progress::Progress;
use crate::protocol::context::{Context, Outbox};
use crate::protocol::log::{Kind, Log};
use crate::protocol::membership::Membership;
use crate::protocol::message::{Accept, LeaderNote, Message, SLOT_MAX};
use crate::protocol::peers::Peers;
use crate::types::{ReplicaId, Slot, Time};

/// Entries for a follower outside the quorum wait until they fill this share of its window.
const GATHERED_SHARE: usize = 64;

impl Leader {
    /// When something that was deferred must be sent.
    pub fn send_at(&self) -> Option<Time> {
        self.send_at
    }

    /// Has every follower acknowledge the next frame, and makes sure that there is one.
    pub(super) fn request_heartbeats(&mut self) {
        for progress in self.followers.values_mut() {
            progress.heartbeat_due = true;
        }
    }

    pub fn request_heartbeat(&mut self, to: ReplicaId) {
        if let Some(progress) = self.followers.get_mut(&to) {
            progress.heartbeat_due = true;
        }
    }

    /// Has the next flush send the latest decision to a follower that waits for it.
    pub(super) fn send_decision_to(&mut self, to: ReplicaId) {
        if let Some(progress) = self.followers.get_mut(&to) {
            progress.decision_due = true;
        }
    }

    /// Sends only heartbeats to followers that have fallen silent.
    pub(super) fn pause_silent_followers(&mut self, cx: &Context) {
        for progress in self.followers.values_mut() {
            if progress.next.is_some() && !cx.clock.is_recent(progress.heard) {
                progress.pause();
            }
        }
    }

    pub fn on_disconnected(&mut self, id: ReplicaId) {
        if let Some(progress) = self.followers.get_mut(&id) {
            progress.pause();
        }
    }

    /// Part of a frame stands in for the acknowledgements that may be waiting behind it.
    pub fn hear_partial(&mut self, cx: &Context, id: ReplicaId) {
        if let Some(progress) = self.followers.get_mut(&id).filter(|it| it.next.is_some()) {
            progress.heard = Some(cx.clock.tick());
        }
    }

    /// Lets heartbeats carry the leader's vote, and has one sent to those that wait far away for it.
    pub fn announce_vote(
        &mut self,
        cx: &Context,
        membership: &Membership,
        peers: &Peers,
        vote: Slot,
    ) {
        if membership.majority() != 2 {
            return;
        } else if !cx.journal.is_durable() {
            // Without a disk, it has voted for whatever it sends.
            self.announced_vote = SLOT_MAX;
            // Under load, entries stand in for heartbeats, so the note needs a frame of its own.
            for progress in self.followers.values_mut() {
                progress.vote_due |= progress.next.is_some() && progress.vote_sent < SLOT_MAX;
            }
            return;
        }
        let is_far = |id| {
            let least = peers.round_trips(cx, id).and_then(|it| it.least());
            least.is_some_and(|it| it >= cx.settings().decision_delay)
        };
        for &(slot, waiter) in self.waiters.iter().take_while(|(slot, _)| *slot <= vote) {
            if let Some(progress) = self.followers.get_mut(&waiter)
                && progress.vote_sent < slot
                && is_far(waiter)
            {
                (self.announced_vote, progress.vote_due) = (vote, true);
            }
        }
    }

    /// Sends the latest decision to all, now.
    pub fn broadcast_decision(&mut self, cx: &mut Context, log: &Log, peers: &Peers) {
        self.request_heartbeats();
        self.replicate(cx, log, peers);
    }

    /// Sends each follower the entries, the decision and the heartbeat that are due.
    pub fn replicate(&mut self, cx: &mut Context, log: &Log, peers: &Peers) {
        let (now, delay) = (cx.clock.now(), cx.settings().decision_delay);
        let window_bytes = cx.settings().pipeline_bytes_max;
        let decided = log.decided();
        let overdue = self.send_at.is_some_and(|at| at <= now) || delay.is_zero();
        // With a disk, the quickest sync is worth more than the system calls.
        let may_gather = !overdue && !cx.journal.is_durable() && !self.changing;
        let note = LeaderNote {
            vote: self.announced_vote,
        };
        let mut has_deferred = false;
        for (&to, progress) in &mut self.followers {
            if may_gather
                && progress.can_wait(log.appended_bytes(), window_bytes / GATHERED_SHARE)
                && !self.waiters.iter().any(|(_, waiter)| *waiter == to)
            {
                let lacks_entries = progress.next.is_some_and(|next| next <= self.last);
                has_deferred |= lacks_entries || progress.lacks_decision(decided);
                continue;
            }
            let heartbeat = Accept {
                ballot: self.ballot,
                slot: Slot(0),
                kind: None,
                decided,
                trimmed: log.trimmed(),
                rewinds: progress.rewinds,
                round: self.reads.round(),
                hears: peers.is_alive(cx, to),
                wants_ack: false,
                load: cx.network_load,
            };
            progress.decision_due |= overdue;
            let mut stream = Stream {
                to,
                progress,
                heartbeat,
                note,
                outbox: &mut cx.outbox,
            };
            stream.send_entries(log, self.last, window_bytes);
            stream.send_heartbeat();
            if progress.next > Some(self.last) {
                progress.served_bytes = log.appended_bytes();
            }
            has_deferred |= progress.lacks_decision(decided);
        }
        self.send_at = has_deferred.then(|| self.send_at.unwrap_or(now + delay));
    }
}

struct Stream<'a> {
    to: ReplicaId,
    progress: &'a mut Progress,
    heartbeat: Accept,
    note: LeaderNote,
    outbox: &'a mut Outbox,
}

impl Stream<'_> {
    fn send_entries(&mut self, log: &Log, last: Slot, window_bytes: usize) {
        while let Some(slot) = self.progress.next.filter(|slot| *slot <= last)
            && self.progress.has_room(window_bytes)
            && let Some(entry) = log.get(slot)
        {
            let kind = Some(entry.kind);
            let accept = self.message(slot, kind);
            self.outbox.send_with(self.to, &accept, entry.value.clone());
            self.progress.sent(slot, entry.cost_bytes());
        }
    }

    fn send_heartbeat(&mut self) {
        let progress = &mut *self.progress;
        let has_news = progress.lacks_decision(self.heartbeat.decided);
        let is_due = progress.heartbeat_due || progress.vote_due;
        if std::mem::take(&mut progress.decision_due) && has_news || is_due {
            (progress.vote_sent, progress.vote_due) = (self.note.vote, false);
            let slot = progress.next.unwrap_or_default();
            let heartbeat = self.message(slot, None);
            self.outbox.send_extended(self.to, &heartbeat, self.note);
        }
    }

    fn message(&mut self, slot: Slot, kind: Option<Kind>) -> Message {
        self.progress.decided_sent = self.heartbeat.decided;
        Message::Accept(Accept {
            slot,
            kind,
            wants_ack: std::mem::take(&mut self.progress.heartbeat_due),
            ..self.heartbeat
        })
    }
}
