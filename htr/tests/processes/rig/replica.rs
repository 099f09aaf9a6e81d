//! The process of one replica.

use std::net::TcpListener;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use htr::{
    Cluster, Config, Durability, Mode, Oracle, Question, Replica, ReplicaId, Service, Settings,
};
use serde::{Deserialize, Serialize};

use super::bank::{v1, v2, v3};
use super::ledger;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Setup {
    pub durability: Durability,
    pub program: Program,
    /// The size of the ledger's table, or the number of the bank's first accounts.
    pub keys: usize,
    /// The log between two snapshots, and the log kept for a replica that lags.
    pub log_bytes: usize,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Program {
    Ledger,
    Bank1,
    Bank1InSmMode,
    Bank2,
    Bank3,
}

struct Ordered;

impl Oracle for Ordered {
    fn query(&self, _: &Question) -> Mode {
        Mode::Sm
    }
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

    match setup.program {
        Program::Ledger => run(ledger::service(setup.keys), Coin, config),
        Program::Bank1 => run(v1::with(setup.keys as u32, 0), Coin, config),
        Program::Bank1InSmMode => run(v1::service(), Ordered, config),
        Program::Bank2 => run(v2::service(), Coin, config),
        Program::Bank3 => run(v3::service(), Coin, config),
    }
}

fn run<S: Send + Sync + 'static>(service: Service<S>, oracle: impl Oracle, config: Config) -> ! {
    let (parent, stop) = (rustix::process::getppid(), Arc::new(AtomicBool::new(false)));
    signal_hook::flag::register(signal_hook::consts::SIGTERM, Arc::clone(&stop)).unwrap();
    let id = config.id();
    let replica = Replica::builder(service)
        .oracle(oracle)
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
