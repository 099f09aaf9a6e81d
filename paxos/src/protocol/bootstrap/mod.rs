//! A replica without state either joins the cluster that exists, or helps to bootstrap one.
//!
//! A cluster may be created only if all its first members were empty at the same moment. The voter
//! with the lowest id, the *coordinator*, proves this with a random number called the *attempt*. It
//! draws a new one whenever it hears of a new incarnation, and creates the cluster once every other
//! first member has repeated the present one.
//!
//! A replica joins a cluster only on a welcome that repeats the replica's own nonce. It changes
//! that nonce with every attempt, so a late welcome from an earlier cluster is ignored.
//!
//! A replica that has quarantined damaged files knows that it once had state. It may join a
//! cluster, but never helps to create one.

mod initial_snapshot;

use std::collections::{BTreeMap, BTreeSet};

pub use initial_snapshot::{InitialSnapshotError, write_initial_snapshot};

use super::context::{Context, RarePath};
use super::membership::{MemberIncarnation, Membership};
use super::message::{Hello, Message};
use super::peers::Peers;
use super::record;
use crate::error::Fatal;
use crate::storage::SnapshotReader;
use crate::types::{ClusterId, Incarnation, Member, ReplicaId};

#[derive(Debug)]
pub struct Bootstrap {
    coordinator: Option<ReplicaId>,
    hello: Hello,
    initial_snapshot: Option<SnapshotReader>,
    /// It has set damaged files aside, and so neither draws an attempt nor repeats one.
    may_only_join: bool,
    /// The first members that cannot form a cluster with us, and have been reported.
    incompatible: BTreeSet<ReplicaId>,
    /// At the coordinator: the latest hello of each other first member.
    heard: BTreeMap<ReplicaId, (Incarnation, Hello)>,
}

impl Bootstrap {
    pub fn new(
        cx: &mut Context,
        configured: &[Member],
        initial_snapshot: Option<SnapshotReader>,
        was_damaged: bool,
    ) -> Result<Bootstrap, Fatal> {
        if was_damaged {
            if configured.len() == 1 {
                return Err(Fatal::DamagedAlone);
            }
            tracing::warn!(
                "the data folder holds .aside files, so this replica waits for a peer with the \
                 data; if none is left, keep these files, and restore a backup into new folders"
            );
        }
        let mut checksum = crc32fast::Hasher::new();
        for member in configured {
            checksum.update(&member.id.0.to_le_bytes());
            checksum.update(&[u8::from(member.voter)]);
        }
        let coordinator = configured.iter().find(|it| it.voter).map(|it| it.id);
        let coordinates = coordinator == Some(cx.id()) && !was_damaged;
        let attempt = coordinates.then(|| cx.random.u64(..));
        Ok(Bootstrap {
            coordinator,
            hello: Hello {
                members_checksum: checksum.finalize(),
                initial_snapshot: initial_snapshot
                    .as_ref()
                    .and_then(record::initial_fingerprint),
                nonce: cx.random.u64(..),
                attempt,
            },
            initial_snapshot,
            may_only_join: was_damaged,
            incompatible: BTreeSet::new(),
            heard: BTreeMap::new(),
        })
    }

    pub fn say_hello(&self, cx: &mut Context, to: ReplicaId) {
        cx.outbox.send(to, &Message::Hello(self.hello));
    }

    pub fn accepts_welcome(&self, nonce: u64) -> bool {
        nonce == self.hello.nonce
    }

    pub fn on_hello(
        &mut self,
        cx: &mut Context,
        peers: &mut Peers,
        from: MemberIncarnation,
        hello: Hello,
    ) {
        if !peers.contains(from.id) {
            return tracing::debug!(peer = %from.id, "it is no first member");
        }
        peers.hear(cx, from.id);
        if self.may_only_join {
            tracing::debug!(peer = %from.id, "it has no state either");
        } else if let Some(obstacle) = obstacle(&self.hello, &hello) {
            self.heard.remove(&from.id);
            if self.incompatible.insert(from.id) {
                tracing::warn!(
                    "cannot found a cluster with replica {}: {obstacle}",
                    from.id
                );
            }
        } else if self.coordinator == Some(cx.id()) {
            let known = self.heard.insert(from.id, (from.incarnation, hello));
            if known.is_none_or(|(incarnation, _)| incarnation != from.incarnation) {
                self.hello.attempt = Some(cx.random.u64(..));
                self.hello.nonce = cx.random.u64(..);
                peers.request_gossip();
            }
        } else if self.coordinator == Some(from.id) && self.hello.attempt != hello.attempt {
            self.hello.attempt = hello.attempt;
            self.hello.nonce = cx.random.u64(..);
            self.say_hello(cx, from.id);
        }
    }

    /// Returns the first membership of a new cluster, once this replica may create one.
    ///
    /// The others are welcomed when they next say hello, which the coordinator's gossip prompts.
    pub fn flush(
        &self,
        cx: &mut Context,
        peers: &mut Peers,
        configured: &Membership,
    ) -> Option<Membership> {
        if peers.take_gossip_due() {
            peers.ids().for_each(|id| self.say_hello(cx, id));
        }
        let agrees = |id| {
            let heard = self.heard.get(&id);
            heard.is_some_and(|(_, hello)| hello.attempt == self.hello.attempt)
        };
        if self.coordinator != Some(cx.id()) || self.may_only_join || !peers.ids().all(agrees) {
            return None;
        }
        let mut first = Membership {
            cluster: ClusterId(cx.random.u64(..)),
            initial_snapshot: self.hello.initial_snapshot,
            ..configured.clone()
        };
        for member in first.members.iter_mut().filter(|it| it.may_vote) {
            let heard = self
                .heard
                .get(&member.id)
                .map(|(incarnation, _)| *incarnation);
            member.voting = heard.or(Some(cx.me().incarnation));
        }
        cx.count(RarePath::Bootstrapped);
        Some(first)
    }

    pub fn into_initial_snapshot(self) -> Option<SnapshotReader> {
        self.initial_snapshot
    }
}

/// Why two empty replicas cannot be first members of one cluster, if they cannot.
fn obstacle(ours: &Hello, theirs: &Hello) -> Option<&'static str> {
    match (ours.initial_snapshot, theirs.initial_snapshot) {
        _ if ours.members_checksum != theirs.members_checksum => {
            Some("its cluster file lists other members")
        }
        (Some(_), None) => Some("this folder was restored from a backup, and its folder was not"),
        (None, Some(_)) => Some("its folder was restored from a backup, and this one was not"),
        (ours, theirs) => (ours != theirs).then_some("it was restored from another backup"),
    }
}
