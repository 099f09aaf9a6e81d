//! Read barriers, with no log write and no clock.
//!
//! A replica asks the leader for its decided slot. The leader answers once a majority has
//! confirmed its ballot *after* the question arrived, so no other leader can have decided more.

use bytes::Bytes;

use super::leadership::{Duty, Read};
use super::membership::Life;
use super::message::Message;
use super::state::{Asking, Paxos};
use crate::types::{BarrierId, ReplicaId, Slot};

/// An unanswered question is repeated after this long.
const REPEAT_TICKS: u64 = 2;

/// Beyond this many barriers waiting for a slow application, the newest replaces the one before.
const INDEXED_MAX: usize = 64;

impl Paxos {
    /// Asks for an [`Event::Barrier`](super::Event::Barrier) behind every value that was decided
    /// anywhere before this call. Ids must rise; an event covers all lower ones.
    pub fn barrier(&mut self, id: BarrierId) {
        self.barriers.wanted = self.barriers.wanted.max(Some(id));
        self.flush_due = true;
    }

    /// One question is out at a time, and the barriers that gather meanwhile share the next.
    pub(super) fn ask_for_index(&mut self) {
        let barriers = &mut self.barriers;
        if barriers.asking.is_none()
            && (barriers.wanted.is_some() || self.delivery.horizon.is_none())
        {
            let (token, barrier) = (self.random.u64(..), barriers.wanted.take());
            barriers.asking = Some(Asking {
                token,
                barrier,
                sent: None,
            });
        }
        let Some(asking) = barriers.asking else {
            return;
        };
        let Some(route) = self.route() else { return };
        if asking
            .sent
            .is_some_and(|(way, at)| way == route && self.tick.since(at) < REPEAT_TICKS)
        {
            return;
        }
        self.barriers.asking = Some(Asking {
            sent: Some((route, self.tick)),
            ..asking
        });
        let (origin, token) = (self.me.id, asking.token);
        if route.via == origin {
            self.on_read(origin, origin, token);
        } else {
            self.outbox
                .send(route.via, &Message::Read { origin, token });
        }
    }

    pub(super) fn on_read(&mut self, via: ReplicaId, origin: ReplicaId, token: u64) {
        let Duty::Lead(lead) = &mut self.duty else {
            return self.relay(via, origin, &Message::Read { origin, token }, Bytes::new());
        };
        if self.membership.seat(origin).is_some() {
            let repeated = lead.reads.get(&origin).filter(|read| read.token == token);
            let round = repeated.map_or(lead.round + 1, |read| read.round);
            lead.reads.insert(origin, Read { token, via, round });
        }
    }

    pub(super) fn answer_reads(&mut self) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        if lead.reads.values().any(|read| read.round > lead.round) {
            lead.round += 1;
            self.beat();
        }
        while let Some((origin, read)) = self.take_confirmed_read() {
            let (token, index) = (read.token, self.log.decided());
            if origin == self.me.id {
                self.on_read_index(origin, token, index);
            } else {
                self.outbox.send(
                    read.via,
                    &Message::ReadIndex {
                        origin,
                        token,
                        index,
                    },
                );
            }
        }
    }

    fn take_confirmed_read(&mut self) -> Option<(ReplicaId, Read)> {
        let Duty::Lead(lead) = &mut self.duty else {
            return None;
        };
        // Until the take-over is done, an earlier leader may have decided more than we know.
        if self.log.decided() < lead.inherited {
            return None;
        }
        let (&origin, &read) = lead.reads.iter().find(|(_, read)| {
            self.membership.has_quorum(|voter: Life| {
                voter == self.me
                    || lead
                        .progress(voter)
                        .is_some_and(|it| it.round >= read.round)
            })
        })?;
        lead.reads.remove(&origin);
        if let Some(progress) = lead.followers.get_mut(&read.via) {
            progress.tell_now = true;
        }
        Some((origin, read))
    }

    pub(super) fn on_read_index(&mut self, origin: ReplicaId, token: u64, index: Slot) {
        if origin != self.me.id {
            return self.outbox.send(
                origin,
                &Message::ReadIndex {
                    origin,
                    token,
                    index,
                },
            );
        }
        let barriers = &mut self.barriers;
        let Some(asking) = barriers.asking.take_if(|asking| asking.token == token) else {
            return;
        };
        self.delivery.horizon.get_or_insert(index);
        self.flush_due |= barriers.wanted.is_some();
        if let Some(barrier) = asking.barrier {
            barriers.indexed.truncate(INDEXED_MAX - 1);
            barriers.indexed.push_back((index, barrier));
        }
    }
}
