//! Everything that one replica knows. The files named after roles say what it does with it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::event::Event;
use super::journal::Journal;
use super::leadership::Duty;
use super::log::Log;
use super::marks::Counters;
use super::membership::{Life, Membership};
use super::message::{Hello, Resume};
use super::outbox::Outbox;
use super::peer::{Forwarded, Peer, Route};
use super::record::HardState;
use super::tick::{Tick, Timing};
use crate::disk::WriteId;
use crate::error::Fatal;
use crate::settings::Settings;
use crate::storage::{SnapshotReader, Snapshots};
use crate::types::{Ballot, BarrierId, Incarnation, Member, ReplicaId, Slot, Time};

/// One replica of a Multi-Paxos log, as a pure state machine.
///
/// Drive it through [`Protocol`](super::Protocol). The leader takes values with
/// [`propose`](Paxos::propose), and every replica yields them as [`Event`]s in one order.
#[derive(Debug)]
pub struct Paxos {
    pub(super) me: Life,
    pub(super) settings: Settings,
    pub(super) timing: Timing,
    pub(super) random: fastrand::Rng,
    pub(super) now: Time,
    pub(super) tick: Tick,
    pub(super) next_tick: Time,
    /// Something has happened since the last flush that the next one acts on.
    pub(super) flush_due: bool,
    /// Whether this replica had no room for entries at the last flush.
    pub(super) was_full: bool,
    pub(super) stopped: bool,
    /// How saturated the driver's network is, in 255ths.
    pub(super) network_load: u8,

    /// The cluster file.
    pub(super) first_members: Vec<Member>,
    /// Present until the replica has joined a cluster.
    pub(super) founding: Option<Founding>,
    /// The replica is silent and deaf until its incarnation and cluster are synced.
    pub(super) identity_write: WriteId,
    /// The latest one known. It is never behind the log, and may be ahead of it.
    pub(super) membership: Membership,
    pub(super) membership_write: WriteId,
    pub(super) peers: BTreeMap<ReplicaId, Peer>,
    pub(super) peers_changed: bool,
    pub(super) gossip_due: bool,

    pub(super) log: Log,
    pub(super) acceptor: Acceptor,
    pub(super) election: Election,
    pub(super) duty: Duty,
    pub(super) catch_up: CatchUp,
    pub(super) snapshot: SnapshotState,
    pub(super) barriers: Barriers,
    pub(super) delivery: Delivery,

    pub(super) journal: Journal,
    pub(super) outbox: Outbox,
    pub(super) forwarded: Option<Forwarded>,
    pub(super) marks: Counters,
}

#[derive(Debug)]
pub(super) struct Founding {
    pub hello: Hello,
    pub seed: Option<SnapshotReader>,
    /// It has set damaged files aside, and so neither draws an attempt nor repeats one.
    pub may_only_join: bool,
    /// The first members that cannot found a cluster with us, and have been reported.
    pub at_odds: BTreeSet<ReplicaId>,
    /// At the founder: the latest word of each other first member.
    pub heard: BTreeMap<ReplicaId, (Incarnation, Hello)>,
}

#[derive(Debug, Default)]
pub(super) struct Acceptor {
    pub promised: Ballot,
    pub promise_write: WriteId,
    /// The holder of `promised` waits for our report of the slots after this one.
    pub report_after: Option<Slot>,
    /// Every slot up to here is decided, or accepted under `promised`.
    pub received: Slot,
    /// The same, and synced.
    pub durable: Slot,
    /// What `durable` becomes when each write is synced.
    pub syncing: VecDeque<(WriteId, Slot)>,
    /// Present while the holder of `promised` is heard leading.
    pub leader: Option<Following>,
    pub ack_due: bool,
    /// The journal's latest write at the last tick.
    pub tick_write: WriteId,
}

/// What the leader has said last.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Following {
    pub heard: Tick,
    pub hears_us: bool,
    pub decided: Slot,
    pub trimmed: Slot,
    pub round: u64,
    pub gap: Option<u64>,
    pub load: u8,
}

#[derive(Debug, Default)]
pub(super) struct Election {
    /// When to canvass, unless a leader is heard first.
    pub deadline: Tick,
    /// Added to the timeout, so that replicas seldom canvass together.
    pub jitter_ticks: u64,
    /// While this is recent, only the holder of the promised ballot gets our support.
    pub loyal: Option<Tick>,
    pub last_leader: Ballot,
    pub leader_changes: u64,
}

#[derive(Debug, Default)]
pub(super) struct CatchUp {
    pub source: Option<ReplicaId>,
    pub request: u64,
    /// `request` has been sent, and its answer is awaited.
    pub asking: bool,
    pub download: Option<Download>,
    pub unwritten_bytes: usize,
    /// The disk has the whole snapshot and is verifying it.
    pub installing: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Download {
    pub slot: Slot,
    pub len_bytes: u64,
    pub at: Resume,
}

#[derive(Debug)]
pub(super) struct SnapshotState {
    pub store: Snapshots,
    pub held: Option<Held>,
    /// The application is writing the snapshot of this slot.
    pub writing: Option<Slot>,
    /// A peer needs a newer one than is held.
    pub wanted: bool,
    /// After an interrupted attempt, the next one waits for the timer.
    pub not_before: Tick,
    /// Log delivered since the last one.
    pub grown_bytes: u64,
    pub last_len_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Held {
    pub slot: Slot,
    pub len_bytes: u64,
    pub edition: u64,
    pub damaged: bool,
    pub used: Tick,
}

#[derive(Debug, Default)]
pub(super) struct Barriers {
    /// The highest barrier that no request covers yet.
    pub wanted: Option<BarrierId>,
    pub asking: Option<Asking>,
    /// Each passes once its slot is delivered.
    pub indexed: VecDeque<(Slot, BarrierId)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Asking {
    pub token: u64,
    /// `None` for the request that only finds the replay horizon.
    pub barrier: Option<BarrierId>,
    pub sent: Option<(Route, Tick)>,
}

#[derive(Debug, Default)]
pub(super) struct Delivery {
    /// A restore, or the end. It goes before everything else.
    pub urgent: Option<Event>,
    /// Where the application stands while a restore waits for it.
    pub before_restore: Option<Slot>,
    /// No slot above this one was decided before this process started.
    pub horizon: Option<Slot>,
    /// For how many ticks the backlog has been full with nothing taken from it.
    pub stuck_ticks: u64,
}

impl Paxos {
    /// Writes the hard state, behind all entries so far.
    pub(super) fn persist(&mut self) -> WriteId {
        if self.journal.is_durable() {
            self.journal.set_state(&HardState {
                incarnation: self.me.incarnation,
                promised: self.acceptor.promised,
                decided: self.log.decided(),
                membership: self.founding.is_none().then(|| self.membership.clone()),
            });
        }
        self.journal.latest()
    }

    /// Stops for good.
    #[doc(hidden)]
    pub fn stop(&mut self, fatal: Fatal) {
        if !self.stopped {
            tracing::error!(id = %self.me.id, "stopping: {fatal}");
            self.stopped = true;
            self.duty = Duty::Follow;
            self.acceptor.leader = None;
            self.delivery.urgent = Some(Event::Stopped(fatal));
        }
    }

    pub(super) fn is_recent(&self, then: Option<Tick>) -> bool {
        self.timing.is_recent(then, self.tick)
    }

    pub(super) fn is_disk_hung(&self) -> bool {
        self.journal.waiting_ticks(self.tick) >= self.timing.disk_ticks
    }

    pub(super) fn is_application_stuck(&self) -> bool {
        self.delivery.stuck_ticks >= self.timing.laggard_ticks
    }

    /// Whether `membership` is the one that governs the next undecided slot.
    pub(super) fn is_membership_current(&self) -> bool {
        self.founding.is_none() && self.membership.slot <= self.log.decided()
    }
}
