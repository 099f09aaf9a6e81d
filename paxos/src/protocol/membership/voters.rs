//! One membership, as it is stored and sent, and the entry that changes it.

use serde::{Deserialize, Serialize};

use crate::types::{ClusterId, Incarnation, Member, ReplicaId, Slot};

pub const MEMBERS_MAX: usize = 64;

/// One incarnation of one replica: an acceptor that has never forgotten anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemberIncarnation {
    pub id: ReplicaId,
    pub incarnation: Incarnation,
}

/// A member, and whether it votes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VoterStatus {
    pub id: ReplicaId,
    pub address: String,
    /// False for a member that stays a learner.
    pub may_vote: bool,
    /// The one incarnation whose votes count. A learner has none.
    pub voting: Option<Incarnation>,
}

impl VoterStatus {
    /// Every member starts as a learner.
    pub(super) fn learner(member: &Member) -> VoterStatus {
        VoterStatus {
            id: member.id,
            address: member.address.clone(),
            may_vote: member.voter,
            voting: None,
        }
    }
}

/// Governs the slots after `slot`, up to and including the next change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub cluster: ClusterId,
    /// The fingerprint of the snapshot on which the cluster was bootstrapped, if there was one.
    pub initial_snapshot: Option<u64>,
    /// Where it was decided; 0 for the first members.
    pub slot: Slot,
    pub members: Vec<VoterStatus>,
    /// These ids are never used again.
    pub removed: Vec<ReplicaId>,
}

impl Membership {
    pub fn get(&self, id: ReplicaId) -> Option<&VoterStatus> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn contains(&self, id: ReplicaId) -> bool {
        self.get(id).is_some()
    }

    /// The ids of all members but `me`.
    pub fn others(&self, me: ReplicaId) -> impl Iterator<Item = ReplicaId> {
        self.members
            .iter()
            .map(|member| member.id)
            .filter(move |id| *id != me)
    }

    pub fn voters(&self) -> impl Iterator<Item = MemberIncarnation> + Clone {
        self.members.iter().filter_map(|member| {
            Some(MemberIncarnation {
                id: member.id,
                incarnation: member.voting?,
            })
        })
    }

    pub fn is_voter(&self, who: MemberIncarnation) -> bool {
        self.voters().any(|voter| voter == who)
    }

    pub fn is_removed(&self, id: ReplicaId) -> bool {
        self.removed.contains(&id)
    }

    pub fn majority(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn has_quorum(&self, agrees: impl Fn(MemberIncarnation) -> bool) -> bool {
        self.voters().filter(|voter| agrees(*voter)).count() >= self.majority()
    }

    /// Whether a membership from outside could have been made by a correct replica.
    pub fn is_sound(&self) -> bool {
        let unique = |id| self.members.iter().filter(|it| it.id == id).count() == 1;
        self.members.len() <= MEMBERS_MAX
            && self.voters().next().is_some()
            && self.members.iter().all(|member| unique(member.id))
    }
}

/// The value of a membership entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct Reconfiguration {
    /// The slot of the membership that it was derived from. A later leader may revive the entry
    /// after that one was replaced, and it then has no effect.
    pub base: Slot,
    pub next: Membership,
}

impl Reconfiguration {
    pub fn decode(value: &[u8]) -> Option<Reconfiguration> {
        postcard::from_bytes::<Reconfiguration>(value)
            .ok()
            .filter(|change| change.next.is_sound())
    }
}
