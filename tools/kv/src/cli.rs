//! The command line.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use htr::config::FileError;
use htr::{Cluster, Config, ReplicaId};
use htr_oracle::Policy;
use tracing::level_filters::LevelFilter;

use crate::backend::Reads;
use crate::connection::Keepalive;
use crate::session::Password;
use crate::store::CLASSES;

const EXAMPLE: &str = "\
Example, with a cluster.toml that lists replicas 1, 2 and 3:
  htr-kv --cluster cluster.toml --id 1 --data data/1 --listen 127.0.0.1:6381 &
  htr-kv --cluster cluster.toml --id 2 --data data/2 --listen 127.0.0.1:6382 &
  htr-kv --cluster cluster.toml --id 3 --data data/3 --listen 127.0.0.1:6383 &
  redis-cli -p 6381 set greeting hello
  redis-cli -p 6383 get greeting";

/// One replica of a durable key-value store that speaks the Redis protocol.
#[derive(Debug, clap::Parser)]
#[command(name = "htr-kv", bin_name = "htr-kv", version, after_help = EXAMPLE)]
pub struct Arguments {
    /// The cluster file, which lists the replicas
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// Which of them this is
    #[arg(long, value_name = "N")]
    id: u64,
    /// The folder for this replica's log and snapshots; it is created if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Where Redis clients connect
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:6379", value_parser = address)]
    pub listen: SocketAddr,
    /// What picks each transaction's mode: adaptive, hybml, du, sm, fixed:CLASS+CLASS or cap:RATE
    #[arg(long, value_name = "NAME", default_value_t)]
    pub oracle: Policy,
    /// How fresh a read must be
    #[arg(long, value_name = "MODE", value_enum, ignore_case = true, default_value_t = Reads::Session)]
    pub reads: Reads,
    /// Join a running cluster as a new member
    #[arg(long)]
    join: bool,
    /// Serve Prometheus metrics over HTTP here
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub metrics: Option<SocketAddr>,
    /// Make Redis clients give the password that is the one line of this file
    #[arg(long = "password-file", value_name = "FILE", value_parser = Password::read)]
    pub password: Option<Password>,
    /// Allow --listen and --metrics beyond loopback, though neither has TLS
    #[arg(long)]
    allow_remote: bool,
    /// Refuse connections past this many
    #[arg(long, value_name = "N", default_value_t = 16_384)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=60_000))]
    pub max_clients: u32,
    /// The memory that all connections may hold in requests and unsent replies, in MiB
    #[arg(long, value_name = "MIB", default_value_t = 512)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub client_memory: u32,
    /// How soon a client whose machine no longer answers is dropped, from 4s to 1h
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = Keepalive::parse)]
    pub keepalive: Keepalive,
    /// The least level that is logged: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log: LevelFilter,
}

/// A mistake in the command line or the cluster file.
#[derive(Debug, thiserror::Error)]
pub enum UsageError {
    #[error(
        "{0} {1} is beyond loopback, and has no TLS; pass --allow-remote if that network is \
         trusted, and --password-file to make Redis clients authenticate"
    )]
    Exposed(&'static str, SocketAddr),
    #[error("--oracle names the class {0:?}; the classes are {classes}", classes = CLASSES.join(", "))]
    UnknownClass(String),
    #[error(transparent)]
    File(#[from] FileError),
}

impl Arguments {
    /// Checks all that can be checked without a socket or the data folder.
    pub fn config(&self) -> Result<Config, UsageError> {
        self.check_exposure()?;
        let mut classes = self.oracle.classes().iter();
        if let Some(class) = classes.find(|it| !CLASSES.contains(&it.as_str())) {
            return Err(UsageError::UnknownClass(class.clone()));
        }
        let (cluster, id) = (Cluster::load(&self.cluster)?, ReplicaId(self.id));
        let mistake = |cause: String| FileError::new(&self.cluster, "replica", cause);
        (cluster.check_protection()).map_err(|error| mistake(error.to_string()))?;
        if cluster.member(id).is_none() {
            return Err(mistake(format!("none has the id {} that --id gives", self.id)).into());
        }
        if self.join && !cluster.members().iter().any(|it| it.voter && it.id != id) {
            return Err(mistake("--join needs another voter to join".to_owned()).into());
        }
        Ok(Config::new(cluster, id)
            .data_dir(&self.data)
            .join(self.join))
    }

    fn check_exposure(&self) -> Result<(), UsageError> {
        for (flag, address) in [("--listen", Some(self.listen)), ("--metrics", self.metrics)] {
            if let Some(address) = address
                && !address.ip().to_canonical().is_loopback()
                && !self.allow_remote
            {
                return Err(UsageError::Exposed(flag, address));
            }
        }
        Ok(())
    }
}

/// Resolves a name once, so that the address that is checked is the one that is bound.
fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs();
    let found = found.map_err(|error| format!("{error}; write HOST:PORT, as in 127.0.0.1:6379"))?;
    let preferred = found.min_by_key(SocketAddr::is_ipv6);
    preferred.ok_or_else(|| "the name has no address".to_owned())
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    /// The verdict on these flags. The cluster file is absent, so `File` means that they passed.
    fn verdict(flags: &[&str]) -> UsageError {
        let fixed = [
            "htr-kv",
            "--cluster",
            "absent",
            "--id",
            "1",
            "--data",
            "unused",
        ];
        let arguments = Arguments::parse_from(fixed.iter().chain(flags));
        arguments.config().err().unwrap()
    }

    #[test]
    fn addresses_beyond_loopback_need_the_flag() {
        for flag in ["--listen", "--metrics"] {
            for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[::ffff:192.0.2.1]:1"] {
                let refusal = verdict(&[flag, address]);
                assert!(matches!(refusal, UsageError::Exposed(named, _) if named == flag));
                let allowed = verdict(&[flag, address, "--allow-remote"]);
                assert!(matches!(allowed, UsageError::File(_)));
            }
            for address in [
                "127.0.0.1:1",
                "127.8.9.10:1",
                "[::1]:1",
                "[::ffff:127.0.0.1]:1",
            ] {
                assert!(matches!(verdict(&[flag, address]), UsageError::File(_)));
            }
        }
    }
}
