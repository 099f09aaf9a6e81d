//! The first frame in each direction: who calls whom, and whether they belong together.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::types::{ClusterId, ReplicaId};

/// So many pings fit in a timeout, which lets all but one be late.
const PINGS_PER_TIMEOUT: u32 = 4;

/// What a caller may do. With TLS it is proved by the certificate; without, it is only claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CallerKind {
    /// Uses the service.
    Client,
    /// Also changes the cluster.
    Admin,
}

/// Who dials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Party {
    /// A peer.
    Replica(ReplicaId),
    /// A client.
    Client,
    /// An administrator.
    Admin,
}

impl From<CallerKind> for Party {
    fn from(role: CallerKind) -> Party {
        match role {
            CallerKind::Client => Party::Client,
            CallerKind::Admin => Party::Admin,
        }
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Party::Replica(id) => write!(f, "replica {id}"),
            Party::Client => f.write_str("a client"),
            Party::Admin => f.write_str("an administrator"),
        }
    }
}

/// Drawn at random by each process, to tell two that claim one id from one that redials.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ProcessId(u64);

/// How often a side wants to hear from the other.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct PingInterval {
    millis: u32,
}

impl PingInterval {
    pub fn for_timeout(timeout: Duration) -> PingInterval {
        let millis = (timeout / PINGS_PER_TIMEOUT).as_millis();
        PingInterval {
            millis: u32::try_from(millis).unwrap_or(u32::MAX),
        }
    }

    pub fn duration(self) -> Duration {
        Duration::from_millis(self.millis.max(1).into())
    }
}

/// From the side that dials. A field that is `None` accepts anything.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Hello {
    pub from: Party,
    pub to: Option<ReplicaId>,
    pub name: Option<String>,
    pub cluster: Option<ClusterId>,
    pub process: ProcessId,
    pub ping: PingInterval,
}

/// From the side that accepts.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Welcome {
    pub replica: ReplicaId,
    pub name: String,
    pub cluster: Option<ClusterId>,
    pub process: ProcessId,
    pub ping: PingInterval,
    pub frame_bytes_max: usize,
}

/// Why a replica turned a connection away.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Refusal {
    /// The two sides have different cluster names.
    #[error("the replica belongs to cluster {found:?}, but the caller wants cluster {wanted:?}")]
    ClusterName {
        /// The caller's cluster.
        wanted: String,
        /// The replica's cluster.
        found: String,
    },
    /// The names agree, but the clusters were bootstrapped separately.
    #[error(
        "the replica belongs to cluster {found}, but the caller to cluster {wanted}, which was \
         founded separately under the same name"
    )]
    ClusterId {
        /// The caller's cluster.
        wanted: ClusterId,
        /// The replica's cluster.
        found: ClusterId,
    },
    /// Another replica listens at the address.
    #[error("the caller wants replica {wanted}, but replica {found} listens at this address")]
    WrongReplica {
        /// Who was dialled.
        wanted: ReplicaId,
        /// Who answered.
        found: ReplicaId,
    },
    /// A second process claims an id.
    #[error("another process is already running as replica {0}")]
    IdInUse(ReplicaId),
    /// Two peers dialled each other, and the other connection is kept.
    #[error("the two replicas are already connected")]
    AlreadyConnected,
    /// The replica has as many connections of this kind as it takes.
    #[error("the replica is at its limit of {0} connections of this kind; try again later")]
    TooManyConnections(usize),
    /// The replica has no handler for calls.
    #[error("the replica serves no calls")]
    NoService,
    /// The certificate is valid, but was issued to somebody else.
    #[error("the caller's certificate does not allow it to act as {0}")]
    NotEntitled(Party),
}

/// Who this replica is.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub id: ReplicaId,
    pub name: String,
    pub cluster: Option<ClusterId>,
    pub process: ProcessId,
}

impl Identity {
    pub fn new(id: ReplicaId, name: &str, random: u64) -> Identity {
        Identity {
            id,
            name: name.to_owned(),
            cluster: None,
            process: ProcessId(random),
        }
    }

    pub(super) fn hello(&self, to: ReplicaId, timeout: Duration) -> Hello {
        Hello {
            from: Party::Replica(self.id),
            to: Some(to),
            name: Some(self.name.clone()),
            cluster: self.cluster,
            process: self.process,
            ping: PingInterval::for_timeout(timeout),
        }
    }

    pub(super) fn welcome(&self, timeout: Duration, frame_bytes_max: usize) -> Welcome {
        Welcome {
            replica: self.id,
            name: self.name.clone(),
            cluster: self.cluster,
            process: self.process,
            ping: PingInterval::for_timeout(timeout),
            frame_bytes_max,
        }
    }

    /// Checks that the caller has reached whom it wants.
    pub(super) fn check(&self, hello: &Hello) -> Result<(), Refusal> {
        let is_peer = matches!(hello.from, Party::Replica(_));
        if (is_peer || hello.name.is_some()) && hello.name.as_ref() != Some(&self.name) {
            let wanted = hello
                .name
                .iter()
                .flat_map(|name| name.chars())
                .take(255)
                .collect();
            return Err(Refusal::ClusterName {
                wanted,
                found: self.name.clone(),
            });
        }
        if let Some((wanted, found)) = hello.cluster.zip(self.cluster)
            && wanted != found
        {
            return Err(Refusal::ClusterId { wanted, found });
        }
        if let Some(wanted) = hello.to.filter(|&wanted| wanted != self.id) {
            return Err(Refusal::WrongReplica {
                wanted,
                found: self.id,
            });
        }
        if hello.from == Party::Replica(self.id) {
            return Err(Refusal::IdInUse(self.id));
        }
        Ok(())
    }
}
