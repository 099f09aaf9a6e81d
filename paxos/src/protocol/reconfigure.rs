//! Membership entries: proposing them, and acting on those that are decided.

use super::entry::Kind;
use super::leadership::Duty;
use super::marks::Mark;
use super::membership::{Life, Membership, Reconfiguration};
use super::message::Message;
use super::record::encode_into;
use super::state::Paxos;
use crate::error::Fatal;
use crate::types::ReplicaId;

impl Paxos {
    /// Whether this replica leads, has finished taking over, and is changing nothing yet.
    pub(super) fn may_change(&self) -> bool {
        matches!(&self.duty, Duty::Lead(lead)
            if !lead.changing && lead.handover.is_none() && lead.inherited <= self.log.decided())
    }

    pub(super) fn propose_change(&mut self, next: Membership) {
        let mut value = Vec::new();
        encode_into(
            &Reconfiguration {
                base: self.membership.slot,
                next,
            },
            &mut value,
        );
        self.append(Kind::Membership, value.into());
    }

    /// Lets a life that has caught up take its seat, from an earlier life or from nobody.
    pub(super) fn give_vote(&mut self, life: Life) {
        let holder = Some(life.incarnation);
        let mut seats = self.membership.seats.iter();
        let index = seats.position(|it| it.id == life.id && it.may_vote && it.holder != holder);
        let Some(index) = index.filter(|_| self.may_change()) else {
            return;
        };
        let mut next = self.membership.clone();
        let before = std::mem::replace(&mut next.seats[index].holder, holder);
        self.marks
            .hit(before.map_or(Mark::LearnerPromoted, |_| Mark::IncarnationSwapped));
        self.propose_change(next);
    }

    /// The membership entry in the slot just decided takes effect.
    pub(super) fn apply_change(&mut self, value: &[u8]) {
        let slot = self.log.decided();
        let Some(change) = Reconfiguration::decode(value) else {
            return self.stop(Fatal::Undecodable("a membership entry"));
        };
        if slot > self.membership.slot && change.base == self.membership.slot {
            self.adopt(Membership {
                slot,
                ..change.next
            });
        }
        self.membership_write = self.persist();
    }

    /// Takes over a decided membership, if it is later than ours.
    pub(super) fn adopt(&mut self, membership: Membership) {
        if membership.slot <= self.membership.slot {
            return;
        }
        tracing::info!(id = %self.me.id, slot = %membership.slot, "membership changed");
        self.membership = membership;
        self.refresh_peers();
        // A leader that has decided the change itself goes on. Others have asked the wrong quorum.
        let goes_on = matches!(self.duty, Duty::Lead(_)) && self.is_membership_current();
        if !goes_on && !matches!(self.duty, Duty::Follow) {
            self.step_down();
            self.expect_leader_within(0);
        }
    }

    /// Whether the membership and the log before it would survive a restart of this replica.
    pub(super) fn is_membership_settled(&self) -> bool {
        self.is_membership_current() && self.journal.is_synced(self.membership_write)
    }

    pub(super) fn dismiss_if_retired(&mut self, id: ReplicaId) {
        if self.membership.is_retired(id) && self.is_membership_settled() {
            self.outbox
                .send(id, &Message::Dismiss(self.membership.clone()));
        }
    }

    /// A removed replica may be the only one that knows of its removal, and the old quorum may
    /// need it. So it stays until a majority of the rest have dismissed it.
    pub(super) fn on_dismiss(&mut self, from: Life, membership: Membership) {
        if !membership.is_retired(self.me.id) {
            return;
        }
        self.adopt(membership);
        if let Some(peer) = self.peers.get_mut(&from.id) {
            peer.dismissed_us = Some(from.incarnation);
        }
        let dismissed = |voter: Life| {
            self.peers
                .get(&voter.id)
                .is_some_and(|it| it.dismissed_us == Some(voter.incarnation))
        };
        if self.membership.has_quorum(dismissed) {
            self.marks.hit(Mark::Dismissed);
            self.stop(Fatal::Removed(self.me.id));
        }
    }
}
