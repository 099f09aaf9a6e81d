//! Why a replica stops, and why it refuses a request.

use std::io;
use std::sync::Arc;

use crate::types::{ClusterId, ReplicaId, Slot};

/// Why a replica stopped for good.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fatal {
    /// A write or a sync failed, and nothing that depended on it was acknowledged.
    #[error("cannot {action}: {cause}; repair the disk or free space, then restart the replica")]
    Disk {
        /// What the replica was doing.
        action: &'static str,
        /// What the system said.
        cause: Arc<io::Error>,
    },
    /// Stored or decided bytes passed their checksum and still make no sense.
    #[error("cannot decode {0}; was it written by a newer version?")]
    Undecodable(&'static str),
    /// The cluster decided to go on without this replica.
    #[error("replica {0} was removed from the cluster; add the machine again under a new id")]
    Removed(ReplicaId),
    /// The data folder was damaged, and there is no peer to recover from.
    #[error(
        "the data folder was damaged, and the cluster file lists no peer to recover from; its \
         files now end in .aside; if the cluster has other members, add them to the cluster \
         file; if not, keep this folder, and restore a backup into a new one"
    )]
    DamagedAlone,
    /// The files are sound one by one, and do not belong together.
    #[error(
        "the data folder lacks entries that its log notes as decided; keep it. If a majority of \
         the other replicas is running, start this one with a new folder, and it recovers from them"
    )]
    IncompleteLog,
    /// A peer remembers promises or decisions of this replica that its folder no longer holds.
    #[error(
        "the data folder was put back to an older copy: replica {witness} remembers later votes of \
         this replica. Keep the folder. If a majority of the other replicas is running, start this \
         one with a new folder, and it recovers from them"
    )]
    RolledBack {
        /// The peer that knows better.
        witness: ReplicaId,
    },
    /// The leader's majority has forgotten decisions that this replica holds.
    #[error(
        "this replica holds decisions past slot {after} that the majority has forgotten, so the \
         data folder of another replica was put back to an older copy. Keep this folder: it may \
         hold the only copy of acknowledged commits. To save them, remove condemned.txt from the \
         folder, start this replica with its peers out of reach, and take a backup from it. To go on with the majority's history, start it \
         with a new folder"
    )]
    Forked {
        /// The last slot that the majority knew of.
        after: Slot,
    },
    /// No peer would accept a cluster bootstrapped with this many members.
    #[error("the cluster file lists {listed} replicas, and a cluster has at most {max}")]
    TooManyMembers {
        /// How many the cluster file lists.
        listed: usize,
        /// The limit.
        max: usize,
    },
    /// A thread of the replica panicked, or the system failed it.
    #[error("{0}")]
    Runtime(String),
}

impl Fatal {
    pub(crate) fn disk(action: &'static str) -> impl FnOnce(io::Error) -> Fatal {
        move |cause| Fatal::Disk {
            action,
            cause: Arc::new(cause),
        }
    }
}

/// A frame that no correct peer of this cluster sends. Its connection should be closed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadMessage {
    /// The frame does not decode, or contradicts itself.
    #[error("malformed message: {0}")]
    Malformed(&'static str),
    /// The frame comes from a cluster that was bootstrapped separately.
    #[error("the peer belongs to cluster {theirs}, this replica to cluster {ours}")]
    ForeignCluster {
        /// This replica's cluster.
        ours: ClusterId,
        /// The peer's cluster.
        theirs: ClusterId,
    },
}

/// Why a value was not proposed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProposeError {
    /// Only the leader proposes.
    #[error("this replica does not lead; propose at the leader")]
    NotLeader {
        /// Who leads, if that is known.
        leader: Option<ReplicaId>,
    },
    /// The pipeline is full, a replica is behind, or the membership is changing.
    #[error("the leader has no room at present; try again")]
    Busy,
    /// The value is past `Settings::message_bytes_max`.
    #[error("a value of {len_bytes} bytes is past the limit of {max_bytes}")]
    TooLarge {
        /// The value's size.
        len_bytes: usize,
        /// The limit.
        max_bytes: usize,
    },
}

/// Why a change of membership or leadership was refused. Nothing has changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChangeRefusal {
    /// Only the leader makes changes.
    #[error("this replica does not lead; ask the leader")]
    NotLeader {
        /// Who leads, if that is known.
        leader: Option<ReplicaId>,
    },
    /// Another change or a take-over is under way.
    #[error("another change is under way; try again")]
    Busy,
    /// The id belongs to a member, or once did.
    #[error("id {0} is or was in use; choose a new one")]
    IdInUse(ReplicaId),
    /// The address belongs to this member.
    #[error("the address is in use by replica {0}")]
    AddressInUse(ReplicaId),
    /// The address is empty or longer than any host name and port.
    #[error("the address is empty or too long")]
    BadAddress,
    /// There is no such member.
    #[error("replica {0} is not a member")]
    NotMember(ReplicaId),
    /// The replica is a learner, is recovering, or does not answer.
    #[error("replica {0} is not a reachable voter, so it cannot lead")]
    CannotLead(ReplicaId),
    /// No other voter answers and has room.
    #[error("no other voter is ready to lead")]
    NoSuccessor,
    /// Too few of the voters that would remain are reachable.
    #[error("only {reachable} of the {voters} remaining voters answer, which is no majority")]
    WouldLoseQuorum {
        /// Remaining voters that answer.
        reachable: usize,
        /// Voters after the change.
        voters: usize,
    },
    /// The cluster has as many members as it can have.
    #[error("a cluster has at most {0} members")]
    TooManyMembers(usize),
}
