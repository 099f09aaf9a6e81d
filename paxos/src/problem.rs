//! What an operator should know about a replica.

use std::fmt;

use crate::types::ReplicaId;

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $name:literal,)*) => {
        /// The cause of a [`Problem`]. It is displayed as its name in JSON and in metrics.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum ProblemKind { $($(#[$doc])* $kind,)* }

        impl ProblemKind {
            /// Every kind that this version knows.
            pub const ALL: &[ProblemKind] = &[$(ProblemKind::$kind,)*];

            /// The name under which it is displayed.
            pub fn name(self) -> &'static str {
                match self { $(ProblemKind::$kind => $name,)* }
            }
        }
    };
}

kinds! {
    /// The replica has stopped.
    Stopped = "stopped",
    /// The replica does not answer an administrator or a peer.
    Unreachable = "unreachable",
    /// It belongs to no cluster yet or to another, or it has not been added.
    Membership = "membership",
    /// It has no vote, or no complete state, until it has caught up.
    Recovering = "recovering",
    /// It knows of no leader.
    NoLeader = "no_leader",
    /// It is far behind the decisions.
    Lag = "lag",
    /// Frames take long to reach it.
    SlowLink = "slow_link",
    /// Its disk takes long to sync, or hangs.
    SlowDisk = "slow_disk",
    /// Its process gets too little processor time.
    SlowProcessor = "slow_processor",
    /// Its application is slow to apply what is decided, or is stuck.
    SlowApplier = "slow_applier",
    /// Its disk has little or no room.
    LowSpace = "low_space",
    /// Its data folder, or a file in it, is gone.
    FolderLost = "folder_lost",
    /// Its certificate has expired, or will within 30 days.
    Certificate = "certificate",
    /// The system refuses it something, such as open files.
    Resources = "resources",
    /// Its state differs from another replica's.
    Divergence = "divergence",
    /// A change of program is under way, or has failed.
    Upgrade = "upgrade",
    /// Its wall clock differs from the majority's, or it cannot learn their time.
    Clock = "clock",
    /// A replica of another version has reported it.
    Other = "other",
}

impl fmt::Display for ProblemKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Something that is wrong with a replica.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// The replica that has it, which may be a peer of the one that reports it.
    pub replica: ReplicaId,
    /// The cause.
    pub kind: ProblemKind,
    /// What is wrong and what to do about it, for a person.
    pub message: String,
}

impl Problem {
    #[doc(hidden)]
    pub fn new(replica: ReplicaId, kind: ProblemKind, message: impl Into<String>) -> Problem {
        let message = message.into();
        Problem {
            replica,
            kind,
            message,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "replica {} ({}): {}",
            self.replica, self.kind, self.message
        )
    }
}
