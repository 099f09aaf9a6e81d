//! Who belongs to the cluster, and whose votes count.

mod changes;
mod voters;

pub use voters::{MEMBERS_MAX, MemberIncarnation, Membership, Reconfiguration, VoterStatus};

use crate::disk::WriteId;
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Member, Slot};

/// What this replica knows of the membership.
#[derive(Debug)]
pub struct Members {
    /// The cluster file, in the order of the ids.
    configured: Vec<Member>,
    /// Never behind the log, and perhaps ahead of it. Before joining it lists the cluster file.
    latest: Membership,
    has_joined: bool,
    /// The write that holds this replica's incarnation and cluster.
    identity_write: WriteId,
    /// The write that holds `latest`.
    latest_write: WriteId,
}

impl Members {
    pub fn new(mut configured: Vec<Member>) -> Members {
        configured.sort_by_key(|member| member.id);
        configured.dedup_by_key(|member| member.id);
        Members {
            configured,
            latest: Membership::default(),
            has_joined: false,
            identity_write: WriteId(0),
            latest_write: WriteId(0),
        }
    }

    pub fn configured(&self) -> &[Member] {
        &self.configured
    }

    pub fn latest(&self) -> &Membership {
        &self.latest
    }

    pub fn has_joined(&self) -> bool {
        self.has_joined
    }

    /// Whether the latest membership is the one that governs the slot after `decided`.
    pub fn is_current(&self, decided: Slot) -> bool {
        self.has_joined && self.latest.slot <= decided
    }

    /// The members. An address in the cluster file wins, so that an operator can move a replica.
    pub fn list(&self) -> impl Iterator<Item = Member> {
        self.latest.members.iter().map(|member| {
            let configured = self.configured.iter().find(|it| it.id == member.id);
            Member {
                id: member.id,
                address: configured.map_or(&member.address, |it| &it.address).clone(),
                voter: if self.has_joined {
                    member.voting.is_some()
                } else {
                    member.may_vote
                },
            }
        })
    }

    /// Takes the cluster file for the membership, until the replica joins a cluster.
    pub fn assume_configured(&mut self) {
        self.latest.members = self.configured.iter().map(VoterStatus::learner).collect();
    }

    pub fn join(&mut self, membership: Membership) {
        debug_assert!(!self.has_joined, "an incarnation joins one cluster");
        self.has_joined = true;
        self.latest = membership;
    }

    /// The membership that a change decided in `slot` brings about, unless it has no effect.
    pub fn outcome(&self, slot: Slot, change: Reconfiguration) -> Option<Membership> {
        (change.base == self.latest.slot).then_some(Membership {
            slot,
            ..change.next
        })
    }

    /// Takes over a decided membership if it is later than ours, and returns whether it was.
    pub fn adopt(&mut self, membership: Membership) -> bool {
        let is_later = membership.slot > self.latest.slot;
        if is_later {
            debug_assert!(
                membership.is_sound(),
                "a membership is checked when it is decoded"
            );
            self.latest = membership;
        }
        is_later
    }

    pub fn identity_write(&self) -> WriteId {
        self.identity_write
    }

    pub fn latest_write(&self) -> WriteId {
        self.latest_write
    }

    /// The incarnation, the cluster and the membership are durable once `write` is synced.
    pub fn note_identity_write(&mut self, write: WriteId) {
        self.identity_write = write;
        self.latest_write = write;
    }

    /// The membership is durable once `write` is synced.
    pub fn note_write(&mut self, write: WriteId) {
        self.latest_write = write;
    }
}

#[cfg(feature = "testing")]
impl Members {
    pub fn check_invariants(&self) -> Checked {
        let members = &self.latest.members;
        ensure!(members.is_sorted_by(|a, b| a.id < b.id));
        ensure!(members.iter().all(|it| it.may_vote || it.voting.is_none()));
        ensure!(self.latest.voters().next().is_some());
        Ok(())
    }
}
