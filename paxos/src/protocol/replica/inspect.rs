//! What tests and the simulator may look at, and the invariants within one replica.

use super::Paxos;
use super::roles::RoleState;
use crate::protocol::context::CoverageCounters;
use crate::protocol::log::{Kind, Log};
use crate::protocol::membership::{MemberIncarnation, Membership};
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, Slot};

/// A replica's role in the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It belongs to no cluster yet.
    Bootstrapping,
    /// It accepts and learns.
    Follower,
    /// It asks for pre-votes.
    PreCandidate,
    /// It runs phase 1.
    Candidate,
    /// It runs phase 2.
    Leader,
    /// It has stopped for good.
    Stopped,
}

/// A look at one replica, which costs next to nothing.
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    paxos: &'a Paxos,
    pub(in crate::protocol) me: MemberIncarnation,
    pub(in crate::protocol) log: &'a Log,
    /// `None` until it has joined a cluster.
    pub(in crate::protocol) membership: Option<&'a Membership>,
    pub(in crate::protocol) snapshot: Option<Slot>,
    pub(in crate::protocol) has_disk: bool,
}

impl View<'_> {
    /// Its role.
    pub fn phase(&self) -> Phase {
        match self.paxos.role {
            _ if self.paxos.delivery.is_stopped() => Phase::Stopped,
            RoleState::Bootstrapping(_) => Phase::Bootstrapping,
            RoleState::Follower => Phase::Follower,
            RoleState::PreCandidate(_) => Phase::PreCandidate,
            RoleState::Candidate(_) => Phase::Candidate,
            RoleState::Leader(_) => Phase::Leader,
        }
    }

    /// Its promise, synced or not.
    pub fn promised(&self) -> Ballot {
        self.paxos.acceptor.promised()
    }

    /// It knows every decision up to this slot.
    pub fn decided(&self) -> Slot {
        self.log.decided()
    }

    /// The entries that it has accepted and does not know to be decided.
    pub fn accepted(&self) -> impl Iterator<Item = (Slot, Ballot)> {
        let open = self.log.open_after(self.decided());
        open.map(|(slot, entry)| (slot, entry.ballot))
    }

    /// Whether one of those entries changes the membership.
    pub fn has_accepted_change(&self) -> bool {
        let mut open = self.log.open_after(self.decided());
        open.any(|(_, entry)| entry.kind == Kind::Membership)
    }

    /// The slot of its membership, once it has joined a cluster.
    pub fn membership_slot(&self) -> Option<Slot> {
        self.membership.map(|membership| membership.slot)
    }

    pub(in crate::protocol) fn counted_promises(&self) -> &[MemberIncarnation] {
        match &self.paxos.role {
            RoleState::Candidate(candidate) => candidate.counted_promises(),
            _ => &[],
        }
    }

    /// At a leader: how far it takes each follower to have voted.
    pub(in crate::protocol) fn counted_votes(
        &self,
    ) -> Option<impl Iterator<Item = (MemberIncarnation, Slot)>> {
        match &self.paxos.role {
            RoleState::Leader(leader) => Some(leader.counted_votes()),
            _ => None,
        }
    }
}

impl AsRef<Paxos> for Paxos {
    fn as_ref(&self) -> &Paxos {
        self
    }
}

impl Paxos {
    /// How often each rare path was reached.
    pub fn coverage(&self) -> CoverageCounters {
        self.cx.coverage().clone()
    }

    /// The state that the proof of Paxos speaks of.
    pub fn view(&self) -> View<'_> {
        View {
            paxos: self,
            me: self.cx.me(),
            log: &self.log,
            membership: self.members.has_joined().then(|| self.members.latest()),
            snapshot: self.snapshots.stored().map(|stored| stored.slot),
            has_disk: self.cx.journal.is_durable(),
        }
    }

    /// The invariants that can break only when the log, the promise or the membership changes.
    pub(in crate::protocol) fn check_state(&self) -> Checked {
        self.log.check_invariants()?;
        self.members.check_invariants()?;
        self.peers
            .check_invariants(&self.cx, self.members.latest())?;
        self.snapshots.check_invariants(&self.log)
    }

    /// The invariants that any step can break.
    pub(in crate::protocol) fn check_role(&self) -> Checked {
        let (cx, log, membership) = (&self.cx, &self.log, self.members.latest());
        cx.journal.check_invariants(log.decided())?;
        self.acceptor.check_invariants(log)?;
        self.fetcher.check_invariants()?;
        self.delivery.check_invariants(log)?;
        let is_bootstrapping = matches!(self.role, RoleState::Bootstrapping(_));
        ensure!(is_bootstrapping != self.members.has_joined());
        if is_bootstrapping || self.role.is_follower() {
            return Ok(());
        }
        ensure!(self.members.is_current(log.decided()) && membership.is_voter(cx.me()));
        let promised = self.acceptor.promised();
        match &self.role {
            RoleState::PreCandidate(it) => it.check_invariants(membership),
            RoleState::Candidate(it) => it.check_invariants(cx, membership, promised),
            RoleState::Leader(it) => it.check_invariants(cx, membership, log, &self.acceptor),
            RoleState::Bootstrapping(_) | RoleState::Follower => Ok(()),
        }
    }
}
