//! The changes that a leader may propose, each derived from the latest membership.

use super::{MEMBERS_MAX, MemberIncarnation, Members, Membership, Reconfiguration, VoterStatus};
use crate::error::ChangeRefusal;
use crate::types::{Member, ReplicaId};

/// The longest host name, a colon and a port.
const ADDRESS_BYTES_MAX: usize = 253 + 6;

impl Members {
    pub fn addition(&self, member: &Member) -> Result<Reconfiguration, ChangeRefusal> {
        if self.latest.contains(member.id) || self.latest.is_removed(member.id) {
            return Err(ChangeRefusal::IdInUse(member.id));
        }
        if member.address.is_empty() || member.address.len() > ADDRESS_BYTES_MAX {
            return Err(ChangeRefusal::BadAddress);
        }
        if let Some(other) = self.list().find(|other| other.address == member.address) {
            return Err(ChangeRefusal::AddressInUse(other.id));
        }
        if self.latest.members.len() >= MEMBERS_MAX {
            return Err(ChangeRefusal::TooManyMembers(MEMBERS_MAX));
        }
        Ok(self.derive(|next| {
            next.members.push(VoterStatus::learner(member));
            next.members.sort_by_key(|member| member.id);
        }))
    }

    /// Refused unless a majority of the remaining voters answer.
    pub fn removal(
        &self,
        id: ReplicaId,
        answers: impl Fn(MemberIncarnation) -> bool,
    ) -> Result<Reconfiguration, ChangeRefusal> {
        if !self.latest.contains(id) {
            return Err(ChangeRefusal::NotMember(id));
        }
        let change = self.derive(|next| {
            next.members.retain(|member| member.id != id);
            next.removed.push(id);
        });
        if !change.next.has_quorum(&answers) {
            return Err(ChangeRefusal::WouldLoseQuorum {
                reachable: change.next.voters().filter(|it| answers(*it)).count(),
                voters: change.next.voters().count(),
            });
        }
        Ok(change)
    }

    /// Gives `who` the vote of its member, unless it has it or is to stay a learner.
    pub fn promotion(&self, who: MemberIncarnation) -> Option<Reconfiguration> {
        let voting = Some(who.incarnation);
        let mut members = self.latest.members.iter();
        let index = members.position(|it| it.id == who.id && it.may_vote && it.voting != voting)?;
        Some(self.derive(|next| next.members[index].voting = voting))
    }

    fn derive(&self, edit: impl FnOnce(&mut Membership)) -> Reconfiguration {
        let mut next = self.latest.clone();
        edit(&mut next);
        Reconfiguration {
            base: self.latest.slot,
            next,
        }
    }
}
