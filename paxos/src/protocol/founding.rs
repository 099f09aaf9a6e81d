//! A replica without state either joins the cluster that exists, or helps to found one.
//!
//! The first member with the lowest id is the founder. It draws a new *attempt* whenever it
//! hears of a new incarnation, and founds once all others have repeated that attempt. So there
//! was a moment at which all of them were empty together.
//!
//! A replica joins only on a welcome that repeats its nonce, and it changes the nonce with the
//! attempt. So a welcome from a cluster that died before that moment is void.
//!
//! A replica that has set damaged files aside knows that it was not empty, and only joins.

use std::collections::{BTreeMap, BTreeSet};

use super::marks::Mark;
use super::membership::{Life, Membership, Seat};
use super::message::{Hello, Message};
use super::record;
use super::state::{Founding, Paxos};
use crate::error::Fatal;
use crate::storage::SnapshotReader;
use crate::types::{ClusterId, ReplicaId, Slot};

impl Paxos {
    pub(super) fn begin_founding(
        &mut self,
        seed: Option<SnapshotReader>,
        was_damaged: bool,
    ) -> Result<(), Fatal> {
        if was_damaged {
            if self.first_members.len() == 1 {
                return Err(Fatal::DamagedAlone);
            }
            tracing::warn!(
                "the data folder holds .aside files, so this replica waits for a peer with the \
                 data; if none is left, restore a backup into empty folders"
            );
        }
        let mut roster = crc32fast::Hasher::new();
        for member in &self.first_members {
            roster.update(&member.id.0.to_le_bytes());
            roster.update(&[u8::from(member.voter)]);
        }
        let founds = self.founder() == Some(self.me.id) && !was_damaged;
        let attempt = founds.then(|| self.random.u64(..));
        self.membership.seed = seed.as_ref().and_then(record::seed_of);
        let hello = Hello {
            seed: self.membership.seed,
            roster: roster.finalize(),
            nonce: self.random.u64(..),
            attempt,
        };
        self.founding = Some(Founding {
            hello,
            seed,
            may_only_join: was_damaged,
            at_odds: BTreeSet::new(),
            heard: BTreeMap::new(),
        });
        self.membership.seats = self.first_members.iter().map(Seat::vacant).collect();
        self.refresh_peers();
        Ok(())
    }

    fn founder(&self) -> Option<ReplicaId> {
        self.first_members
            .iter()
            .find(|member| member.voter)
            .map(|member| member.id)
    }

    pub(super) fn flush_founding(&mut self) {
        let Some(founding) = &self.founding else {
            return;
        };
        if std::mem::take(&mut self.gossip_due) {
            for id in self.peers.keys() {
                self.outbox.send(*id, &Message::Hello(founding.hello));
            }
        }
        let agrees = |id| {
            let heard = founding.heard.get(id);
            heard.is_some_and(|(_, hello)| hello.attempt == founding.hello.attempt)
        };
        let founds = self.founder() == Some(self.me.id) && !founding.may_only_join;
        if founds && self.peers.keys().all(agrees) {
            self.found();
        }
    }

    pub(super) fn on_hello(&mut self, from: Life, hello: Hello) {
        let founder = self.founder();
        if let Some(peer) = self
            .peers
            .get_mut(&from.id)
            .filter(|_| self.founding.is_some())
        {
            peer.heard = Some(self.tick);
        }
        let Some(founding) = &mut self.founding else {
            let membership = self.membership.clone();
            return self.outbox.send(
                from.id,
                &Message::Welcome {
                    nonce: hello.nonce,
                    membership,
                },
            );
        };
        if !self.peers.contains_key(&from.id) {
            tracing::debug!(peer = %from.id, "it is no first member");
        } else if founding.may_only_join {
            tracing::debug!(peer = %from.id, "it has no state either");
        } else if let Some(obstacle) = obstacle(&founding.hello, &hello) {
            founding.heard.remove(&from.id);
            if founding.at_odds.insert(from.id) {
                tracing::warn!(
                    "cannot found a cluster with replica {}: {obstacle}",
                    from.id
                );
            }
        } else if founder == Some(self.me.id) {
            let known = founding.heard.insert(from.id, (from.incarnation, hello));
            if known.is_none_or(|(incarnation, _)| incarnation != from.incarnation) {
                founding.hello.attempt = Some(self.random.u64(..));
                founding.hello.nonce = self.random.u64(..);
                self.gossip_due = true;
            }
        } else if founder == Some(from.id) && founding.hello.attempt != hello.attempt {
            founding.hello.attempt = hello.attempt;
            founding.hello.nonce = self.random.u64(..);
            self.outbox.send(from.id, &Message::Hello(founding.hello));
        }
    }

    /// The others are welcomed when they next say hello, which the founder's gossip prompts.
    fn found(&mut self) {
        let Some(founding) = &self.founding else {
            return;
        };
        let mut membership = self.membership.clone();
        membership.cluster = ClusterId(self.random.u64(..));
        for seat in membership.seats.iter_mut().filter(|seat| seat.may_vote) {
            let heard = founding.heard.get(&seat.id);
            seat.holder = Some(heard.map_or(self.me.incarnation, |(incarnation, _)| *incarnation));
        }
        self.marks.hit(Mark::Founded);
        self.join(membership);
        self.expect_leader_within(0);
    }

    /// Handles a message from a replica that has joined, while this one has not.
    pub(super) fn on_message_before_joining(&mut self, from: ReplicaId, message: Message) {
        let Some(founding) = &self.founding else {
            return;
        };
        match message {
            Message::Welcome { nonce, membership } if nonce == founding.hello.nonce => {
                self.join(membership);
                self.expect_leader_within(self.timing.gossip_ticks);
            }
            Message::Gossip(_) => self.outbox.send(from, &Message::Hello(founding.hello)),
            _ => {}
        }
    }

    fn join(&mut self, membership: Membership) {
        tracing::info!(id = %self.me.id, cluster = %membership.cluster, "joined");
        if membership.is_voter(self.me) {
            // Only a founder has a vote on joining, and it has had no earlier life here.
            self.delivery.horizon = Some(Slot(0));
        } else {
            self.marks.hit(Mark::JoinedWithoutVote);
        }
        let seed = self.founding.take().and_then(|founding| founding.seed);
        // Each is greeted when it is first heard as a member.
        self.peers.clear();
        self.outbox.envelope.cluster = Some(membership.cluster);
        self.membership = membership;
        if let Some(Err(fatal)) = seed.map(|seed| self.restore_own(seed)) {
            return self.stop(fatal);
        }
        self.extend_received();
        self.identity_write = self.persist();
        self.membership_write = self.identity_write;
        self.refresh_peers();
        self.gossip_due = true;
    }
}

/// Why two empty replicas cannot be founders of one cluster, if they cannot.
fn obstacle(ours: &Hello, theirs: &Hello) -> Option<&'static str> {
    match (ours.seed, theirs.seed) {
        _ if ours.roster != theirs.roster => Some("its cluster file lists other members"),
        (Some(_), None) => Some("this folder was restored from a backup, and its folder was not"),
        (None, Some(_)) => Some("its folder was restored from a backup, and this one was not"),
        (ours, theirs) => (ours != theirs).then_some("it was restored from another backup"),
    }
}
