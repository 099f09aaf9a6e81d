//! Clusters of real processes, for tests and benchmarks. Each replica is this very program,
//! started again with the argument `replica`.

#[path = "../../it/bank.rs"]
pub mod bank;
pub mod ledger;
pub mod load;
pub mod replica;

use std::fs;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use htr::admin::Admin;
use htr::{Client, Cluster, Member, Options, ReplicaId, Role};
use rustix::process::{Pid, Signal, kill_process};

use replica::Setup;

/// Far longer than anything takes; it only keeps a broken run from hanging.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(began.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Where a replica listens.
pub enum Place {
    /// A port that the rig holds, so that no other test takes it between two lives.
    Loopback(TcpListener),
    Namespace {
        name: String,
        address: String,
    },
}

impl Place {
    fn address(&self) -> String {
        match self {
            Place::Loopback(listener) => listener.local_addr().unwrap().to_string(),
            Place::Namespace { address, .. } => address.clone(),
        }
    }
}

/// Replicas 0, 1 and 2. Dropping it kills them.
pub struct Rig {
    folder: tempfile::TempDir,
    cluster: Cluster,
    places: [Place; 3],
    children: [Option<Child>; 3],
    /// What the next process is started with.
    pub setup: Setup,
}

impl Rig {
    pub fn on_loopback(setup: Setup) -> Rig {
        let bind = |()| Place::Loopback(TcpListener::bind("127.0.0.1:0").unwrap());
        Rig::new([(); 3].map(bind), setup)
    }

    pub fn new(places: [Place; 3], setup: Setup) -> Rig {
        let members = (0..)
            .zip(&places)
            .map(|(id, it)| Member::new(ReplicaId(id), it.address()));
        let cluster = Cluster::new("ledger", members).unwrap();
        let cluster = cluster.insecure(matches!(places[0], Place::Namespace { .. }));
        let folder = tempfile::tempdir().unwrap();
        fs::write(
            folder.path().join("cluster.toml"),
            cluster.to_toml().unwrap(),
        )
        .unwrap();
        let mut rig = Rig {
            folder,
            cluster,
            places,
            children: [None, None, None],
            setup,
        };
        (0..3).for_each(|id| rig.start(id));
        rig.await_whole();
        rig
    }

    pub fn start(&mut self, id: usize) {
        let program = std::env::current_exe().unwrap();
        let mut command = match &self.places[id] {
            Place::Loopback(listener) => {
                let mut command = Command::new(program);
                command.stdin(OwnedFd::from(listener.try_clone().unwrap()));
                command
            }
            Place::Namespace { name, .. } => {
                let mut command = Command::new("ip");
                command
                    .args(["netns", "exec", name])
                    .arg(program)
                    .stdin(Stdio::null());
                command
            }
        };
        command.args([
            "replica",
            &id.to_string(),
            &toml::to_string(&self.setup).unwrap(),
        ]);
        let child = command.current_dir(self.folder.path()).spawn().unwrap();
        assert!(
            self.children[id].replace(child).is_none(),
            "replica {id} was running"
        );
    }

    pub fn pid(&self, id: usize) -> Pid {
        Pid::from_child(self.children[id].as_ref().unwrap())
    }

    pub fn signal(&self, id: usize, signal: Signal) {
        kill_process(self.pid(id), signal).unwrap();
    }

    /// Sends the signal to all of `ids` at once, and waits for their end.
    pub fn end(&mut self, ids: &[usize], signal: Signal) {
        ids.iter().for_each(|&id| self.signal(id, signal));
        for &id in ids {
            let status = self.children[id].take().unwrap().wait().unwrap();
            assert_eq!(status.code().unwrap_or(0), 0, "replica {id} had failed");
        }
    }

    /// The same for replicas that may have stopped by themselves.
    pub fn end_anyhow(&mut self, ids: &[usize], signal: Signal) {
        for &id in ids {
            self.signal(id, signal);
            self.children[id].take().unwrap().wait().unwrap();
        }
    }

    pub fn has_ended(&mut self, id: usize) -> bool {
        let ended = self.children[id].take_if(|it| it.try_wait().unwrap().is_some());
        ended.is_some()
    }

    /// Waits until the cluster has switched so often, and every member is sound.
    pub fn await_switches(&self, switches: u64) {
        eventually("the switch", || {
            let members = self.admin().status().ok()?;
            let is_over = members
                .iter()
                .all(|it| it.role.is_some() && it.problem.is_none());
            (is_over && self.admin().schema().ok()?.switches == switches).then_some(())
        });
    }

    /// A size in the process's `/proc` status.
    pub fn mebibytes(&self, id: usize, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid(id))).unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .unwrap();
        line.trim_matches(|it: char| !it.is_ascii_digit())
            .parse::<f64>()
            .unwrap()
            / 1024.0
    }

    pub fn admin(&self) -> Admin {
        Admin::new(self.cluster.clone()).timeout(PATIENCE)
    }

    pub fn data(&self, id: usize) -> PathBuf {
        self.folder.path().join(id.to_string())
    }

    fn role(&self, id: usize) -> Option<Role> {
        let member = self.cluster.members()[id].clone();
        self.children[id].as_ref()?;
        self.admin().member_status(&member).role
    }

    pub fn leader(&self) -> usize {
        eventually("a leader", || {
            (0..3).find(|&id| self.role(id) == Some(Role::Leader))
        })
    }

    /// Waits until every replica votes, after which the cluster can lose one again.
    pub fn await_whole(&self) {
        (0..3).for_each(|id| self.await_voter(id));
    }

    pub fn await_voter(&self, id: usize) {
        let votes = || matches!(self.role(id), Some(Role::Leader | Role::Follower));
        eventually("the replica votes", || votes().then_some(()));
    }

    /// A client of these replicas alone, tried in this order.
    pub fn client<S>(&self, ids: &[usize]) -> Client<S> {
        let client = Client::connect(ids.iter().map(|&id| self.places[id].address())).unwrap();
        client.with(Options::new().timeout(PATIENCE))
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        for child in self.children.iter_mut().flatten() {
            // It may have ended by itself.
            drop((child.kill(), child.wait()));
        }
    }
}
