//! Starting: from the snapshot and the log, or from nothing by joining a cluster.

use std::io;

use super::Paxos;
use super::roles::RoleState;
use crate::disk::{Boot, Job};
use crate::error::Fatal;
use crate::protocol::bootstrap::Bootstrap;
use crate::protocol::catch_up::SnapshotKeeper;
use crate::protocol::context::{Context, RarePath};
use crate::protocol::health::Health;
use crate::protocol::log::Entry;
use crate::protocol::membership::{MEMBERS_MAX, Members, Membership};
use crate::protocol::message::{REPORT_SLOTS_MAX, Watermark};
use crate::protocol::peers::Peers;
use crate::protocol::record::{self, EntryHead, HardState};
use crate::protocol::replication::Acceptor;
use crate::settings::Settings;
use crate::storage::{Recovered, SnapshotReader};
use crate::types::{Member, ReplicaId, Slot, Time};

impl Paxos {
    /// Starts replica `id` from what [`Disk::open`](crate::disk::Disk::open) found.
    ///
    /// `members` is the cluster file. It names the first members and says where to find peers;
    /// once a cluster exists, the membership in its log decides who belongs to it.
    ///
    /// `seed` must be fresh randomness at every start: a replica that lost its state is told
    /// from its former self by nothing else.
    pub fn new(
        now: Time,
        id: ReplicaId,
        members: Vec<Member>,
        settings: Settings,
        boot: Boot,
        seed: u64,
    ) -> Paxos {
        let mut cx = Context::new(now, id, settings, boot.durability, seed);
        let mut paxos = Paxos {
            health: Health::new(&mut cx),
            cx,
            watch: Default::default(),
            role: RoleState::Follower,
            log: Default::default(),
            members: Members::new(members),
            peers: Peers::new(),
            election: Default::default(),
            acceptor: Default::default(),
            fetcher: Default::default(),
            server: Default::default(),
            snapshots: SnapshotKeeper::new(boot.snapshots),
            retention: Default::default(),
            delivery: Default::default(),
        };
        if let Err(fatal) = paxos.recover(boot.recovered, boot.snapshot, boot.was_damaged) {
            paxos.stop(fatal);
        }
        paxos
    }

    fn recover(
        &mut self,
        recovered: Recovered,
        snapshot: Option<io::Result<SnapshotReader>>,
        was_damaged: bool,
    ) -> Result<(), Fatal> {
        let (listed, max) = (self.members.configured().len(), MEMBERS_MAX);
        if listed > max {
            return Err(Fatal::TooManyMembers { listed, max });
        }
        let snapshot = snapshot
            .transpose()
            .map_err(Fatal::disk("open the snapshot"))?;
        let Some(state) = &recovered.state else {
            self.start_empty(snapshot, was_damaged)?;
            self.persist_identity();
            return Ok(());
        };
        let (state, _) = record::decode::<HardState>(state, "the log's hard state")?;
        self.cx.resume(state.incarnation);
        let Some(membership) = state.membership else {
            return self.start_empty(snapshot, was_damaged);
        };
        if !membership.is_sound() {
            return Err(Fatal::Undecodable("the log's membership"));
        }
        self.cx.count(RarePath::Restarted);
        self.cx.outbox.set_cluster(membership.cluster);
        self.members.join(membership);
        self.acceptor = Acceptor::recovered(state.promised);
        if let Some(reader) = snapshot {
            self.cx.count(RarePath::RestartedFromSnapshot);
            self.restore_own(reader)?;
        }
        let decided = self.replay(&recovered)?.max(state.decided);
        self.decide_through(decided);
        if self.log.decided() < decided {
            return Err(Fatal::IncompleteLog);
        }
        // As the leader it would fill the whole gap before such an entry.
        let far = Slot(self.log.decided().0 + REPORT_SLOTS_MAX);
        if self.log.open_after(far).next().is_some() {
            return Err(Fatal::Undecodable("the slot of an entry of the log"));
        }
        let found = Watermark {
            promised: state.promised,
            decided: self.log.decided(),
        };
        self.cx.journal.resume(found);
        self.health.note_found(found, self.log.decided_ballot());
        let last = self.log.open_after(self.log.decided()).last();
        self.retention
            .keep_replay(last.map_or(Slot(0), |(slot, _)| slot));
        self.promise(self.log.decided_ballot());
        self.peers.add_members(&self.cx, self.members.latest());
        self.expect_leader_within(2);
        Ok(())
    }

    /// Loads the entries behind the snapshot, and returns the slot up to which they are decided.
    fn replay(&mut self, recovered: &Recovered) -> Result<Slot, Fatal> {
        let mut decided = Slot(0);
        for (slot, bytes) in &recovered.records {
            let (head, value) = record::decode::<EntryHead>(bytes, "an entry of the log")?;
            decided = decided.max(head.decided);
            if *slot > self.log.decided() {
                let EntryHead { ballot, kind, .. } = head;
                self.log.put(
                    *slot,
                    Entry {
                        ballot,
                        kind,
                        value,
                    },
                );
            }
        }
        Ok(decided)
    }

    fn start_empty(
        &mut self,
        snapshot: Option<SnapshotReader>,
        was_damaged: bool,
    ) -> Result<(), Fatal> {
        let bootstrap = Bootstrap::new(
            &mut self.cx,
            self.members.configured(),
            snapshot,
            was_damaged,
        )?;
        self.become_bootstrapping(bootstrap);
        Ok(())
    }

    /// Ends the bootstrap.
    pub(super) fn join(&mut self, membership: Membership) {
        tracing::info!(id = %self.cx.id(), cluster = %membership.cluster, "joined");
        if membership.is_voter(self.cx.me()) {
            // Only a first member has a vote on joining, and nothing was decided before it.
            self.delivery.bound_replay(Slot(0));
        } else {
            self.cx.count(RarePath::JoinedWithoutVote);
        }
        self.cx.outbox.set_cluster(membership.cluster);
        self.members.join(membership);
        // Each peer counts as new when it is first heard as a member.
        self.peers = Peers::new();
        if let RoleState::Bootstrapping(bootstrap) = self.become_follower()
            && let Some(reader) = bootstrap.into_initial_snapshot()
            && let Err(fatal) = self.restore_own(reader)
        {
            return self.stop(fatal);
        }
        self.acceptor.extend_received(&self.log);
        self.persist_identity();
        self.peers.add_members(&self.cx, self.members.latest());
    }

    /// The replica neither speaks nor listens until this write is synced.
    fn persist_identity(&mut self) {
        let write = self.persist();
        self.members.note_identity_write(write);
    }

    /// Starts from the snapshot in the folder, unless it is the initial one of another cluster.
    fn restore_own(&mut self, reader: SnapshotReader) -> Result<(), Fatal> {
        let fingerprint = record::initial_fingerprint(&reader);
        if fingerprint.is_none() || fingerprint == self.members.latest().initial_snapshot {
            return self.restore(reader);
        }
        tracing::warn!(id = %self.cx.id(), "the cluster is running already; dropping the restored backup");
        self.cx
            .journal
            .push(Job::RemoveSnapshot(reader.info().slot));
        Ok(())
    }
}
