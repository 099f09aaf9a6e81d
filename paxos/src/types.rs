//! The vocabulary that every other module shares.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident, $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

number! {
    /// A replica's name in the cluster file.
    ReplicaId, "{}"
}

number! {
    /// A position in the log. The first entry has slot 1; slot 0 stands for "nothing yet".
    #[doc(alias = "LogIndex")]
    Slot, "{}"
}

number! {
    /// Tells a replica from its former selves. It is drawn whenever the replica starts without state.
    Incarnation, "{:016x}"
}

number! {
    /// Drawn at random when a cluster is bootstrapped. It tells apart clusters of the same name.
    ClusterId, "{:016x}"
}

number! {
    /// Names a read barrier. The caller picks rising numbers.
    #[doc(alias = "ReadIndex")]
    BarrierId, "{}"
}

impl Slot {
    /// The slot after this one.
    #[must_use]
    pub fn next(self) -> Slot {
        Slot(self.0.saturating_add(1))
    }

    /// The slot before this one, or slot 0.
    #[must_use]
    pub fn previous(self) -> Slot {
        Slot(self.0.saturating_sub(1))
    }
}

/// One attempt to lead. The incarnation keeps a replica that lost its memory from reusing one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Ballot {
    /// Rises with every election.
    pub round: u64,
    /// Who leads under this ballot.
    pub leader: ReplicaId,
    /// Which incarnation of that replica.
    pub incarnation: Incarnation,
}

impl fmt::Display for Ballot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.round, self.leader)
    }
}

/// A reading of a monotonic clock with an arbitrary origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The origin.
    pub const ZERO: Time = Time(0);
    /// Later than every reading.
    pub const NEVER: Time = Time(u64::MAX);

    /// The time so many nanoseconds after the origin.
    pub const fn from_nanos(nanos: u64) -> Time {
        Time(nanos)
    }

    /// Nanoseconds since the origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, span: Duration) -> Time {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Time(self.0.saturating_add(nanos))
    }
}

/// Zero if `earlier` is in fact later.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Time) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// What a decision survives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Durability {
    /// Promises and votes are synced first: decisions survive a power loss on all replicas.
    #[default]
    Disk,
    /// Nothing is written: decisions survive while a majority keeps running.
    Memory,
}

impl fmt::Display for Durability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Durability::Disk => "disk",
            Durability::Memory => "memory",
        })
    }
}

/// What a replica does at present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Orders new entries.
    Leader,
    /// Votes, and may become leader.
    Follower,
    /// Receives the log without voting.
    Learner,
    /// Has no say yet: it waits for the bootstrap, or catches up after it lost its state.
    #[doc(alias = "bootstrapping")]
    #[default]
    Recovering,
    /// Has failed or was shut down.
    Stopped,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Role::Leader => "leader",
            Role::Follower => "follower",
            Role::Learner => "learner",
            Role::Recovering => "recovering",
            Role::Stopped => "stopped",
        })
    }
}

/// A replica and where to reach it.
// Stored and sent by position, so a new field must be `#[serde(skip)]`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its name.
    pub id: ReplicaId,
    /// Host and port.
    pub address: String,
    /// False for a learner.
    pub voter: bool,
}

impl Member {
    /// A voting member.
    pub fn new(id: ReplicaId, address: impl Into<String>) -> Member {
        Member {
            id,
            address: address.into(),
            voter: true,
        }
    }

    /// A member that receives the log and never votes.
    pub fn learner(id: ReplicaId, address: impl Into<String>) -> Member {
        Member {
            voter: false,
            ..Member::new(id, address)
        }
    }
}

/// One replica's view of itself and its cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// This replica.
    pub id: ReplicaId,
    /// What it does at present.
    pub role: Role,
    /// Who it takes for the leader.
    pub leader: Option<ReplicaId>,
    /// The cluster's identity, once it is bootstrapped and known here.
    pub cluster: Option<ClusterId>,
    /// The members as of `decided`; before the bootstrap, those of the cluster file.
    pub members: Vec<Member>,
    /// The members that have been silent for an election timeout, or whose connection closed.
    pub unreachable: Vec<ReplicaId>,
    /// Every slot up to this one is decided and known here.
    #[doc(alias = "commit_index")]
    pub decided: Slot,
    /// Every slot up to this one has been handed to the application.
    pub delivered: Slot,
    /// Slots known to be decided somewhere and not yet taken by the application here.
    pub lag: u64,
    /// How many leaderships this process has seen begin.
    pub leader_changes: u64,
    /// Bytes of log held in memory.
    pub log_bytes: u64,
    /// The slot of the snapshot that this replica holds.
    pub snapshot: Option<Slot>,
}

impl Status {
    /// Makes it the status of a replica that has stopped.
    #[doc(hidden)]
    pub fn mark_stopped(&mut self) {
        self.role = Role::Stopped;
        self.leader.take_if(|it| *it == self.id);
    }

    /// The status of a replica that is a cluster by itself and has delivered up to `delivered`.
    #[doc(hidden)]
    pub fn alone(id: ReplicaId, delivered: Slot) -> Status {
        Status {
            id,
            role: Role::Leader,
            leader: Some(id),
            members: vec![Member::new(id, "")],
            decided: delivered,
            delivered,
            ..Status::default()
        }
    }
}

/// What the layers above adapt to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    /// The time that a value from this replica spends on the wire until it is decided here.
    pub commit_delay: Duration,
    /// No majority of the voters has room on its disks for a larger state.
    pub is_short_of_space: bool,
}
