//! What an administrator and a replica say to each other. Only append variants.

use htr_stm_core::Clock;
use htr_tob::{ClusterId, Member, Problem, ProblemKind, ReplicaId, Role, Slot};
use serde::{Deserialize, Serialize};

use crate::format::upgrade::{Position, SkipStep};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    /// Is answered with a [`Report`], and then [`Details`] except by the first release.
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
    /// Asks for a snapshot, and is answered with the least slot that it will have.
    Snapshot,
    /// Is answered with the slot of the newest snapshot, if there is one.
    LatestSnapshot,
    /// Is answered with the catalogue in force, if the replica knows it.
    Schema,
    /// Is answered with the position and the name of a request that hangs or is held back.
    Stalled,
    /// Is answered with the request's fate.
    Skip(Position, SkipStep),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Refusal {
    /// Nothing has changed, and another replica or a later moment may do.
    NotNow(String),
    Final(String),
}

pub(crate) type Reply<'a> = Result<&'a [u8], Refusal>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) id: ReplicaId,
    pub(crate) role: Role,
    pub(crate) leader: Option<ReplicaId>,
    pub(crate) clock: Clock,
    pub(crate) decided: Slot,
    pub(crate) lag: u64,
    pub(crate) members: Vec<Member>,
    pub(crate) problem: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Details {
    pub(crate) cluster: Option<ClusterId>,
    /// Each with its replica and the name of its kind, so that a later version can add kinds.
    problems: Vec<(ReplicaId, String, String)>,
}

impl Details {
    pub(crate) fn new(cluster: Option<ClusterId>, problems: Vec<Problem>) -> Details {
        let problems = problems
            .into_iter()
            .map(|it| (it.replica, it.kind.to_string(), it.message));
        Details {
            cluster,
            problems: problems.collect(),
        }
    }

    pub(crate) fn problems(&self) -> impl Iterator<Item = Problem> {
        self.problems.iter().map(|(replica, name, message)| {
            let kind = ProblemKind::ALL.iter().find(|it| it.name() == name);
            Problem::new(
                *replica,
                kind.copied().unwrap_or(ProblemKind::Other),
                message,
            )
        })
    }
}

/// What `bytes` say if taken as a call, a reply and a report, each encoded again. For fuzzing.
#[cfg(feature = "testing")]
pub fn recode(bytes: &[u8]) -> [Option<Vec<u8>>; 3] {
    fn again<'a, T: Serialize + Deserialize<'a>>(bytes: &'a [u8]) -> Option<Vec<u8>> {
        postcard::to_stdvec(&postcard::from_bytes::<T>(bytes).ok()?).ok()
    }
    [again::<Call>, again::<Reply<'_>>, again::<Report>].map(|again| again(bytes))
}
