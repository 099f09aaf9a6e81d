//! Takes an entry through its stages: it is accepted, decided and delivered, and may change the
//! membership. Installing a snapshot replaces those stages for all the slots that it covers.

use super::Paxos;
use super::roles::RoleState;
use crate::disk::WriteId;
use crate::error::{ChangeRefusal, Fatal};
use crate::protocol::context::RarePath;
use crate::protocol::event::Event;
use crate::protocol::interface::Change;
use crate::protocol::log::{Entry, Kind};
use crate::protocol::membership::{MemberIncarnation, Membership, Reconfiguration};
use crate::protocol::message::SLOT_MAX;
use crate::protocol::record::{self, Origin, SnapshotHead};
use crate::protocol::replication::ChangeOrigin;
use crate::storage::SnapshotReader;
use crate::types::Slot;

impl Paxos {
    pub(super) fn persist(&mut self) -> WriteId {
        self.acceptor
            .persist(&mut self.cx, &self.log, &self.members)
    }

    fn persist_membership(&mut self) {
        let write = self.persist();
        self.members.note_write(write);
    }

    /// Accepts this leader's proposal. The next flush sends it to the others.
    pub(super) fn accept_own(&mut self, (slot, entry): (Slot, Entry)) {
        self.acceptor
            .accept(&mut self.cx, &mut self.log, slot, entry);
        self.cx.clock.request_flush();
    }

    /// At the leader, decides every slot that a majority has voted for.
    pub(super) fn commit(&mut self) {
        let RoleState::Leader(leader) = &self.role else {
            return;
        };
        let chosen = leader.chosen(&self.cx, self.members.latest(), self.acceptor.durable());
        if chosen <= self.log.decided() {
            return;
        }
        self.decide_through(chosen);
        debug_assert_eq!(
            self.log.decided(),
            chosen,
            "a leader holds what it has proposed"
        );
        let RoleState::Leader(leader) = &mut self.role else {
            return;
        };
        let Some(origin) = leader.on_decided(chosen) else {
            return;
        };
        leader.broadcast_decision(&mut self.cx, &self.log, &self.peers);
        leader.refresh_followers(&self.cx, self.members.latest());
        if !self.members.latest().is_voter(self.cx.me()) {
            self.resign();
        } else if origin == ChangeOrigin::Inherited {
            // An earlier leader may have gone on under the new membership, whose quorum we have
            // not asked. None can have gone past an entry that we were the first to propose.
            self.become_candidate(self.acceptor.promised());
        }
    }

    /// At a follower, decides the values for which its own vote and the leader's are a majority.
    pub(super) fn decide_early(&mut self) {
        let (ballot, decided) = (self.acceptor.promised(), self.log.decided());
        let voted = self
            .acceptor
            .durable()
            .min(self.acceptor.leader_report().vote);
        let has_voted = |voter: MemberIncarnation| {
            voter == self.cx.me()
                || (voter.id, voter.incarnation) == (ballot.leader, ballot.incarnation)
        };
        if voted <= decided
            || !self.members.is_current(decided)
            || !self.members.latest().has_quorum(has_voted)
        {
            return;
        }
        let open = self.log.open_after(decided);
        let values =
            open.take_while(|(slot, entry)| *slot <= voted && entry.kind != Kind::Membership);
        if let Some((last, _)) = values.last() {
            self.cx.count(RarePath::DecidedEarly);
            self.decide_through(last);
        }
    }

    /// Takes a decided entry from a peer, if it is the next one.
    pub(super) fn learn(&mut self, slot: Slot, entry: Entry) {
        if slot != self.log.decided().next() {
            return;
        }
        // We vouch for decided slots under the promised ballot. A leader below the ballot that
        // chose this one might have proposed something else, and must not count us.
        self.promise(entry.ballot);
        self.cx.journal.append(slot, &entry, slot);
        self.log.put(slot, entry);
        self.decide_through(slot);
    }

    /// The entries held up to `slot` are known to be the chosen ones.
    pub(super) fn decide_through(&mut self, slot: Slot) {
        let mut has_change = false;
        while self.log.decided() < slot
            && let Some(entry) = self.log.decide_next()
        {
            if entry.kind == Kind::Membership {
                has_change = true;
                match Reconfiguration::decode(&entry.value) {
                    Some(change) => self.apply_change(change),
                    None => self.stop(Fatal::Undecodable("a membership entry")),
                }
            }
        }
        self.acceptor.extend_received(&self.log);
        // Written any sooner, the hard state would take back later decisions that it has noted.
        if has_change {
            self.persist_membership();
        }
    }

    pub(super) fn start_change(&mut self, change: Change) -> Result<(), ChangeRefusal> {
        let RoleState::Leader(leader) = &mut self.role else {
            return Err(ChangeRefusal::NotLeader {
                leader: self.leader(),
            });
        };
        let (cx, membership, peers) = (&mut self.cx, self.members.latest(), &self.peers);
        let change = match change {
            Change::Add(member) => self.members.addition(&member)?,
            Change::Remove(id) => self.members.removal(id, |voter| {
                leader.is_responsive(cx, voter) && peers.is_alive(cx, voter.id)
            })?,
            Change::Transfer(id) if id == cx.id() => return Ok(()),
            Change::Transfer(id) => return leader.start_transfer(cx, membership, peers, id),
            Change::HandOver => {
                let successor = leader.successor(cx, membership, peers);
                let id = successor.ok_or(ChangeRefusal::NoSuccessor)?;
                return leader.start_transfer(cx, membership, peers, id);
            }
        };
        if !leader.may_change_membership(self.log.decided()) {
            return Err(ChangeRefusal::Busy);
        }
        leader.begin_change(change);
        self.propose_own();
        Ok(())
    }

    pub(super) fn propose_own(&mut self) {
        if let RoleState::Leader(leader) = &mut self.role
            && let Some(proposal) =
                leader.poll_own_proposal(&mut self.cx, self.members.latest(), self.log.decided())
        {
            self.accept_own(proposal);
        }
    }

    /// Gives the vote to a follower that has caught up, in place of any earlier incarnation.
    pub(super) fn promote(&mut self, who: MemberIncarnation) {
        if let RoleState::Leader(leader) = &mut self.role
            && leader.may_change_membership(self.log.decided())
            && let Some(change) = self.members.promotion(who)
        {
            self.cx.count(
                match self.members.latest().get(who.id).and_then(|it| it.voting) {
                    Some(_) => RarePath::IncarnationSwapped,
                    None => RarePath::LearnerPromoted,
                },
            );
            leader.begin_change(change);
            self.propose_own();
        }
    }

    /// The membership entry in the slot just decided takes effect.
    fn apply_change(&mut self, change: Reconfiguration) {
        if let Some(membership) = self.members.outcome(self.log.decided(), change) {
            self.adopt(membership);
        }
    }

    /// Takes over a decided membership, if it is later than ours.
    pub(super) fn adopt(&mut self, membership: Membership) {
        let slot = membership.slot;
        if !self.members.adopt(membership) {
            return;
        }
        tracing::info!(id = %self.cx.id(), %slot, "membership changed");
        self.peers.add_members(&self.cx, self.members.latest());
        // A leader that has decided the change itself goes on. Others have asked the wrong quorum.
        let goes_on = self.role.is_leader() && self.members.is_current(self.log.decided());
        if !goes_on && !self.role.is_follower() {
            self.step_down();
            self.expect_leader_within(0);
        }
    }

    /// A peer's snapshot has arrived and is durable.
    pub(super) fn install(&mut self, reader: SnapshotReader) {
        let slot = reader.info().slot;
        if slot <= self.log.delivered() {
            return self.snapshots.keep(&mut self.cx, reader.info());
        }
        if slot > self.log.decided() && self.role.is_leader() {
            self.step_down();
        }
        self.cx.count(RarePath::SnapshotInstalled);
        if let Err(fatal) = self.restore(reader) {
            return self.stop(fatal);
        }
        // As with a learned entry: no leader below the ballot that chose these may count us.
        self.promise(self.log.decided_ballot());
        self.acceptor.extend_received(&self.log);
        self.persist_membership();
    }

    /// Lets a snapshot stand in for the log up to its slot, and hands it to the application.
    pub(super) fn restore(&mut self, reader: SnapshotReader) -> Result<(), Fatal> {
        let (info, ours) = (reader.info().clone(), self.members.latest());
        let (head, meta) = record::decode::<SnapshotHead>(&info.meta, "a snapshot's meta data")?;
        if !head.origin.belongs_to(ours) || info.slot > SLOT_MAX {
            return Err(Fatal::Undecodable("a snapshot's origin"));
        }
        tracing::info!(id = %self.cx.id(), slot = %info.slot, "restoring a snapshot");
        self.delivery.restore(&self.log, meta, reader);
        self.log.skip_to(info.slot, head.decided_ballot);
        if let Origin::Log(membership) = head.origin {
            self.adopt(membership);
        }
        self.snapshots.on_restored(&mut self.cx, &info);
        Ok(())
    }

    pub(super) fn next_event(&mut self) -> Option<Event> {
        if self.delivery.is_interrupted() {
            return self.delivery.take_urgent();
        }
        let cx = &mut self.cx;
        loop {
            if let Some(barrier) = self.delivery.take_passed_barrier(cx, self.log.delivered()) {
                return Some(Event::Barrier(barrier));
            }
            let is_fetched = || self.server.uses_snapshot();
            if let Some(request) = self
                .snapshots
                .request(cx, &self.log, &self.members, is_fetched)
            {
                return Some(Event::TakeSnapshot(request));
            }
            let (slot, entry) = self.log.deliver_next()?;
            self.snapshots.note_delivered(entry.cost_bytes());
            if self.retention.was_full() {
                cx.clock.request_flush();
            }
            if let Some(event) = self.delivery.deliver(slot, entry) {
                return Some(event);
            }
        }
    }
}
