//! The leader's side of a read barrier, which needs no log write and no clock.
//!
//! A replica asks for the *read index*, the leader's decided slot. The leader answers once a
//! majority has confirmed its ballot after the request arrived, which shows that no other leader
//! has decided more. A follower may decide a slot before the leader does, once the leader has
//! announced its vote. So the leader also waits until it has decided every slot for which it had
//! announced one.

use std::collections::BTreeMap;

use super::Leader;
use crate::protocol::context::Context;
use crate::protocol::membership::Membership;
use crate::protocol::message::Message;
use crate::types::{ReplicaId, Slot};

#[derive(Debug, Default)]
pub(super) struct Reads {
    /// The latest round of confirmations.
    round: u64,
    waiting: BTreeMap<ReplicaId, Read>,
}

/// A replica's request for a read index.
#[derive(Clone, Copy, Debug)]
struct Read {
    token: u64,
    via: ReplicaId,
    /// The first round of confirmations that began after the request arrived.
    round: u64,
    /// No replica had decided past this slot then.
    index_min: Slot,
}

impl Reads {
    pub fn round(&self) -> u64 {
        self.round
    }
}

impl Leader {
    pub fn on_read(&mut self, via: ReplicaId, origin: ReplicaId, token: u64) {
        let reads = &mut self.reads;
        let repeated = reads
            .waiting
            .get(&origin)
            .filter(|read| read.token == token);
        let round = repeated.map_or(reads.round + 1, |read| read.round);
        let announced = self.announced_vote.min(self.last);
        let index_min = repeated.map_or(announced, |read| read.index_min);
        reads.waiting.insert(
            origin,
            Read {
                token,
                via,
                round,
                index_min,
            },
        );
    }

    /// Answers the reads that are confirmed. Returns the token of our own, if it is among them.
    pub fn answer_reads(
        &mut self,
        cx: &mut Context,
        membership: &Membership,
        index: Slot,
    ) -> Option<u64> {
        let reads = &mut self.reads;
        if reads.waiting.values().any(|read| read.round > reads.round) {
            reads.round += 1;
            self.request_heartbeats();
        }
        // Until the take-over is done, an earlier leader may have decided more than we know.
        if index < self.inherited {
            return None;
        }
        let mut own = None;
        while let Some((origin, Read { token, via, .. })) =
            self.take_confirmed_read(cx, membership, index)
        {
            self.send_decision_to(via);
            if origin == cx.id() {
                own = Some(token);
            } else {
                cx.outbox.send(
                    via,
                    &Message::ReadIndex {
                        origin,
                        token,
                        index,
                    },
                );
            }
        }
        own
    }

    fn take_confirmed_read(
        &mut self,
        cx: &Context,
        membership: &Membership,
        index: Slot,
    ) -> Option<(ReplicaId, Read)> {
        let (&origin, _) = self.reads.waiting.iter().find(|(_, read)| {
            read.index_min <= index
                && membership.has_quorum(|voter| {
                    voter == cx.me()
                        || self
                            .progress(voter)
                            .is_some_and(|it| it.round >= read.round)
                })
        })?;
        self.reads.waiting.remove_entry(&origin)
    }
}
