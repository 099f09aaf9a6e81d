//! The process of one replica.

use std::net::TcpListener;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use htr::{Cluster, Config, Durability, Mode, Oracle, Question, Replica, ReplicaId, Settings};
use serde::{Deserialize, Serialize};

use super::ledger;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Setup {
    pub durability: Durability,
    pub keys: usize,
    /// The log between two snapshots, and the log kept for a replica that lags.
    pub log_bytes: usize,
}

struct Coin;

impl Oracle for Coin {
    fn query(&self, question: &Question) -> Mode {
        [Mode::Du, Mode::Sm][question.random as usize % 2]
    }
}

/// Runs a replica and exits, if this program was started as one.
pub fn run_if_asked() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let ["replica", id, setup] = arguments.iter().map(String::as_str).collect::<Vec<_>>()[..]
    else {
        return;
    };
    let (parent, stop) = (rustix::process::getppid(), Arc::new(AtomicBool::new(false)));
    signal_hook::flag::register(signal_hook::consts::SIGTERM, Arc::clone(&stop)).unwrap();

    let setup: Setup = toml::from_str(setup).unwrap();
    let mut settings = Settings::default();
    settings.snapshot_interval_bytes = setup.log_bytes;
    settings.retained_bytes_max = setup.log_bytes;
    let config = Config::new(
        Cluster::load("cluster.toml").unwrap(),
        ReplicaId(id.parse().unwrap()),
    );
    let mut config = config
        .durability(setup.durability)
        .data_dir(id)
        .settings(settings);
    let inherited = TcpListener::from(std::io::stdin().as_fd().try_clone_to_owned().unwrap());
    if inherited.local_addr().is_ok() {
        config = config.listener(inherited);
    }

    let replica = Replica::builder(ledger::service(setup.keys))
        .oracle(Coin)
        .start(config)
        .unwrap();
    while !stop.load(Ordering::Relaxed) && rustix::process::getppid() == parent {
        if let Some(failure) = replica.failure() {
            panic!("replica {id} stopped: {failure}");
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    replica.shutdown();
    std::process::exit(0);
}
