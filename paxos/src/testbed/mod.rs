//! Pure cores on a scripted network in virtual time, for the tests of this crate and the next.
//!
//! Values carry a number. After every event the testbed checks that each replica's numbers are a
//! prefix of one ledger, across all of its restarts, and that the protocol's invariants hold.

mod app;
mod network;
mod pinned;
mod process;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use crate::net::probe::{Probed, probe};
pub use app::{App, value};
pub use network::Network;
pub use pinned::{hex, pin, pin_variants};
pub use process::Process;
use process::uphold;

use crate::protocol::invariants::Checker;
use crate::protocol::{Boot, Disk, Paxos, Protocol};
use crate::storage::faulty::FaultyDisk;
use crate::storage::{Fs, MemFs};
use crate::{Durability, Member, ReplicaId, Role, Settings, Status, Time};

/// How the testbed starts a core, and how it reads its events.
pub struct Adapter<P: Protocol> {
    /// The core's constructor.
    pub start: fn(Time, ReplicaId, Vec<Member>, Settings, Boot, u64) -> P,
    /// Applies one event.
    pub apply: fn(&mut App, P::Event),
}

/// A cluster whose replicas have the ids 0, 1, 2 and so on.
pub struct Testbed<P: Protocol> {
    /// The virtual clock.
    pub now: Time,
    /// The links.
    pub network: Network,
    /// The cluster file with which replicas are started.
    pub members: Vec<Member>,
    /// Every number that any replica has delivered, in the agreed order.
    pub ledger: Vec<u64>,
    /// The source of all chance.
    pub random: fastrand::Rng,
    adapter: Adapter<P>,
    checker: Checker,
    settings: Settings,
    durability: Durability,
    disks: BTreeMap<u64, FaultyDisk>,
    processes: BTreeMap<u64, Process<P>>,
}

/// The member with this id.
pub fn member(id: u64) -> Member {
    Member::new(ReplicaId(id), format!("host-{id}:7000"))
}

/// Runs a random test for `count` seeds. `HTR_TEST_SEEDS` gives another count, or a range `a..b`.
pub fn over_seeds<T>(count: u64, run: fn(u64) -> T) -> Vec<T> {
    let seeds = std::env::var("HTR_TEST_SEEDS").unwrap_or(count.to_string());
    let (start, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let [start, end] = [start, end].map(|it| it.parse::<u64>().expect("a seed is a number"));
    let run = |seed| {
        std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("seed {seed} failed"))
    };
    (start..end).map(run).collect()
}

impl<P: Protocol + AsRef<Paxos>> Testbed<P> {
    /// Starts `size` empty replicas. No time has passed yet.
    pub fn new(
        adapter: Adapter<P>,
        size: u64,
        durability: Durability,
        settings: Settings,
        seed: u64,
    ) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut testbed = Testbed {
            now: Time::ZERO,
            network: Network::new(random.fork()),
            members: (0..size).map(member).collect(),
            ledger: Vec::new(),
            random,
            adapter,
            checker: Checker::default(),
            settings,
            durability,
            disks: BTreeMap::new(),
            processes: BTreeMap::new(),
        };
        (0..size).for_each(|id| testbed.start(id));
        testbed
    }

    /// A replica's disk, which outlives its processes.
    pub fn disk(&mut self, id: u64) -> FaultyDisk {
        self.disks
            .entry(id)
            .or_insert_with(|| FaultyDisk::new(self.random.u64(..)))
            .clone()
    }

    /// Starts a process, in place of any that is running.
    pub fn start(&mut self, id: u64) {
        let fs: Arc<dyn Fs> = match self.durability {
            Durability::Disk => self.disk(id).mount(),
            Durability::Memory => Arc::new(MemFs::new()),
        };
        let (replica, seed) = (ReplicaId(id), self.random.u64(..));
        let (disk, boot) = Disk::open(fs, "test", replica, self.durability).expect("it opens");
        let (members, settings) = (self.members.clone(), self.settings.clone());
        let core = (self.adapter.start)(self.now, replica, members, settings, boot, seed);
        uphold(self.checker.started(core.as_ref()));
        self.processes.insert(id, Process::new(replica, core, disk));
    }

    /// Cuts a replica's power. Its peers notice nothing but silence.
    pub fn crash(&mut self, id: u64) {
        self.disk(id).lose_power();
        self.processes.remove(&id);
    }

    /// Crashes a replica, and tells its peers that the connection has closed.
    pub fn kill(&mut self, id: u64) {
        self.crash(id);
        self.network.lose_from(ReplicaId(id));
        for process in self.processes.values_mut() {
            process.core.handle_disconnected(self.now, ReplicaId(id));
            process.wake();
        }
    }

    /// Crashes a replica and erases its disk.
    pub fn wipe(&mut self, id: u64) {
        self.crash(id);
        self.disk(id).wipe();
    }

    /// The ids of the running processes.
    pub fn running(&self) -> Vec<u64> {
        self.processes.keys().copied().collect()
    }

    /// A running process, which gets a turn before time moves on.
    pub fn at(&mut self, id: u64) -> &mut Process<P> {
        let process = self.processes.get_mut(&id).expect("the replica runs");
        process.wake();
        process
    }

    /// A running process, to look at.
    pub fn get(&self, id: u64) -> &Process<P> {
        &self.processes[&id]
    }

    /// A running replica's status.
    pub fn status(&self, id: u64) -> Status {
        self.get(id).core.status()
    }

    /// The replica that believes it leads, if exactly one that is not paused does.
    pub fn leader(&self) -> Option<u64> {
        let mut leaders = self
            .processes
            .iter()
            .filter(|(_, process)| !process.paused && process.core.status().role == Role::Leader);
        leaders
            .next()
            .filter(|_| leaders.next().is_none())
            .map(|(id, _)| *id)
    }

    /// Whether there is a leader, and every running replica follows it and has all of its log.
    pub fn is_settled(&self) -> bool {
        let Some(leader) = self.leader().map(|id| self.status(id)) else {
            return false;
        };
        self.processes
            .values()
            .map(|process| process.core.status())
            .all(|status| {
                status.role != Role::Recovering
                    && status.leader == Some(leader.id)
                    && status.delivered == leader.decided
            })
    }

    /// Runs until the cluster is settled, and returns its leader.
    #[track_caller]
    pub fn settle(&mut self) -> u64 {
        self.run_until(Self::is_settled);
        self.leader().expect("a settled cluster has a leader")
    }

    /// Runs until `done`, and returns how long that took. Panics after a virtual minute.
    #[track_caller]
    pub fn run_until(&mut self, mut done: impl FnMut(&Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            if !self.step(start + Duration::from_secs(60)) {
                let all: Vec<_> = self
                    .running()
                    .into_iter()
                    .map(|id| self.status(id))
                    .collect();
                panic!("the condition never held: {all:#?}");
            }
        }
        self.now - start
    }

    /// Runs for a span of virtual time.
    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.step(end) {}
        self.now = end;
    }

    /// Jumps to the next arrival or timer and runs it, unless it lies past `end`.
    pub fn step(&mut self, end: Time) -> bool {
        let timers = self
            .processes
            .iter()
            .map(|(id, process)| (process.due(), *id));
        let (due, id) = timers.min().unwrap_or((Time::NEVER, 0));
        if let Some((at, from, to, frame)) = self.network.arrival_before(due.min(end)) {
            self.now = self.now.max(at);
            if let Some(process) = self.processes.get_mut(&to.0) {
                process.receive(self.now, from, frame);
            }
        } else if let Some(process) = self.processes.get_mut(&id).filter(|_| due <= end) {
            self.now = self.now.max(due);
            process.turn(
                self.now,
                self.adapter.apply,
                &mut self.network,
                &mut self.checker,
            );
            process.app.check_against(&mut self.ledger);
        } else {
            return false;
        }
        true
    }
}
