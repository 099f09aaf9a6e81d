//! Routes a driver's calls to the roles.

use std::io;

use bytes::Bytes;

use super::event::Event;
use super::interface::{Change, Protocol, Transmit};
use super::leadership::Duty;
use super::marks::{Mark, Marks};
use super::membership::Life;
use super::message::{self, Accept, Message};
use super::state::Paxos;
use crate::disk::{DiskDone, DiskOp, Outcome};
use crate::error::{BadMessage, ChangeRefusal};
use crate::storage::SnapshotInfo;
use crate::types::{ClusterId, Member, ReplicaId, Role, Slot, Status, Time};

impl Paxos {
    /// How often each rare path was reached.
    #[doc(hidden)]
    pub fn marks(&self) -> Marks {
        self.marks.report()
    }

    /// How many heartbeat periods this process has been awake for.
    #[doc(hidden)]
    pub fn ticks(&self) -> u64 {
        self.tick.0
    }

    /// Nothing may be said in the name of an identity that a restart would forget.
    fn is_awake(&self) -> bool {
        !self.stopped && self.journal.is_synced(self.identity_write)
    }

    fn has_joined(&self) -> bool {
        self.is_awake() && self.founding.is_none()
    }

    fn dispatch(&mut self, from: Life, message: Message, body: Bytes) -> Result<(), BadMessage> {
        match message {
            Message::Prepare { ballot, .. }
            | Message::TakeOver { ballot, .. }
            | Message::Accept(Accept { ballot, .. })
                if (ballot.leader, ballot.incarnation) != (from.id, from.incarnation) =>
            {
                return Err(BadMessage::Malformed("it uses another replica's ballot"));
            }
            Message::Hello(_) | Message::Welcome { .. } => {}
            Message::Gossip(gossip) => self.on_gossip(from, gossip),
            Message::Canvass { nonce, decided } => self.on_canvass(from.id, nonce, decided),
            Message::Support { nonce, promised } => self.on_support(from, nonce, promised),
            Message::Prepare { ballot, after } => self.on_prepare(ballot, after),
            Message::Promise(promise) => self.on_promise(from, &promise, body)?,
            Message::Accept(accept) => self.on_accept(&accept, body),
            Message::Ack(ack) => self.on_ack(from, &ack),
            Message::Reject { promised } => self.on_reject(promised),
            Message::TakeOver { ballot, decided } => self.on_take_over(ballot, decided),
            Message::Fetch(fetch) => self.on_fetch(from.id, fetch),
            Message::Learn { request, entries } => self.on_learn(request, &entries, body)?,
            Message::Chunk(chunk) => self.on_chunk(chunk, body)?,
            Message::Answered { request } => self.on_answered(request),
            Message::Release { request } => self.on_release(from.id, request),
            Message::Forward { origin, note } => self.on_forward(from.id, origin, note, body),
            Message::Read { origin, token } => self.on_read(from.id, origin, token),
            Message::ReadIndex {
                origin,
                token,
                index,
            } => self.on_read_index(origin, token, index),
            Message::Dismiss(membership) => self.on_dismiss(from, membership),
        }
        Ok(())
    }

    fn flush_roles(&mut self) {
        self.flush_election();
        self.count_synced();
        self.commit();
        self.ask_for_index();
        self.answer_reads();
        self.trim();
        self.replicate();
        self.flush_handover();
        self.flush_catch_up();
        self.serve();

        let full = self.is_full();
        if std::mem::replace(&mut self.was_full, full) != full {
            self.acceptor.ack_due = true;
            if full {
                self.marks.hit(Mark::Throttled);
            }
        }
        self.flush_acceptor();
        self.flush_gossip();
    }

    fn role(&self) -> Role {
        let seat = self
            .membership
            .seat(self.me.id)
            .filter(|_| self.is_membership_settled());
        match seat.map(|seat| seat.holder) {
            _ if matches!(self.duty, Duty::Lead(_)) => Role::Leader,
            Some(Some(holder)) if holder == self.me.incarnation => Role::Follower,
            Some(None) => Role::Learner,
            _ => Role::Recovering,
        }
    }

    fn decided_anywhere(&self) -> Slot {
        let by_leader = self
            .acceptor
            .leader
            .map_or(Slot(0), |leader| leader.decided);
        let by_peers = self.peers.values().map(|peer| peer.gossip.decided);
        by_peers.fold(by_leader.max(self.log.decided()), Slot::max)
    }
}

impl Protocol for Paxos {
    type Event = Event;

    fn handle_message(
        &mut self,
        now: Time,
        from: ReplicaId,
        frame: Bytes,
    ) -> Result<(), BadMessage> {
        self.now = now;
        let (envelope, message, body) = message::decode(frame)?;
        if let (Some(ours), Some(theirs)) = (self.cluster_id(), envelope.cluster)
            && ours != theirs
        {
            return Err(BadMessage::ForeignCluster { ours, theirs });
        }
        if from == self.me.id {
            return Err(BadMessage::Malformed("the peer has this replica's own id"));
        }
        let from = Life {
            id: from,
            incarnation: envelope.incarnation,
        };
        match message {
            _ if !self.is_awake() => {}
            Message::Hello(hello) => self.on_hello(from, hello),
            _ if self.founding.is_some() => self.on_message_before_joining(from.id, message),
            _ => {
                self.hear(from.id);
                self.dispatch(from, message, body)?;
            }
        }
        Ok(())
    }

    fn handle_connected(&mut self, now: Time, peer: ReplicaId) {
        self.now = now;
        let Some(known) = self.peers.get_mut(&peer) else {
            return;
        };
        known.connections += 1;
        if self.has_joined() {
            self.greet(peer);
        } else {
            self.gossip_due = true;
        }
    }

    fn handle_disconnected(&mut self, now: Time, peer: ReplicaId) {
        self.now = now;
        if let Some(known) = self.peers.get_mut(&peer) {
            known.heard = None;
        }
        if let Duty::Lead(lead) = &mut self.duty {
            lead.followers
                .get_mut(&peer)
                .into_iter()
                .for_each(|progress| progress.pause());
        } else if self.election.loyal.is_some() && self.acceptor.promised.leader == peer {
            self.lose_leader(0);
        }
    }

    fn handle_partial(&mut self, now: Time, peer: ReplicaId) {
        self.now = now;
        if self.has_joined() {
            self.hear_partial(peer);
        }
    }

    fn handle_timeout(&mut self, now: Time) {
        self.now = now;
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + self.timing.period;
        self.tick = self.tick + 1;
        if !self.has_joined() {
            self.gossip_due = true;
            return;
        }
        self.tick_acceptor();
        self.tick_retention();
        self.tick_snapshot();
        self.tick_election();
        self.tick_leader();
        self.tick_gossip();
        self.send_fetch();
    }

    fn handle_disk(&mut self, now: Time, DiskDone(outcome): DiskDone) {
        self.now = now;
        match outcome {
            _ if self.stopped => {}
            Outcome::Synced(id) => self.journal.mark_synced(id),
            Outcome::ChunkRead(read, chunk) => self.on_chunk_read(read, chunk),
            Outcome::ChunkWritten { len_bytes } => self.catch_up.unwritten_bytes -= len_bytes,
            Outcome::Received(reader) => self.on_received(reader.map(|reader| *reader)),
            Outcome::Failed(fatal) => self.stop(fatal),
        }
    }

    fn handle_snapshot_written(&mut self, now: Time, result: io::Result<SnapshotInfo>) {
        self.now = now;
        self.flush_due = true;
        self.on_snapshot_written(result);
    }

    fn administer(&mut self, now: Time, change: Change) -> Result<(), ChangeRefusal> {
        self.now = now;
        self.start_change(change)
    }

    fn flush(&mut self, now: Time) {
        self.now = now;
        self.flush_due = false;
        if self.is_awake() {
            self.flush_founding();
        }
        if self.has_joined() {
            self.flush_roles();
        }
        self.journal.end_group(self.tick);
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.pop()
    }

    fn poll_disk(&mut self) -> Option<DiskOp> {
        self.journal.pop().map(DiskOp)
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.next_event()
    }

    fn poll_timeout(&self) -> Time {
        match &self.duty {
            _ if self.stopped => self.next_tick,
            _ if self.flush_due => self.now,
            Duty::Lead(lead) => lead
                .tell_at
                .map_or(self.next_tick, |at| at.min(self.next_tick)),
            _ => self.next_tick,
        }
    }

    fn poll_peers(&mut self) -> Option<Vec<Member>> {
        std::mem::take(&mut self.peers_changed).then(|| {
            self.members()
                .filter(|member| member.id != self.me.id)
                .collect()
        })
    }

    fn set_network_load(&mut self, share: f32) {
        self.network_load = (share * f32::from(u8::MAX)).round() as u8;
    }

    fn network_load(&self) -> f32 {
        let leaders = self.acceptor.leader.map_or(0, |leader| leader.load);
        f32::from(self.network_load.max(leaders)) / f32::from(u8::MAX)
    }

    fn cluster_id(&self) -> Option<ClusterId> {
        self.outbox.envelope.cluster
    }

    fn status(&self) -> Status {
        Status {
            id: self.me.id,
            role: self.role(),
            leader: self.leader(),
            cluster: self.cluster_id(),
            members: self.members().collect(),
            unreachable: self.unreachable(),
            decided: self.log.decided(),
            delivered: self.handed_over(),
            lag: self.decided_anywhere().0 - self.handed_over().0,
            leader_changes: self.election.leader_changes,
            log_bytes: (self.log.closed_bytes() + self.log.open_bytes()) as u64,
            snapshot: self.snapshot.held.map(|held| held.slot),
        }
    }
}
