//! Takes each message to the parts that it concerns.

use bytes::Bytes;

use super::Paxos;
use super::roles::RoleState;
use crate::error::{BadMessage, Fatal};
use crate::protocol::context::RarePath;
use crate::protocol::delivery::Forwarded;
use crate::protocol::membership::{MemberIncarnation, Membership};
use crate::protocol::message::{self, Accept, Ack, LeaderNote, Message};
use crate::types::{Ballot, ReplicaId, Slot};

impl Paxos {
    pub(super) fn receive(
        &mut self,
        from: MemberIncarnation,
        message: Message,
        body: Bytes,
    ) -> Result<(), BadMessage> {
        let cx = &mut self.cx;
        match (&mut self.role, message) {
            (RoleState::Bootstrapping(bootstrap), message) => match message {
                Message::Hello(hello) => bootstrap.on_hello(cx, &mut self.peers, from, hello),
                Message::Gossip(_) => bootstrap.say_hello(cx, from.id),
                Message::Welcome { nonce, membership } if bootstrap.accepts_welcome(nonce) => {
                    self.join(membership);
                    self.expect_leader_within(self.cx.clock.timing().gossip_ticks);
                }
                _ => {}
            },
            (_, Message::Hello(hello)) => {
                let (nonce, membership) = (hello.nonce, self.members.latest().clone());
                cx.outbox
                    .send(from.id, &Message::Welcome { nonce, membership });
            }
            (_, message) => {
                if self.peers.hear(cx, from.id) {
                    self.on_peer_appeared(from.id);
                }
                self.dispatch(from, message, body)?;
            }
        }
        Ok(())
    }

    fn dispatch(
        &mut self,
        from: MemberIncarnation,
        message: Message,
        body: Bytes,
    ) -> Result<(), BadMessage> {
        let (membership, decided) = (self.members.latest(), self.log.decided());
        match message {
            Message::Prepare { ballot, .. }
            | Message::TakeOver { ballot, .. }
            | Message::Accept(Accept { ballot, .. })
                if (ballot.leader, ballot.incarnation) != (from.id, from.incarnation) =>
            {
                return Err(BadMessage::Malformed("it uses another replica's ballot"));
            }
            Message::Hello(_) | Message::Welcome { .. } => {}
            Message::Gossip(gossip) => {
                self.on_gossip(from, gossip);
                if let Some(vitals) = message::extension(&body) {
                    self.on_vitals(from, vitals);
                }
            }
            Message::ConfirmRemoval(membership) => self.on_confirm_removal(from, membership),

            Message::PreVote { nonce, decided } => self.on_pre_vote(from.id, nonce, decided),
            Message::PreVoteGranted { nonce, promised } => {
                if let RoleState::PreCandidate(pre_candidate) = &mut self.role {
                    pre_candidate.on_granted(membership, from, nonce, promised);
                }
            }
            Message::Prepare { ballot, after } => {
                if !membership.is_removed(ballot.leader) && self.follow(ballot) {
                    self.acceptor.on_prepare(after);
                }
            }
            Message::Promise(promise) => {
                let entries = promise.unpack(body)?;
                if let RoleState::Candidate(candidate) = &mut self.role
                    && membership.is_voter(from)
                    && candidate.on_promise(&mut self.cx, from, &promise, entries, decided)
                {
                    self.peers.note_decided(from.id, promise.decided);
                }
            }
            Message::Reject { promised } => self.on_reject(promised),
            Message::TakeOver { ballot, decided } => self.on_take_over(ballot, decided),

            Message::Accept(accept) => self.on_accept(&accept, body),
            Message::Ack(ack) => self.on_ack(from, &ack),

            Message::Fetch(fetch) => {
                if membership.contains(from.id) {
                    let (cx, retention) = (&mut self.cx, &mut self.retention);
                    self.server
                        .on_fetch(cx, &self.log, &self.snapshots, retention, from.id, fetch);
                }
            }
            // At the leader the pin goes on, for the stream.
            Message::Release { request } => {
                if self.server.on_release(from.id, request) && !self.role.is_leader() {
                    self.retention.unpin(from.id);
                }
            }
            Message::Learn { request, entries } => {
                let entries = message::unpack(&entries, body)?;
                if self.takes_answer(request) {
                    self.cx.count(RarePath::Learned);
                    self.fetcher.abandon_download(&mut self.cx);
                    entries
                        .into_iter()
                        .for_each(|(slot, entry)| self.learn(slot, entry));
                }
            }
            Message::Chunk(chunk) => {
                let end = chunk.end(&body)?;
                if self.takes_answer(chunk.request) && chunk.slot > decided {
                    self.fetcher.on_chunk(&mut self.cx, chunk, body, end);
                }
            }
            Message::Answered { request } => {
                if self.takes_answer(request) {
                    self.cx.count(RarePath::FetchRepeated);
                    self.fetcher.on_empty_answer();
                }
            }

            Message::Forward { origin, .. } | Message::Read { origin, .. }
                if !self.role.is_leader() =>
            {
                self.relay(from.id, origin, &message, body);
            }
            Message::Forward { origin, note } => {
                if membership.contains(origin) {
                    self.delivery.put_forwarded(Forwarded {
                        origin,
                        via: from.id,
                        note,
                        payload: body,
                    });
                }
            }
            Message::Read { origin, token } => self.on_read(from.id, origin, token),
            Message::ReadIndex { origin, .. } if origin != self.cx.id() => {
                self.cx.outbox.send(origin, &message)
            }
            Message::ReadIndex { token, index, .. } => {
                self.delivery.on_read_index(&mut self.cx, token, index)
            }
        }
        Ok(())
    }

    /// Repeats to a peer that has just appeared whatever it would otherwise get at a tick.
    pub(super) fn on_peer_appeared(&mut self, id: ReplicaId) {
        self.send_gossip(id);
        self.ask_for_vote(id);
        if let RoleState::Leader(leader) = &mut self.role {
            leader.request_heartbeat(id);
        }
    }

    /// A removed replica may be the only one that knows of its removal, and the old quorum may
    /// need it. So it stays until a majority of the rest have confirmed the removal.
    fn on_confirm_removal(&mut self, from: MemberIncarnation, membership: Membership) {
        if !membership.is_removed(self.cx.id()) {
            return;
        }
        self.adopt(membership);
        self.peers.note_confirmed_removal(from);
        if self
            .members
            .latest()
            .has_quorum(|voter| self.peers.has_confirmed_removal(voter))
        {
            self.cx.count(RarePath::Removed);
            self.stop(Fatal::Removed(self.cx.id()));
        }
    }

    fn on_pre_vote(&mut self, from: ReplicaId, nonce: u64, decided: Slot) {
        let promised = self.acceptor.promised();
        let slow_since = self.watch.verdict(promised);
        let has_leader = match &self.role {
            RoleState::Leader(_) => true,
            RoleState::Candidate(candidate) => candidate.is_asking(),
            _ if slow_since.is_some() => false,
            _ => self.cx.clock.is_recent(self.election.leader_contact()) && from != promised.leader,
        };
        // One that is behind catches up first, so that a new leader can start at once.
        let is_behind = decided < slow_since.unwrap_or(self.log.decided());
        if has_leader || is_behind || self.members.latest().is_removed(from) {
            self.cx.count(RarePath::PreVoteRefused);
            self.send_gossip(from);
        } else {
            self.cx
                .outbox
                .send(from, &Message::PreVoteGranted { nonce, promised });
        }
    }

    /// Somebody has promised a higher ballot, perhaps to a campaign that came to nothing. A leader
    /// asks at once to go on, and the followers that still hear it agree.
    fn on_reject(&mut self, promised: Ballot) {
        match self.role {
            _ if promised <= self.acceptor.promised() => {}
            RoleState::Candidate(_) => self.promise(promised),
            RoleState::Leader(_) => {
                self.promise(promised);
                self.become_pre_candidate();
            }
            _ => {}
        }
    }

    fn on_take_over(&mut self, ballot: Ballot, decided: Slot) {
        if ballot == self.acceptor.promised()
            && matches!(self.role, RoleState::Follower | RoleState::PreCandidate(_))
        {
            self.decide_through(decided.min(self.acceptor.received()));
            self.cx.count(RarePath::TookOver);
            self.become_candidate(ballot);
        }
    }

    fn on_accept(&mut self, accept: &Accept, value: Bytes) {
        if !self.follow(accept.ballot) {
            return;
        }
        let note = accept
            .kind
            .is_none()
            .then(|| message::extension::<LeaderNote>(&value));
        let LeaderNote { vote } = note.flatten().unwrap_or_default();
        self.election.note_leader(&self.cx, accept.ballot);
        if self.acceptor.is_linked() != accept.hears {
            self.peers.request_gossip();
        }
        let is_first = self.acceptor.followed().is_none();
        let decided = self
            .acceptor
            .on_accept(&mut self.cx, &mut self.log, accept, value);
        self.acceptor.on_leader_vote(vote);
        self.decide_through(decided);
        // Behind a long batch, the answer could come too late for a new leader to keep its office.
        if is_first {
            let (taken, is_full) = (self.delivery.taken(&self.log), self.is_full());
            self.acceptor.flush(&mut self.cx, &self.log, taken, is_full);
        }
    }

    fn on_ack(&mut self, from: MemberIncarnation, ack: &Ack) {
        let RoleState::Leader(leader) = &mut self.role else {
            return;
        };
        let Some(follower) = leader.on_ack(&mut self.cx, from, ack, self.log.decided()) else {
            return;
        };
        self.retention
            .pin(&self.cx, &self.log, from.id, follower.received);
        self.commit();
        // A dead incarnation cannot know of the change that replaced it, so it cannot come back.
        if follower.has_caught_up && ack.decided >= self.members.latest().slot {
            self.promote(from);
        }
    }

    /// Whether this answers our open fetch. A leader decides by votes alone, and takes none.
    fn takes_answer(&mut self, request: u64) -> bool {
        self.fetcher.close_request(request) && !self.role.is_leader()
    }

    pub(super) fn on_read(&mut self, via: ReplicaId, origin: ReplicaId, token: u64) {
        if let RoleState::Leader(leader) = &mut self.role
            && self.members.latest().contains(origin)
        {
            leader.on_read(via, origin, token);
        }
    }

    /// Passes a message on to the leader. It makes one such hop at most, so it cannot circle.
    fn relay(&mut self, from: ReplicaId, origin: ReplicaId, message: &Message, body: Bytes) {
        if let Some(leader) = self
            .acceptor
            .followed()
            .filter(|leader| from == origin && *leader != from)
        {
            self.cx.count(RarePath::Relayed);
            self.cx.outbox.send_with(leader, message, body);
        }
    }
}
