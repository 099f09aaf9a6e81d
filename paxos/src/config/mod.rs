//! Cluster files, and the configuration of one replica.

mod address;
mod cluster;
mod file;
mod replica;

pub use cluster::{Cluster, ClusterError};
pub use file::{FileError, parse_toml, read_toml};
pub use replica::Config;

#[doc(hidden)]
pub use crate::net::Resolver;
pub use crate::net::TlsError;
#[cfg(feature = "tls")]
pub use crate::net::tls::{write_certificates, write_replica_certificate};
