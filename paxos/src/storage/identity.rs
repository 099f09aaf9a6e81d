//! The owner of a data folder.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::types::ReplicaId;

/// Whose data folder it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Identity {
    /// The cluster's name.
    pub cluster: String,
    /// The replica's id.
    pub replica: ReplicaId,
}

impl Identity {
    /// The identity of `replica` in the cluster called `cluster`.
    pub fn new(cluster: impl Into<String>, replica: ReplicaId) -> Self {
        let cluster = cluster.into();
        Self { cluster, replica }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cluster, replica } = self;
        write!(f, "replica {} of cluster {cluster:?}", replica.0)
    }
}
