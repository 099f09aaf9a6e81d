//! The cluster file: who the first members are, and how their traffic is protected.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::address::Address;
use super::file::{FileError, read_toml};
use crate::protocol::MEMBERS_MAX;
use crate::types::{Member, ReplicaId};

const NAME_BYTES_MAX: usize = 255;

/// A description of a cluster that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClusterError {
    /// The name is empty, too long or unprintable.
    #[error("a cluster's name has 1 to {NAME_BYTES_MAX} bytes and no control characters")]
    BadName,
    /// Nobody could decide anything.
    #[error("a cluster needs at least one replica that is not a learner")]
    NoVoter,
    /// There are more replicas than the protocol takes.
    #[error("a cluster has at most {MEMBERS_MAX} replicas, not {0}")]
    TooManyMembers(usize),
    /// Two replicas share an id.
    #[error("duplicate id {0}; give each replica its own")]
    DuplicateId(ReplicaId),
    /// This replica has the address of an earlier one.
    #[error("duplicate address {address:?}: replicas {first} and {id} both have it")]
    DuplicateAddress {
        /// The later of the two.
        id: ReplicaId,
        /// The earlier of the two.
        first: ReplicaId,
        /// The later one's spelling.
        address: String,
    },
    /// An address is not a host and a port.
    #[error("replica {id} has the address {address:?}, but {cause}")]
    BadAddress {
        /// Whose address it is.
        id: ReplicaId,
        /// The address.
        address: String,
        /// What is wrong with it.
        cause: &'static str,
    },
    /// Unprotected traffic would leave the machine.
    #[error(
        "the address {address:?} of replica {id} is beyond loopback; add a [tls] table to the \
         cluster file, or `insecure = true` if everyone on the network is trusted"
    )]
    Unprotected {
        /// Whose address it is.
        id: ReplicaId,
        /// The address.
        address: String,
    },
}

/// A cluster's name, first members and protection.
///
/// Once a replica has state, the membership in its log outranks the one given here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    name: String,
    members: Vec<Member>,
    insecure: bool,
    tls_dir: Option<PathBuf>,
}

impl Cluster {
    /// Describes a cluster in code. It stays on loopback unless [`tls`](Self::tls) or
    /// [`insecure`](Self::insecure) is added.
    pub fn new(
        name: impl Into<String>,
        members: impl IntoIterator<Item = Member>,
    ) -> Result<Cluster, ClusterError> {
        let members = members.into_iter().collect();
        let cluster = Cluster {
            name: name.into(),
            members,
            insecure: false,
            tls_dir: None,
        };
        cluster.check_form()?;
        Ok(cluster)
    }

    /// Reads and checks a cluster file.
    pub fn load(path: impl AsRef<Path>) -> Result<Cluster, FileError> {
        let path = path.as_ref();
        let file: ClusterFile = read_toml(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let cluster = Cluster {
            name: file.name,
            members: file.replica.into_iter().map(Member::from).collect(),
            insecure: file.insecure,
            tls_dir: file.tls.map(|tls| folder.join(tls.dir)),
        };
        match cluster
            .check_form()
            .and_then(|()| cluster.check_protection())
        {
            Ok(()) => Ok(cluster),
            Err(error) => Err(FileError::new(path, cluster.key_of(&error), error)),
        }
    }

    /// Allows unprotected traffic beyond loopback. Whoever reaches a port then controls the cluster.
    #[must_use]
    pub fn insecure(mut self, insecure: bool) -> Cluster {
        self.insecure = insecure;
        self
    }

    /// Demands mutual TLS, with the certificates in `dir`. It needs the cargo feature `tls`.
    #[must_use]
    pub fn tls(mut self, dir: impl Into<PathBuf>) -> Cluster {
        self.tls_dir = Some(dir.into());
        self
    }

    /// The cluster's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The members, in the order given.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The member with this id.
    pub fn member(&self, id: ReplicaId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// The folder of certificates, if the cluster uses TLS.
    pub fn tls_dir(&self) -> Option<&Path> {
        self.tls_dir.as_deref()
    }

    /// The text of a cluster file. It fails on what TOML cannot hold, such as a path that is
    /// not Unicode.
    pub fn to_toml(&self) -> std::io::Result<String> {
        let dir = self.tls_dir.as_ref().map(std::path::absolute).transpose()?;
        let file = ClusterFile {
            name: self.name.clone(),
            insecure: self.insecure,
            tls: dir.map(|dir| TlsTable { dir }),
            replica: self.members.iter().map(ReplicaTable::from).collect(),
        };
        toml::to_string(&file).map_err(std::io::Error::other)
    }

    /// Refuses IP addresses beyond loopback unless the cluster has TLS or is declared insecure.
    pub fn check_protection(&self) -> Result<(), ClusterError> {
        self.members
            .iter()
            .try_for_each(|member| self.check_member(member))
    }

    /// Checks the address of a present or future member.
    #[doc(hidden)]
    pub fn check_member(&self, member: &Member) -> Result<(), ClusterError> {
        if address_of(member)?.is_known_beyond_loopback() && self.is_loopback_only() {
            let address = member.address.clone();
            return Err(ClusterError::Unprotected {
                id: member.id,
                address,
            });
        }
        Ok(())
    }

    pub(crate) fn is_loopback_only(&self) -> bool {
        !self.insecure && self.tls_dir.is_none()
    }

    fn check_form(&self) -> Result<(), ClusterError> {
        if !(1..=NAME_BYTES_MAX).contains(&self.name.len()) || self.name.contains(char::is_control)
        {
            return Err(ClusterError::BadName);
        }
        if !self.members.iter().any(|member| member.voter) {
            return Err(ClusterError::NoVoter);
        }
        if self.members.len() > MEMBERS_MAX {
            return Err(ClusterError::TooManyMembers(self.members.len()));
        }
        let mut owners = HashMap::new();
        for member in &self.members {
            let id = member.id;
            if owners.values().any(|&earlier| earlier == id) {
                return Err(ClusterError::DuplicateId(id));
            }
            if let Some(first) = owners.insert(address_of(member)?, id) {
                let address = member.address.clone();
                return Err(ClusterError::DuplicateAddress { id, first, address });
            }
        }
        Ok(())
    }

    fn key_of(&self, error: &ClusterError) -> String {
        let (id, field) = match error {
            ClusterError::BadName => return "name".into(),
            ClusterError::NoVoter | ClusterError::TooManyMembers(_) => return "replica".into(),
            ClusterError::DuplicateId(id) => (id, "id"),
            ClusterError::DuplicateAddress { id, .. }
            | ClusterError::BadAddress { id, .. }
            | ClusterError::Unprotected { id, .. } => (id, "address"),
        };
        let index = self
            .members
            .iter()
            .rposition(|member| member.id == *id)
            .unwrap_or_default();
        format!("replica[{index}].{field}")
    }
}

fn address_of(member: &Member) -> Result<Address, ClusterError> {
    Address::parse(&member.address).map_err(|cause| ClusterError::BadAddress {
        id: member.id,
        address: member.address.clone(),
        cause,
    })
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ClusterFile {
    name: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    insecure: bool,
    tls: Option<TlsTable>,
    #[serde(default)]
    replica: Vec<ReplicaTable>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TlsTable {
    dir: PathBuf,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ReplicaTable {
    id: ReplicaId,
    address: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    learner: bool,
}

impl From<ReplicaTable> for Member {
    fn from(table: ReplicaTable) -> Member {
        Member {
            voter: !table.learner,
            ..Member::new(table.id, table.address)
        }
    }
}

impl From<&Member> for ReplicaTable {
    fn from(member: &Member) -> ReplicaTable {
        ReplicaTable {
            id: member.id,
            address: member.address.clone(),
            learner: !member.voter,
        }
    }
}
