//! The leader's stream to each follower.
//!
//! Nothing is resent on a timer. Every frame says where the stream stands, so the follower sees
//! a loss at the next heartbeat at the latest, and the leader then goes back once.
//!
//! In `memory` mode a small entry costs little but its system calls and wake-ups. So it goes at
//! once only to the followers whose votes made the last decision, and to those that wait for one.
//! The *spare* followers get what has gathered within `decision_delay`, in one write. One that
//! then overtakes another takes its place, so a follower that stalls costs that delay once.

use bytes::Bytes;

use super::leadership::{Duty, Progress};
use super::log::Log;
use super::marks::Mark;
use super::membership::Life;
use super::message::{Accept, Ack, Message};
use super::outbox::Outbox;
use super::state::Paxos;
use crate::types::{ReplicaId, Slot};

/// At most this many entries are on their way to one follower.
const UNCONFIRMED_ENTRIES_MAX: usize = 8192;
/// Entries wait for a spare follower until they fill this share of its window.
const GATHERED_SHARE: usize = 64;

impl Paxos {
    /// Makes the table of followers match the membership.
    pub(super) fn refresh_followers(&mut self) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        lead.followers
            .retain(|id, _| self.membership.seat(*id).is_some());
        for seat in self
            .membership
            .seats
            .iter()
            .filter(|seat| seat.id != self.me.id)
        {
            lead.followers.entry(seat.id).or_default().beat_now = true;
        }
    }

    /// Has every follower acknowledge the next frame, and makes sure that there is one.
    pub(super) fn beat(&mut self) {
        if let Duty::Lead(lead) = &mut self.duty {
            lead.followers
                .values_mut()
                .for_each(|progress| progress.beat_now = true);
        }
    }

    /// Sends only heartbeats to followers that have fallen silent.
    pub(super) fn pause_silent_followers(&mut self) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        for progress in lead.followers.values_mut() {
            if progress.next.is_some() && !self.timing.is_recent(progress.heard, self.tick) {
                progress.pause();
            }
        }
    }

    /// Sends the latest decision to all, now.
    pub(super) fn tell_everybody(&mut self) {
        self.beat();
        self.replicate();
    }

    pub(super) fn on_ack(&mut self, from: Life, ack: &Ack) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        let follower = lead
            .followers
            .get_mut(&from.id)
            .filter(|_| ack.ballot == lead.ballot);
        let Some(progress) = follower else { return };
        // It may have learned slots past a membership entry that we are still taking over.
        let received = ack.received.min(lead.last);
        let ack = &Ack {
            received,
            durable: ack.durable.min(received),
            ..*ack
        };
        if progress.incarnation != Some(from.incarnation) {
            let rewinds = progress.rewinds + 1;
            *progress = Progress::default();
            progress.incarnation = Some(from.incarnation);
            progress.rewinds = rewinds;
            progress.goal = self.log.decided();
        }
        if progress.acknowledge(ack, self.tick) {
            self.marks.hit(Mark::Resent);
        }
        let caught_up = ack.received >= progress.goal;
        self.claim(
            from.id,
            ack.received,
            ack.received.0.wrapping_add(ack.delivered.0),
        );
        self.commit();
        // A dead incarnation cannot know of the change that replaced it, so it cannot come back.
        if caught_up && ack.decided >= self.membership.slot {
            self.give_vote(from);
        }
    }

    pub(super) fn replicate(&mut self) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        let decided = self.log.decided();
        let overdue =
            lead.tell_at.is_some_and(|at| at <= self.now) || self.settings.decision_delay.is_zero();
        let window_bytes = self.settings.pipeline_bytes_max;
        // With a disk, the quickest sync is worth more than the system calls.
        let may_gather = !overdue && !self.journal.is_durable() && !lead.changing;
        let mut untold = false;
        for (&to, progress) in &mut lead.followers {
            if may_gather
                && progress.can_wait(self.log.appended_bytes(), window_bytes / GATHERED_SHARE)
                && !lead.waiters.iter().any(|(_, waiter)| *waiter == to)
            {
                let lacks = |next| next <= lead.last || progress.told < decided;
                untold |= progress.next.is_some_and(lacks);
                continue;
            }
            let heard = self.peers.get(&to).and_then(|peer| peer.heard);
            let heartbeat = Accept {
                ballot: lead.ballot,
                slot: Slot(0),
                kind: None,
                decided,
                trimmed: self.log.trimmed(),
                rewinds: progress.rewinds,
                round: lead.round,
                hears: self.timing.is_recent(heard, self.tick),
                wants_ack: false,
                load: self.network_load,
            };
            progress.tell_now |= overdue;
            let mut stream = Stream {
                to,
                progress,
                heartbeat,
                outbox: &mut self.outbox,
            };
            stream.send_entries(&self.log, lead.last, window_bytes);
            stream.send_heartbeat();
            if progress.next > Some(lead.last) {
                progress.served_bytes = self.log.appended_bytes();
            }
            untold |= progress.next.is_some() && progress.told < decided;
        }
        let soon = self.now + self.settings.decision_delay;
        lead.tell_at = untold.then(|| lead.tell_at.unwrap_or(soon));
    }
}

struct Stream<'a> {
    to: ReplicaId,
    progress: &'a mut Progress,
    heartbeat: Accept,
    outbox: &'a mut Outbox,
}

impl Stream<'_> {
    fn send_entries(&mut self, log: &Log, last: Slot, window_bytes: usize) {
        while let Some(slot) = self.progress.next.filter(|slot| *slot <= last)
            && !self.progress.full
            && self.progress.unconfirmed_bytes <= window_bytes
            && self.progress.unconfirmed_entries() < UNCONFIRMED_ENTRIES_MAX
            && let Some(entry) = log.get(slot)
        {
            self.send(
                Accept {
                    slot,
                    kind: Some(entry.kind),
                    ..self.heartbeat
                },
                entry.value.clone(),
            );
            self.progress.sent(slot, entry.cost_bytes());
        }
    }

    fn send_heartbeat(&mut self) {
        let progress = &mut *self.progress;
        let has_news = progress.next.is_some() && progress.told < self.heartbeat.decided;
        if std::mem::take(&mut progress.tell_now) && has_news || progress.beat_now {
            let slot = progress.next.unwrap_or_default();
            self.send(
                Accept {
                    slot,
                    ..self.heartbeat
                },
                Bytes::new(),
            );
        }
    }

    fn send(&mut self, accept: Accept, value: Bytes) {
        let wants_ack = std::mem::take(&mut self.progress.beat_now);
        self.progress.told = accept.decided;
        self.outbox.send_with(
            self.to,
            &Message::Accept(Accept {
                wants_ack,
                ..accept
            }),
            value,
        );
    }
}
