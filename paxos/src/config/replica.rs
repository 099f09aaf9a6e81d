//! Everything that one replica needs in order to start.

use std::fmt;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cluster::Cluster;
use crate::net::rpc::Handler;
use crate::net::{NetworkSettings, Resolver, SystemResolver};
use crate::settings::Settings;
use crate::storage::Fs;
use crate::types::{Durability, ReplicaId};

/// The configuration of one replica. It is checked when the replica starts.
///
/// The same configuration serves for the first start, a restart, and a restart after disk loss.
#[must_use]
pub struct Config {
    pub(crate) cluster: Cluster,
    pub(crate) id: ReplicaId,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) filesystem: Option<Arc<dyn Fs>>,
    pub(crate) durability: Durability,
    pub(crate) join: bool,
    pub(crate) settings: Settings,
    pub(crate) network: NetworkSettings,
    pub(crate) listen_address: Option<String>,
    pub(crate) listener: Option<TcpListener>,
    pub(crate) resolver: Arc<dyn Resolver>,
    pub(crate) handler: Option<Arc<dyn Handler>>,
}

impl Config {
    /// Replica `id` of `cluster`. Durability is `disk`, which needs a [`data_dir`](Self::data_dir).
    pub fn new(cluster: Cluster, id: ReplicaId) -> Config {
        Config {
            cluster,
            id,
            data_dir: None,
            filesystem: None,
            durability: Durability::default(),
            join: false,
            settings: Settings::default(),
            network: NetworkSettings::default(),
            listen_address: None,
            listener: None,
            resolver: Arc::new(SystemResolver),
            handler: None,
        }
    }

    /// The folder for the log and snapshots, created if absent. `memory` durability ignores it.
    pub fn data_dir(mut self, path: impl Into<PathBuf>) -> Config {
        self.data_dir = Some(path.into());
        self
    }

    /// What decisions survive. Give all replicas the same.
    pub fn durability(mut self, durability: Durability) -> Config {
        self.durability = durability;
        self
    }

    /// Makes a replica without state wait to be added to a running cluster, and never found one.
    pub fn join(mut self, join: bool) -> Config {
        self.join = join;
        self
    }

    /// The protocol's timeouts and limits.
    pub fn settings(mut self, settings: Settings) -> Config {
        self.settings = settings;
        self
    }

    /// The timeouts and limits of connections.
    pub fn network(mut self, network: NetworkSettings) -> Config {
        self.network = network;
        self
    }

    /// Listens here, such as on `0.0.0.0:7001`, instead of on the address that others dial.
    pub fn listen_address(mut self, address: impl Into<String>) -> Config {
        self.listen_address = Some(address.into());
        self
    }

    /// Uses a socket that is already bound, so that a test can take its ports from the system.
    pub fn listener(mut self, listener: TcpListener) -> Config {
        self.listener = Some(listener);
        self
    }

    /// Replaces the system's look-up of host names.
    #[doc(hidden)]
    #[cfg(feature = "testing")]
    pub fn resolver(mut self, resolver: Arc<dyn Resolver>) -> Config {
        self.resolver = resolver;
        self
    }

    /// Serves calls from clients and administrators. Without a handler they are refused.
    #[doc(hidden)]
    pub fn handler(mut self, handler: Arc<dyn Handler>) -> Config {
        self.handler = Some(handler);
        self
    }

    /// Stands in for the data folder, so that a test can inject faults.
    #[doc(hidden)]
    #[cfg(feature = "testing")]
    pub fn filesystem(mut self, filesystem: Arc<dyn Fs>) -> Config {
        self.filesystem = Some(filesystem);
        self
    }

    /// This replica's id.
    pub fn id(&self) -> ReplicaId {
        self.id
    }

    /// This replica's cluster.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The data folder, if the replica keeps one.
    #[doc(hidden)]
    pub fn durable_dir(&self) -> Option<&Path> {
        (self.data_dir.as_deref()).filter(|_| self.durability == Durability::Disk)
    }

    /// The protocol's settings as they stand.
    #[doc(hidden)]
    pub fn current_settings(&self) -> &Settings {
        &self.settings
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("cluster", &self.cluster)
            .field("id", &self.id)
            .field("data_dir", &self.data_dir)
            .field("durability", &self.durability)
            .field("join", &self.join)
            .field("settings", &self.settings)
            .field("network", &self.network)
            .finish_non_exhaustive()
    }
}
