//! Starting: from nothing, or from the snapshot and the log.

use std::collections::BTreeMap;
use std::io;

use super::entry::Entry;
use super::journal::Journal;
use super::log::Log;
use super::marks::{Counters, Mark};
use super::membership::{Life, MEMBERS_MAX, Membership};
use super::message::{Envelope, REPORT_SLOTS_MAX};
use super::outbox::Outbox;
use super::record::{self, EntryHead, HardState};
use super::state::{Paxos, SnapshotState};
use super::tick::{Tick, Timing};
use crate::disk::{Boot, WriteId};
use crate::error::Fatal;
use crate::settings::Settings;
use crate::storage::{Recovered, SnapshotReader};
use crate::types::{Incarnation, Member, ReplicaId, Slot, Time};

impl Paxos {
    /// Starts replica `id` from what [`Disk::open`](super::Disk::open) found.
    ///
    /// `members` is the cluster file. It names the founders and says where to find peers; once
    /// a cluster exists, the membership in its log decides who belongs to it.
    ///
    /// `seed` must be fresh randomness at every start: a replica that lost its state is told
    /// from its former self by nothing else.
    pub fn new(
        now: Time,
        id: ReplicaId,
        mut members: Vec<Member>,
        settings: Settings,
        boot: Boot,
        seed: u64,
    ) -> Paxos {
        members.sort_by_key(|member| member.id);
        members.dedup_by_key(|member| member.id);
        let mut random = fastrand::Rng::with_seed(seed);
        let incarnation = Incarnation(random.u64(..));
        let timing = Timing::new(&settings);
        let mut paxos = Paxos {
            me: Life { id, incarnation },
            settings,
            timing,
            random,
            now,
            tick: Tick(0),
            next_tick: now + timing.period,
            flush_due: true,
            was_full: false,
            stopped: false,
            network_load: 0,
            first_members: members,
            founding: None,
            identity_write: WriteId(0),
            membership: Membership::default(),
            membership_write: WriteId(0),
            peers: BTreeMap::new(),
            peers_changed: true,
            gossip_due: true,
            log: Log::default(),
            acceptor: Default::default(),
            election: Default::default(),
            duty: Default::default(),
            catch_up: Default::default(),
            snapshot: SnapshotState {
                store: boot.snapshots,
                held: None,
                writing: None,
                wanted: false,
                not_before: Tick(0),
                grown_bytes: 0,
                last_len_bytes: 0,
            },
            barriers: Default::default(),
            delivery: Default::default(),
            journal: Journal::new(boot.durability),
            outbox: Outbox::new(Envelope {
                cluster: None,
                incarnation,
            }),
            forwarded: None,
            marks: Counters::new(),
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
        if self.first_members.len() > MEMBERS_MAX {
            return Err(Fatal::TooManyMembers {
                listed: self.first_members.len(),
                max: MEMBERS_MAX,
            });
        }
        let snapshot = snapshot
            .transpose()
            .map_err(Fatal::disk("open the snapshot"))?;
        let Some(state) = &recovered.state else {
            self.begin_founding(snapshot, was_damaged)?;
            self.identity_write = self.persist();
            return Ok(());
        };
        let (state, _) = record::decode::<HardState>(state, "the log's hard state")?;
        self.me.incarnation = state.incarnation;
        self.outbox.envelope.incarnation = state.incarnation;
        let Some(membership) = state.membership else {
            return self.begin_founding(snapshot, was_damaged);
        };
        if !membership.is_sound() {
            return Err(Fatal::Undecodable("the log's membership"));
        }
        self.marks.hit(Mark::Restarted);
        self.outbox.envelope.cluster = Some(membership.cluster);
        self.membership = membership;
        self.acceptor.promised = state.promised;
        if let Some(reader) = snapshot {
            self.marks.hit(Mark::RestartedFromSnapshot);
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
        self.promise(self.log.decided_ballot());
        self.refresh_peers();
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
                self.log.put(
                    *slot,
                    Entry {
                        ballot: head.ballot,
                        kind: head.kind,
                        value,
                    },
                );
            }
        }
        Ok(decided)
    }
}
