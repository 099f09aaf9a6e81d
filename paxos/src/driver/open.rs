//! Checks a configuration, and acquires what it names: certificates, the data folder, the port.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::error::StartError;
use crate::config::Config;
use crate::disk::{Boot, Disk};
use crate::net::rpc::Party;
use crate::net::tls::Credentials;
use crate::net::{Directory, FRAME_BYTES_MAX, Identity, Listener, Setup, Transport};
use crate::storage::{Fs, MemFs, OsFs};
use crate::types::{Durability, Member};

pub(super) struct Parts {
    pub members: Vec<Member>,
    pub disk: Disk,
    pub boot: Boot,
    pub transport: Transport,
    pub certificate_expiry: Option<SystemTime>,
}

/// The folder comes before the port, so that a second process is told about the folder.
pub(super) fn open(mut config: Config) -> Result<Parts, StartError> {
    config.cluster.check_protection()?;
    check_settings(&config)?;
    let members = first_members(&config)?;
    let load = |dir| Credentials::load(dir, Party::Replica(config.id));
    let tls = config.cluster.tls_dir().map(load).transpose()?;
    let certificate_expiry = tls.as_ref().and_then(Credentials::expiry);
    let (disk, boot) = Disk::open(
        filesystem(&config)?,
        config.cluster.name(),
        config.id,
        config.durability,
    )?;
    let directory = Directory {
        resolver: Arc::clone(&config.resolver),
        loopback_only: config.cluster.is_loopback_only(),
    };
    let setup = Setup {
        listener: listen(&mut config, &directory)?,
        identity: Identity::new(config.id, config.cluster.name(), random()?),
        directory,
        tls,
        handler: config.handler,
        frame_bytes_max: config.settings.frame_bytes_max(),
        settings: config.network,
    };
    let transport = Transport::new(setup).map_err(StartError::System)?;
    Ok(Parts {
        members,
        disk,
        boot,
        transport,
        certificate_expiry,
    })
}

pub(super) fn random() -> Result<u64, StartError> {
    getrandom::u64().map_err(|error| StartError::System(io::Error::other(error.to_string())))
}

fn check_settings(config: &Config) -> Result<(), StartError> {
    let require = |name, holds: bool, rule| {
        holds
            .then_some(())
            .ok_or(StartError::BadSetting { name, rule })
    };
    let (settings, network) = (&config.settings, &config.network);
    let sane = Duration::from_millis(1)..=Duration::from_secs(24 * 60 * 60);
    for (name, span) in [
        ("heartbeat", settings.heartbeat),
        ("peer_timeout", network.peer_timeout),
        ("client_timeout", network.client_timeout),
        ("handshake_timeout", network.handshake_timeout),
        ("backoff_max", network.backoff_max),
    ] {
        require(
            name,
            sane.contains(&span),
            "must be between a millisecond and a day",
        )?;
    }
    for (name, limit) in [
        ("send_bytes_max", settings.send_bytes_max),
        ("handshakes_max", network.handshakes_max),
        ("calls_max", network.calls_max),
        ("client_bytes_max", network.client_bytes_max),
        ("peer_queue_bytes_max", network.peer_queue_bytes_max),
    ] {
        require(name, limit > 0, "must not be zero")?;
    }
    let fits = settings.frame_bytes_max() <= FRAME_BYTES_MAX;
    require(
        "message_bytes_max",
        fits,
        "plus a batch, and a chunk too, must stay below 1023 MiB",
    )
}

fn first_members(config: &Config) -> Result<Vec<Member>, StartError> {
    let mut members = config.cluster.members().to_vec();
    let Some(own) = members.iter_mut().find(|member| member.id == config.id) else {
        return Err(StartError::NotMember {
            id: config.id,
            cluster: config.cluster.name().into(),
        });
    };
    // With no vote in its own list, a joining replica has no part in the bootstrap.
    own.voter &= !config.join;
    if !members.iter().any(|member| member.voter) {
        return Err(StartError::NobodyToJoin);
    }
    Ok(members)
}

fn filesystem(config: &Config) -> Result<Arc<dyn Fs>, StartError> {
    match (config.durability, &config.filesystem, &config.data_dir) {
        (Durability::Memory, ..) => Ok(Arc::new(MemFs::new())),
        (Durability::Disk, Some(filesystem), _) => Ok(Arc::clone(filesystem)),
        (Durability::Disk, None, Some(path)) => Ok(Arc::new(OsFs::new(path))),
        (Durability::Disk, None, None) => Err(StartError::NoDataDir),
    }
}

fn listen(config: &mut Config, directory: &Directory) -> Result<Listener, StartError> {
    let own = config
        .cluster
        .member(config.id)
        .map(|member| &member.address);
    let address = config
        .listen_address
        .as_ref()
        .or(own)
        .cloned()
        .unwrap_or_default();
    match config.listener.take() {
        Some(socket) => Listener::adopt(socket, directory),
        None => Listener::bind(&address, directory),
    }
    .map_err(|cause| StartError::Listen { address, cause })
}
