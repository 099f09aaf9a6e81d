//! Routes the driver's calls to the parts, and orders their work within a flush and within a tick.

use std::io;

use bytes::Bytes;

use super::Paxos;
use super::roles::RoleState;
use crate::disk::{DiskDone, DiskOp, Outcome};
use crate::error::{BadMessage, ChangeRefusal};
use crate::problem::Problem;
use crate::protocol::catch_up::is_backlog_full;
use crate::protocol::event::Event;
use crate::protocol::interface::{Change, Protocol, Transmit};
use crate::protocol::membership::MemberIncarnation;
use crate::protocol::message::{self, Message};
use crate::storage::SnapshotInfo;
use crate::types::{ClusterId, Conditions, Member, ReplicaId, Slot, Status, Time};

impl Paxos {
    fn flush_parts(&mut self) {
        self.flush_election();
        self.acceptor.count_synced(&self.cx);
        self.commit();
        self.decide_early();
        self.propose_own();
        self.flush_reads();
        self.trim();
        if let RoleState::Leader(leader) = &mut self.role {
            let vote = self.acceptor.durable();
            leader.announce_vote(&self.cx, self.members.latest(), &self.peers, vote);
            leader.replicate(&mut self.cx, &self.log, &self.peers);
            leader.flush_transfer(&mut self.cx, self.log.decided());
        }

        let (is_full, decided) = (self.is_full(), self.log.decided());
        let source = match self.is_in_step() {
            true => None,
            false => (self.fetcher).choose_source(&self.cx, &self.peers, self.route(), decided),
        };
        let (cx, log) = (&mut self.cx, &self.log);
        self.fetcher.flush(cx, log, source, is_full);
        self.server
            .flush(cx, log, &mut self.snapshots, &mut self.retention);

        if self.retention.note_full(cx, is_full) {
            self.acceptor.request_ack();
        }
        self.acceptor
            .flush(cx, log, self.delivery.taken(log), is_full);
        self.watch_space();
        if self.peers.take_gossip_due() {
            Vec::from_iter(self.peers.ids())
                .into_iter()
                .for_each(|id| self.send_gossip(id));
        }
    }

    fn flush_reads(&mut self) {
        if self.delivery.needs_index() {
            let (origin, route) = (self.cx.id(), self.route());
            match self.delivery.ask_for_index(&mut self.cx, route) {
                Some((route, token)) if route.via == origin => self.on_read(origin, origin, token),
                Some((route, token)) => self
                    .cx
                    .outbox
                    .send(route.via, &Message::Read { origin, token }),
                None => {}
            }
        }
        let index = self.log.decided();
        if let RoleState::Leader(leader) = &mut self.role
            && let Some(token) = leader.answer_reads(&mut self.cx, self.members.latest(), index)
        {
            self.delivery.on_read_index(&mut self.cx, token, index);
        }
    }

    fn trim(&mut self) {
        // An application may need a first value before it can take a snapshot, and deciding one may
        // take the vote of a peer that lacks the entries so far. Those are few and small.
        if !self.delivery.has_delivered_value() {
            return;
        }
        let learned_by_all = match &self.role {
            RoleState::Leader(leader) => leader.learned_by_all(self.log.decided()),
            _ => self.acceptor.leader_report().trimmed,
        };
        // A leader with a quorum has answered, so whatever was once decided will be delivered.
        if self.delivery.knows_replay_end() {
            self.retention.keep_replay(Slot(0));
        }
        if let Some(stored) = self.snapshots.stored() {
            self.retention.note_snapshot(stored.slot);
        }
        let snapshot_bytes = self.snapshots.last_len_bytes();
        self.retention
            .trim(&mut self.cx, &mut self.log, learned_by_all, snapshot_bytes);
    }

    fn tick_parts(&mut self) {
        let (cx, log) = (&mut self.cx, &self.log);
        self.acceptor.tick(cx, log, &self.members);
        self.delivery.tick(is_backlog_full(cx, log));
        self.server.tick(cx);
        self.retention.tick(cx, log, &self.peers);
        self.trim();
        self.snapshots
            .tick(&mut self.cx, &self.log, self.server.uses_snapshot());
        self.tick_health();
        self.tick_role();
        self.watch_leader();

        let has_leader = self.has_leader();
        self.peers.tick(&self.cx, self.members.latest(), has_leader);
        self.server.retain_peers(&self.peers);
        self.fetcher.send_fetch(&mut self.cx, &self.log);
    }

    fn tick_health(&mut self) {
        let (cx, taken) = (&self.cx, self.delivery.taken(&self.log));
        let (known, is_full) = (self.known_decided(), self.is_full());
        self.health.lag.tick(cx, known, taken);
        self.health.backlog.tick(cx, self.log.decided(), taken);
        if self.health.tick(cx, is_full) {
            self.peers.request_gossip();
        }
        self.update_conditions();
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
        self.cx.clock.set(now);
        let (envelope, message, body) = message::decode(frame)?;
        if let (Some(ours), Some(theirs)) = (self.cluster_id(), envelope.cluster)
            && ours != theirs
        {
            return Err(BadMessage::ForeignCluster { ours, theirs });
        }
        if from == self.cx.id() {
            return Err(BadMessage::Malformed("the peer has this replica's own id"));
        }
        if !self.is_active() {
            return Ok(());
        }
        let from = MemberIncarnation {
            id: from,
            incarnation: envelope.incarnation,
        };
        self.receive(from, message, body)
    }

    fn handle_connected(&mut self, now: Time, peer: ReplicaId) {
        self.cx.clock.set(now);
        if !self.peers.on_connected(peer) {
            return;
        }
        if self.is_active_member() {
            self.on_peer_appeared(peer);
        } else {
            self.peers.request_gossip();
        }
    }

    fn handle_disconnected(&mut self, now: Time, peer: ReplicaId) {
        self.cx.clock.set(now);
        self.peers.on_disconnected(peer);
        if let RoleState::Leader(leader) = &mut self.role {
            leader.on_disconnected(peer);
        } else if self.election.leader_contact().is_some()
            && self.acceptor.promised().leader == peer
        {
            self.lose_leader(0);
        }
    }

    fn handle_partial(&mut self, now: Time, peer: ReplicaId) {
        self.cx.clock.set(now);
        if !self.is_active_member() || !self.peers.hear_partial(&self.cx, peer) {
            return;
        }
        if let RoleState::Leader(leader) = &mut self.role {
            leader.hear_partial(&self.cx, peer);
        } else if self.acceptor.hear_partial(&self.cx, peer) {
            self.follow(self.acceptor.promised());
        }
    }

    fn handle_timeout(&mut self, now: Time) {
        self.cx.clock.set(now);
        if !self.cx.clock.advance() {
            return;
        }
        if self.is_active_member() {
            self.tick_parts();
        } else {
            self.peers.request_gossip();
        }
    }

    fn handle_disk(&mut self, now: Time, DiskDone(outcome): DiskDone) {
        self.cx.clock.set(now);
        match outcome {
            _ if self.delivery.is_stopped() => {}
            Outcome::Synced(id) => self.cx.journal.mark_synced(id),
            Outcome::ChunkRead(read, chunk) => {
                self.server
                    .on_chunk_read(&mut self.cx, &mut self.snapshots, read, chunk);
            }
            Outcome::ChunkWritten { len_bytes } => self.fetcher.on_chunk_written(len_bytes),
            Outcome::Received(reader) => {
                self.fetcher.on_download_ended();
                match reader {
                    Some(reader) => self.install(*reader),
                    None => {
                        tracing::warn!(id = %self.cx.id(), "a snapshot arrived damaged or found no room; fetching again")
                    }
                }
            }
            Outcome::Surveyed(folder) => self.cx.folder = folder,
            Outcome::Failed(fatal) => self.stop(fatal),
        }
    }

    fn handle_snapshot_written(&mut self, now: Time, result: io::Result<SnapshotInfo>) {
        self.cx.clock.set(now);
        self.cx.clock.request_flush();
        if let Err(fatal) = self.snapshots.on_written(&mut self.cx, result) {
            self.stop(fatal);
        }
    }

    fn request_snapshot(&mut self, forget_log: bool) {
        self.cx.clock.request_flush();
        if self.cx.journal.is_durable() {
            self.snapshots.want();
        }
        if forget_log {
            self.retention.forget_through(self.log.delivered());
        }
    }

    fn administer(&mut self, now: Time, change: Change) -> Result<(), ChangeRefusal> {
        self.cx.clock.set(now);
        self.start_change(change)
    }

    fn flush(&mut self, now: Time) {
        self.cx.clock.set(now);
        self.cx.clock.begin_flush();
        if let RoleState::Bootstrapping(bootstrap) = &self.role
            && self.is_active()
            && let Some(first) =
                bootstrap.flush(&mut self.cx, &mut self.peers, self.members.latest())
        {
            self.join(first);
            self.expect_leader_within(0);
        }
        if self.is_active_member() {
            self.flush_parts();
        }
        self.cx.journal.end_group(self.cx.clock.tick());
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.cx.outbox.pop()
    }

    fn poll_disk(&mut self) -> Option<DiskOp> {
        self.cx.journal.pop().map(DiskOp)
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.next_event()
    }

    fn poll_timeout(&self) -> Time {
        let clock = &self.cx.clock;
        match &self.role {
            _ if self.delivery.is_stopped() => clock.next_tick(),
            _ if clock.is_flush_due() => clock.now(),
            RoleState::Leader(leader) => {
                let timers = leader
                    .send_at()
                    .into_iter()
                    .chain(leader.resume_at(&self.cx));
                timers.fold(clock.next_tick(), Time::min)
            }
            _ => clock.next_tick(),
        }
    }

    fn poll_peers(&mut self) -> Option<Vec<Member>> {
        let has_changed = self.peers.take_changed();
        has_changed.then(|| {
            self.members
                .list()
                .filter(|it| it.id != self.cx.id())
                .collect()
        })
    }

    fn set_network_load(&mut self, share: f32) {
        self.cx.network_load = (share * f32::from(u8::MAX)).round() as u8;
    }

    fn network_load(&self) -> f32 {
        let load = self.cx.network_load.max(self.acceptor.leader_report().load);
        f32::from(load) / f32::from(u8::MAX)
    }

    fn is_lagging(&self, peer: ReplicaId) -> bool {
        self.server.has_request(peer)
            || matches!(&self.role, RoleState::Leader(it) if it.is_behind(&self.cx, peer))
    }

    fn set_first_queued(&mut self, slot: Option<Slot>) {
        self.delivery.set_first_queued(slot);
    }

    fn conditions(&self) -> Conditions {
        self.health.conditions
    }

    fn problems(&self) -> Vec<Problem> {
        self.report_problems()
    }

    fn cluster_id(&self) -> Option<ClusterId> {
        self.cx.outbox.cluster()
    }

    fn status(&self) -> Status {
        self.report_status()
    }
}
