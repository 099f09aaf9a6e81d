//! The roles, and every change between them. Only the `become_*` functions set the role.
//!
//! ```text
//!                                timeout                   pre-votes             promises
//!   Bootstrapping --> Follower ----------> PreCandidate -------------> Candidate ----------> Leader
//! ```
//!
//! A higher ballot makes a follower of any role. A leadership transfer skips the pre-vote, and so
//! does a leader that needs the promises of new voters.

use bytes::Bytes;

use super::Paxos;
use crate::protocol::bootstrap::Bootstrap;
use crate::protocol::context::{RarePath, Tick};
use crate::protocol::election::{Candidate, PreCandidate};
use crate::protocol::log::Kind;
use crate::protocol::message::{Message, Term};
use crate::protocol::replication::Leader;
use crate::types::{Ballot, ReplicaId, Slot};

#[derive(Debug)]
pub(super) enum RoleState {
    /// The replica has no state, and belongs to no cluster yet.
    Bootstrapping(Box<Bootstrap>),
    /// Learners and recovering replicas follow too.
    Follower,
    PreCandidate(PreCandidate),
    Candidate(Candidate),
    Leader(Leader),
}

impl RoleState {
    pub fn is_follower(&self) -> bool {
        matches!(self, RoleState::Follower)
    }

    pub fn is_leader(&self) -> bool {
        matches!(self, RoleState::Leader(_))
    }
}

impl Paxos {
    pub(super) fn become_bootstrapping(&mut self, bootstrap: Bootstrap) {
        self.role = RoleState::Bootstrapping(Box::new(bootstrap));
        self.members.assume_configured();
        self.peers.add_members(&self.cx, self.members.latest());
    }

    /// Returns the role that ends.
    pub(super) fn become_follower(&mut self) -> RoleState {
        std::mem::replace(&mut self.role, RoleState::Follower)
    }

    /// Asks for pre-votes, if this replica may lead.
    pub(super) fn become_pre_candidate(&mut self) {
        if self.may_lead() {
            let promised = self.acceptor.promised();
            self.role = RoleState::PreCandidate(PreCandidate::new(&mut self.cx, promised));
            self.ask_all_for_votes();
        }
    }

    /// Begins phase 1 with a ballot above `highest` and our own promise, or else steps down.
    pub(super) fn become_candidate(&mut self, highest: Ballot) {
        let round = highest.max(self.acceptor.promised()).round.checked_add(1);
        let Some(round) = round.filter(|_| self.may_lead()) else {
            return self.step_down();
        };
        let me = self.cx.me();
        let ballot = Ballot {
            round,
            leader: me.id,
            incarnation: me.incarnation,
        };
        self.promise(ballot);
        let write = self.acceptor.promise_write();
        self.role = RoleState::Candidate(Candidate::new(&self.cx, ballot, write));
        self.cx.clock.request_flush();
    }

    /// Begins phase 2, by proposing again what phase 1 has found.
    fn become_leader(&mut self, inherited: Vec<(Kind, Bytes)>) {
        let ballot = self.acceptor.promised();
        debug_assert!(
            self.cx.journal.is_synced(self.acceptor.promise_write()),
            "a ballot is synced before it is used"
        );
        let mut leader = Leader::new(&self.cx, ballot, self.log.decided(), inherited.len());
        leader.refresh_followers(&self.cx, self.members.latest());
        // Phase 1 has not looked past a change of membership.
        if inherited
            .last()
            .is_none_or(|(kind, _)| *kind != Kind::Membership)
        {
            let after = Slot(self.log.decided().0 + inherited.len() as u64);
            self.health.note_terms(&[Term { ballot, after }]);
        }
        for (kind, value) in inherited {
            self.accept_own(leader.propose(kind, value));
        }
        self.role = RoleState::Leader(leader);
        self.cx.count(RarePath::Elected);
        self.election.note_leader(&self.cx, ballot);
        self.peers.request_gossip();
    }

    fn may_lead(&self) -> bool {
        self.members.is_current(self.log.decided())
            && self.members.latest().is_voter(self.cx.me())
            && !self.cx.is_disk_hung()
    }

    /// Becomes a follower, tells the peers so, and waits a whole timeout before it tries again.
    pub(super) fn step_down(&mut self) {
        if !self.become_follower().is_follower() {
            self.peers.request_gossip();
        }
        self.election.reset(&self.cx);
    }

    /// Stops leading at once, and names a successor if there is one.
    pub(super) fn resign(&mut self) {
        if let RoleState::Leader(leader) = &mut self.role {
            leader.broadcast_decision(&mut self.cx, &self.log, &self.peers);
            if let Some(to) = leader.successor(&self.cx, self.members.latest(), &self.peers) {
                leader.ask_to_take_over(&mut self.cx, to, self.log.decided());
            }
        }
        self.step_down();
    }

    /// Promises `ballot` and steps down, if it is higher than the present promise.
    pub(super) fn promise(&mut self, ballot: Ballot) {
        if self
            .acceptor
            .promise(&mut self.cx, &self.log, &self.members, ballot)
        {
            self.election.on_new_ballot(&mut self.cx);
            self.step_down();
        }
    }

    /// Follows the holder of `ballot`, or rejects it if a higher one has our promise.
    pub(super) fn follow(&mut self, ballot: Ballot) -> bool {
        let promised = self.acceptor.promised();
        if ballot < promised {
            self.cx.count(RarePath::BallotRejected);
            self.cx
                .outbox
                .send(ballot.leader, &Message::Reject { promised });
            return false;
        }
        self.promise(ballot);
        // A challenger goes on voting for the slow leader until it has won its pre-vote.
        if self.watch.verdict(ballot).is_none() {
            self.become_follower();
        }
        self.election.on_leader_contact(&self.cx);
        true
    }

    /// There is evidence that the leader is gone, so the timeout need not run out.
    pub(super) fn lose_leader(&mut self, ticks: u64) {
        self.acceptor.forget_leader();
        self.election.on_leader_lost();
        self.peers.request_gossip();
        self.expect_leader_within(ticks);
    }

    pub(super) fn expect_leader_within(&mut self, ticks: u64) {
        self.election
            .expire_within(&self.cx, self.members.latest(), &self.peers, ticks);
    }

    /// Sends a peer the question of the present pre-vote or phase 1.
    pub(super) fn ask_for_vote(&mut self, id: ReplicaId) {
        match &self.role {
            RoleState::PreCandidate(it) => it.ask(&mut self.cx, id, self.log.decided()),
            RoleState::Candidate(it) => it.ask(&mut self.cx, id, self.log.decided()),
            _ => {}
        }
    }

    fn ask_all_for_votes(&mut self) {
        let ids: Vec<ReplicaId> = self.peers.ids().collect();
        ids.into_iter().for_each(|id| self.ask_for_vote(id));
    }

    /// Takes every step towards leading that is possible now.
    pub(super) fn flush_election(&mut self) {
        if self.role.is_follower() && self.election.is_due(&self.cx) && !self.awaits_peers() {
            self.become_pre_candidate();
        }
        if let RoleState::PreCandidate(pre_candidate) = &self.role
            && let Some(highest) = pre_candidate.outcome(self.members.latest())
        {
            self.become_candidate(highest);
        }
        if let RoleState::Candidate(candidate) = &mut self.role {
            candidate.flush(&mut self.cx, &self.peers, self.log.decided());
            if let Some(inherited) =
                candidate.outcome(&mut self.cx, self.members.latest(), &self.log)
            {
                self.become_leader(inherited);
            }
        }
    }

    /// Whether a replica that has just started should first hear its peers, or catch up with them.
    /// Its folder may be an old copy, with which it would win a majority that has forgotten decisions.
    fn awaits_peers(&self) -> bool {
        let cx = &self.cx;
        if !cx.journal.is_durable()
            || self.election.leader_changes() > 0
            || self.health.found_decided().0 == Slot(0)
        {
            return false;
        }
        let mut others = self.members.latest().voters().filter(|it| it.id != cx.id());
        self.peers.ahead_of(cx, self.log.decided()).next().is_some()
            || cx.clock.is_recent(Tick(0)) && others.any(|it| !self.peers.serves(cx, it.id))
    }

    /// Challenges a leader that is much slower than this replica would be.
    pub(super) fn watch_leader(&mut self) {
        let (ballot, membership) = (self.acceptor.promised(), self.members.latest());
        let delay = match self.acceptor.is_in_step() && self.may_lead() {
            true => self.watch.undue_delay(
                &self.cx,
                ballot.leader,
                membership,
                &self.peers,
                &self.health,
            ),
            false => None,
        };
        let (decided, voters) = (self.log.decided(), membership.voters().count());
        self.watch
            .tick(&mut self.cx, ballot, delay, decided, voters);
        if self.role.is_follower() && self.watch.verdict(ballot).is_some() {
            self.become_pre_candidate();
        }
    }

    pub(super) fn tick_role(&mut self) {
        let (cx, membership, peers) = (&self.cx, self.members.latest(), &self.peers);
        match &mut self.role {
            RoleState::Bootstrapping(_) | RoleState::Follower => {}
            RoleState::PreCandidate(it) if it.is_stale(cx) => _ = self.become_follower(),
            RoleState::Candidate(it) if it.is_hopeless(cx, membership, peers) => {
                self.cx.count(RarePath::CampaignAbandoned);
                self.step_down();
            }
            RoleState::PreCandidate(_) | RoleState::Candidate(_) => self.ask_all_for_votes(),
            RoleState::Leader(it) if it.has_lost_quorum(cx, membership) => {
                tracing::warn!(id = %cx.id(), "no majority answers; stepping down");
                self.cx.count(RarePath::QuorumLost);
                self.step_down();
            }
            RoleState::Leader(_) if cx.is_disk_hung() => {
                tracing::warn!(id = %cx.id(), "the disk does not answer; stepping down");
                self.cx.count(RarePath::DiskHung);
                self.resign();
            }
            RoleState::Leader(it)
                if self.delivery.is_application_stuck(cx)
                    && it.successor(cx, membership, peers).is_some() =>
            {
                tracing::warn!(id = %cx.id(), "the application takes no events; stepping down");
                self.resign();
            }
            RoleState::Leader(it) => it.tick(&mut self.cx, self.log.decided()),
        }
    }
}
