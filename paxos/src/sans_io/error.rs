//! Why bytes or calls are refused.

use std::io;

use crate::error::BadMessage;
use crate::types::ReplicaId;

/// Why a message or a record was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes were changed or cut, or never came from a replica.
    #[error("the checksum is wrong, so the bytes are damaged or incomplete")]
    Damaged,
    /// A later release wrote the bytes in a format that this one does not know.
    #[error("the bytes are of format {0}, which needs a later release")]
    NewerFormat(u8),
    /// The bytes come from a cluster with another name, or from one that was bootstrapped apart.
    #[error("the bytes belong to another cluster")]
    OtherCluster,
    /// The message is addressed to this other replica, or the record is from its log.
    #[error("the bytes are meant for replica {0}")]
    OtherReplica(ReplicaId),
    /// The checksum is right, but the contents make no sense here.
    #[error("the bytes are malformed: {0}")]
    Malformed(&'static str),
}

impl DecodeError {
    pub(super) fn of_message(error: BadMessage) -> DecodeError {
        match error {
            BadMessage::Malformed(why) => DecodeError::Malformed(why),
            BadMessage::ForeignCluster { .. } => DecodeError::OtherCluster,
        }
    }
}

/// Why a replica did not start. Records are counted from 0, in the order in which they were given.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The replica's own id is missing from the members.
    #[error("the members do not include replica {0} itself")]
    NotMember(ReplicaId),
    /// Two members have this id.
    #[error("the members include replica {0} twice")]
    DuplicateMember(ReplicaId),
    /// No member could create the cluster, or admit this replica to it.
    #[error("the members include no voter that could create the cluster or admit this replica")]
    NoVoter,
    /// There are more members than this limit.
    #[error("a cluster has at most {0} members")]
    TooManyMembers(usize),
    /// A record cannot be used.
    #[error("record {index} of the log is refused: {cause}")]
    BadRecord {
        /// Which record.
        index: usize,
        /// What is wrong with it.
        cause: DecodeError,
    },
    /// A record does not follow the one before it.
    #[error(
        "record {index} of the log is out of sequence: records are missing, repeated or swapped"
    )]
    OutOfSequence {
        /// Which record.
        index: usize,
    },
    /// An earlier process found that the log contradicts what its peers know, and noted this reason.
    #[error("the log must not be used again, since an earlier process stopped with: {0}")]
    Condemned(String),
    /// A replica that writes nothing would let its log fall behind its votes.
    #[error("a replica with `memory` durability must start with no records")]
    LogInMemoryMode,
    /// The system gave no random seed.
    #[error("the system has failed: {0}")]
    System(#[source] io::Error),
}

/// A write or a snapshot request was returned to another replica than the one that issued it.
///
/// A replica that has been started again counts as another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the write or the snapshot request was issued by another replica, or before a restart")]
#[non_exhaustive]
pub struct WrongReplica;
