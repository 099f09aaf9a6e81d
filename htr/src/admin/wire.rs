//! What an administrator and a replica say to each other. Only append variants.

use htr_stm_core::Clock;
use htr_tob::{Member, ReplicaId, Role, Slot};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Call {
    /// Is answered with a [`Report`].
    Status,
    Add(Member),
    Remove(ReplicaId),
    Transfer(ReplicaId),
    /// Starts a backup on this connection, and is answered like `NextChunk`.
    Backup {
        fresh: bool,
    },
    /// Is answered with the next bytes of the backup, or with none at its end.
    NextChunk,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Refusal {
    /// Nothing has changed, and another replica or a later moment may do.
    NotNow(String),
    Final(String),
}

pub(super) type Reply<'a> = Result<&'a [u8], Refusal>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Report {
    pub(super) id: ReplicaId,
    pub(super) role: Role,
    pub(super) leader: Option<ReplicaId>,
    pub(super) clock: Clock,
    pub(super) decided: Slot,
    pub(super) lag: u64,
    pub(super) members: Vec<Member>,
    pub(super) problem: Option<String>,
}
