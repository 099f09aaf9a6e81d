//! Answers the questions that involve several parts, such as who leads, and builds the status.

use super::Paxos;
use super::roles::RoleState;
use crate::protocol::catch_up::is_full;
use crate::protocol::peers::Route;
use crate::types::{Ballot, ReplicaId, Role, Slot, Status};

impl Paxos {
    /// Whether this replica leads and would take a proposal now.
    pub fn has_room(&self) -> bool {
        matches!(&self.role, RoleState::Leader(it) if it.has_room(&self.cx, &self.log))
            && !self.is_full()
    }

    /// The ballot under which this replica leads, if it does.
    pub fn leading(&self) -> Option<Ballot> {
        match &self.role {
            RoleState::Leader(leader) => Some(leader.ballot()),
            _ => None,
        }
    }

    /// Who this replica takes for the leader.
    pub fn leader(&self) -> Option<ReplicaId> {
        self.route()
            .map(|route| route.ballot.leader)
            .or(self.acceptor.followed())
    }

    /// The present way to the leader: direct, or through a peer while our own link is cut.
    #[doc(hidden)]
    pub fn route(&self) -> Option<Route> {
        if self.delivery.is_stopped() {
            None
        } else if self.has_leader() {
            Some(self.peers.direct_route(self.acceptor.promised()))
        } else {
            self.peers.relayed_route(&self.cx)
        }
    }

    /// How many heartbeat periods this process has been awake for.
    #[doc(hidden)]
    pub fn ticks(&self) -> u64 {
        self.cx.clock.tick().0
    }

    /// Nothing may be said in the name of an identity that a restart would forget.
    pub(super) fn is_active(&self) -> bool {
        !self.delivery.is_stopped() && self.cx.journal.is_synced(self.members.identity_write())
    }

    pub(super) fn is_active_member(&self) -> bool {
        self.is_active() && self.members.has_joined()
    }

    pub(super) fn is_full(&self) -> bool {
        is_full(&self.cx, &self.log)
    }

    /// Whether this replica leads, or hears a leader that hears it.
    pub(super) fn has_leader(&self) -> bool {
        self.role.is_leader() || self.acceptor.is_linked()
    }

    /// Whether this replica leads, or the leader's stream brings it all that it needs.
    pub(super) fn is_in_step(&self) -> bool {
        self.role.is_leader() || self.acceptor.is_in_step()
    }

    /// Whether the membership and the log before it would survive a restart of this replica.
    pub(super) fn is_membership_durable(&self) -> bool {
        self.members.is_current(self.log.decided())
            && self.cx.journal.is_synced(self.members.latest_write())
    }

    /// The last slot that is known to be decided, here or elsewhere.
    pub(super) fn known_decided(&self) -> Slot {
        let elsewhere = self
            .peers
            .decided()
            .max(self.acceptor.leader_report().decided);
        self.log.decided().max(elsewhere)
    }

    /// The role of a replica that has not stopped.
    pub(super) fn public_role(&self) -> Role {
        let me = self.cx.me();
        let member = self
            .members
            .latest()
            .get(me.id)
            .filter(|_| self.is_membership_durable());
        match member.map(|member| member.voting) {
            _ if self.role.is_leader() => Role::Leader,
            Some(Some(voting)) if voting == me.incarnation => Role::Follower,
            Some(None) => Role::Learner,
            _ => Role::Recovering,
        }
    }

    pub(super) fn report_status(&self) -> Status {
        let (decided, delivered) = (self.log.decided(), self.delivery.delivered(&self.log));
        let others = self.members.latest().others(self.cx.id());
        let mut status = Status {
            id: self.cx.id(),
            role: self.public_role(),
            leader: self.leader(),
            cluster: self.cx.outbox.cluster(),
            members: self.members.list().collect(),
            unreachable: others
                .filter(|id| !self.peers.is_alive(&self.cx, *id))
                .collect(),
            decided,
            delivered,
            lag: self.known_decided().0 - self.delivery.taken(&self.log).0,
            leader_changes: self.election.leader_changes(),
            log_bytes: (self.log.closed_bytes() + self.log.open_bytes()) as u64,
            snapshot: self.snapshots.stored().map(|stored| stored.slot),
        };
        if self.delivery.is_stopped() {
            status.mark_stopped();
        }
        status
    }
}
