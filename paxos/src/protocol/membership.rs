//! Who belongs to the cluster, and whose votes count.

use serde::{Deserialize, Serialize};

use crate::types::{ClusterId, Incarnation, Member, ReplicaId, Slot};

pub(crate) const MEMBERS_MAX: usize = 64;

/// One life of one replica: an acceptor that has never forgotten anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Life {
    pub id: ReplicaId,
    pub incarnation: Incarnation,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seat {
    pub id: ReplicaId,
    pub address: String,
    /// False for a member that stays a learner.
    pub may_vote: bool,
    /// The one incarnation whose votes count. A learner has none.
    pub holder: Option<Incarnation>,
}

impl Seat {
    pub fn vacant(member: &Member) -> Seat {
        Seat {
            id: member.id,
            address: member.address.clone(),
            may_vote: member.voter,
            holder: None,
        }
    }
}

/// Governs the slots after `slot`, up to and including the next change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Membership {
    pub cluster: ClusterId,
    /// The fingerprint of the cluster's first state, if it was founded on one.
    pub seed: Option<u64>,
    /// Where it was decided; 0 for the founders.
    pub slot: Slot,
    pub seats: Vec<Seat>,
    /// Removed ids, which are never used again.
    pub retired: Vec<ReplicaId>,
}

impl Membership {
    pub fn seat(&self, id: ReplicaId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.id == id)
    }

    pub fn voters(&self) -> impl Iterator<Item = Life> + Clone {
        self.seats.iter().filter_map(|seat| {
            Some(Life {
                id: seat.id,
                incarnation: seat.holder?,
            })
        })
    }

    pub fn is_voter(&self, life: Life) -> bool {
        self.voters().any(|voter| voter == life)
    }

    pub fn is_retired(&self, id: ReplicaId) -> bool {
        self.retired.contains(&id)
    }

    pub fn majority(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn has_quorum(&self, agrees: impl Fn(Life) -> bool) -> bool {
        self.voters().filter(|voter| agrees(*voter)).count() >= self.majority()
    }

    /// Whether a membership from outside could have been made by a correct replica.
    pub fn is_sound(&self) -> bool {
        let unique = |seat: &Seat| self.seats.iter().filter(|it| it.id == seat.id).count() == 1;
        self.seats.len() <= MEMBERS_MAX
            && self.voters().next().is_some()
            && self.seats.iter().all(unique)
    }
}

/// The value of a membership entry.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Reconfiguration {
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
