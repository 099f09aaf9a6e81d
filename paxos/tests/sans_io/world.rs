//! A cluster in virtual time, with a network, logs and applications that check every event.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use htr_paxos::sans_io::{Event, Output, Replica, Setup, SnapshotRequest, Write};
use htr_paxos::{
    BarrierId, Bytes, Durability, Fatal, Member, ReplicaId, Role, Settings, Slot, Status,
};

const STEP: Duration = Duration::from_millis(5);

pub fn member(id: ReplicaId) -> Member {
    Member::new(id, format!("node-{id}"))
}

/// So small that snapshots, trimming and transfers in several chunks are everyday events.
fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.election_timeout = Duration::from_millis(200);
    settings.snapshot_interval_bytes = 4000;
    settings.retained_bytes_max = 2000;
    settings.backlog_bytes_max = 2000;
    settings.chunk_bytes_max = 500;
    settings
}

/// The application's state is the list of all decisions.
fn encode(decisions: &[(Slot, u64)]) -> Vec<u8> {
    let words = decisions.iter().flat_map(|(slot, value)| [slot.0, *value]);
    words.flat_map(u64::to_le_bytes).collect()
}

pub struct Machine {
    setup: Setup,
    pub log: Vec<Vec<u8>>,
    pub process: Option<Process>,
}

/// All that a crash loses.
pub struct Process {
    replica: Replica,
    peers: Vec<Member>,
    write: Option<(Instant, Write)>,
    snapshot: Option<(Instant, SnapshotRequest, Vec<u8>)>,
    /// How many decisions the application's state holds.
    applied: usize,
    pub busy_until: Instant,
    /// Each with the number of decisions that had been seen anywhere when it was asked for.
    barriers: Vec<(BarrierId, usize)>,
    has_heard_peer: bool,
}

pub struct World {
    pub random: fastrand::Rng,
    pub now: Instant,
    pub machines: BTreeMap<ReplicaId, Machine>,
    pub durability: Durability,
    /// Messages are lost, repeated and delayed, and disks and snapshots are slow.
    pub is_stormy: bool,
    pub isolated: BTreeSet<ReplicaId>,
    in_flight: Vec<(Instant, ReplicaId, Bytes)>,
    pub decisions: Vec<(Slot, u64)>,
    /// Where each value was proposed. A value is its own index here.
    proposals: Vec<Slot>,
    pub reached: BTreeSet<&'static str>,
}

impl World {
    pub fn new(seed: u64, size: u64, durability: Durability) -> World {
        let mut world = World {
            random: fastrand::Rng::with_seed(seed),
            now: Instant::now(),
            machines: BTreeMap::new(),
            durability,
            is_stormy: false,
            isolated: BTreeSet::new(),
            in_flight: Vec::new(),
            decisions: Vec::new(),
            proposals: Vec::new(),
            reached: BTreeSet::new(),
        };
        let ids = || (1..=size).map(ReplicaId);
        ids().for_each(|id| world.install(id, Setup::new("test", id, ids().map(member))));
        world
    }

    /// Starts a machine with an empty log, in place of any that had its id.
    pub fn install_joining(&mut self, id: ReplicaId) {
        let ids = BTreeSet::from_iter(self.machines.keys().copied().chain([id]));
        self.install(
            id,
            Setup::new("test", id, ids.into_iter().map(member)).join(),
        );
    }

    fn install(&mut self, id: ReplicaId, setup: Setup) {
        let machine = Machine {
            setup: setup.settings(settings()).durability(self.durability),
            log: Vec::new(),
            process: None,
        };
        self.machines.insert(id, machine);
        self.start(id);
    }

    pub fn start(&mut self, id: ReplicaId) {
        let machine = self.machines.get_mut(&id).unwrap();
        let setup = machine.setup.clone().seed(self.random.u64(..));
        machine.process.get_or_insert_with(|| Process {
            replica: Replica::start(setup, &machine.log, self.now).unwrap(),
            peers: Vec::new(),
            write: None,
            snapshot: None,
            applied: 0,
            busy_until: self.now,
            barriers: Vec::new(),
            has_heard_peer: false,
        });
    }

    /// A write that is under way is lost, or else reaches the log without the replica's knowing.
    pub fn crash(&mut self, id: ReplicaId) {
        let machine = self.machines.get_mut(&id).unwrap();
        if let Some((_, write)) = machine.process.take().and_then(|it| it.write) {
            if self.random.u8(..4) == 0 {
                machine.log.push(write.to_bytes());
            } else {
                self.reached.insert("write lost in a crash");
            }
        }
        if self.random.bool() {
            for peer in self.ids() {
                self.call(peer, |it| it.peer_disconnected(id));
            }
        }
    }

    pub fn ids(&self) -> Vec<ReplicaId> {
        self.machines.keys().copied().collect()
    }

    pub fn process(&mut self, id: ReplicaId) -> Option<&mut Process> {
        self.machines.get_mut(&id)?.process.as_mut()
    }

    /// Calls a replica if it runs. Only its deadline says that this needs a poll.
    pub fn call<T>(&mut self, id: ReplicaId, call: impl FnOnce(&mut Replica) -> T) -> Option<T> {
        self.process(id).map(|it| call(&mut it.replica))
    }

    pub fn statuses(&self) -> impl Iterator<Item = Status> {
        let processes = self.machines.values().flat_map(|it| &it.process);
        processes.map(|it| it.replica.status())
    }

    /// Every replica that thinks it leads takes a value, and a replica that was deposed may too.
    pub fn propose(&mut self) {
        for id in self.ids() {
            let value = (self.proposals.len() as u64).to_le_bytes().to_vec();
            let slot = self.call(id, |it| it.propose(value).ok()).flatten();
            self.proposals.extend(slot);
        }
    }

    pub fn read(&mut self, id: ReplicaId) {
        let seen = self.decisions.len();
        if let Some(process) = self.process(id) {
            process.barriers.push((process.replica.barrier(), seen));
        }
    }

    /// Whether the machines are exactly the voters, and all have applied and answered everything.
    pub fn has_converged(&self) -> bool {
        self.machines.iter().all(|(id, machine)| {
            machine.process.as_ref().is_some_and(|it| {
                let status = it.replica.status();
                let members = self.machines.keys().copied().map(member);
                matches!(status.role, Role::Leader | Role::Follower)
                    && status.members.into_iter().eq(members.clone())
                    && it
                        .peers
                        .iter()
                        .cloned()
                        .eq(members.filter(|it| it.id != *id))
                    && it.applied == self.decisions.len()
                    && it.barriers.is_empty()
            })
        })
    }

    pub fn step(&mut self) {
        self.now += STEP;
        let due = self.in_flight.extract_if(.., |it| it.0 <= self.now);
        for (_, to, message) in Vec::from_iter(due) {
            let now = self.now;
            if let Some(process) = self.process(to) {
                process.replica.receive(now, message).unwrap();
                process.has_heard_peer = true;
            }
        }
        for id in self.ids() {
            let mut machine = self.machines.remove(&id).unwrap();
            let goes_on = machine.process.as_mut().is_none_or(|process| {
                self.finish_jobs(process, &mut machine.log);
                self.carry_out(id, process);
                process.busy_until > self.now || self.apply(process)
            });
            self.machines.extend(goes_on.then_some((id, machine)));
        }
    }

    fn after_at_most(&mut self, millis: u64) -> Instant {
        let millis = if self.is_stormy { millis } else { 0 };
        self.now + Duration::from_millis(self.random.u64(..=millis))
    }

    fn finish_jobs(&mut self, process: &mut Process, log: &mut Vec<Vec<u8>>) {
        if let Some((_, write)) = process.write.take_if(|it| it.0 <= self.now) {
            if write.is_checkpoint() {
                // As a crash in the middle of deleting would, it sometimes leaves a few.
                let is_thorough = self.random.bool();
                log.retain(|_| !is_thorough && self.random.bool());
                self.reached.insert("log trimmed");
            }
            log.push(write.to_bytes());
            process.replica.persisted(write).unwrap();
        }
        if let Some((_, request, state)) = process.snapshot.take_if(|it| it.0 <= self.now) {
            process.replica.save_snapshot(request, state).unwrap();
        }
    }

    fn carry_out(&mut self, id: ReplicaId, process: &mut Process) {
        if process.replica.deadline() > self.now {
            return;
        }
        while let Some(output) = process.replica.poll_output(self.now) {
            match output {
                Output::Send { to, message } => self.send(id, to, message),
                Output::Write(write) => {
                    assert_eq!(self.durability, Durability::Disk);
                    let earlier = process.write.replace((self.after_at_most(60), write));
                    assert!(earlier.is_none(), "two writes are out");
                }
                Output::Peers(peers) => process.peers = peers,
            }
        }
    }

    fn send(&mut self, from: ReplicaId, to: ReplicaId, message: Bytes) {
        let copies = match self.random.u8(..20) {
            _ if self.isolated.contains(&from) != self.isolated.contains(&to) => 0,
            0 if self.is_stormy => 0,
            1 if self.is_stormy => 2,
            _ => 1,
        };
        for _ in 0..copies {
            let millis = if self.random.u8(..50) == 0 { 1000 } else { 15 };
            let due = self.after_at_most(millis);
            self.in_flight.push((due, to, message.clone()));
        }
    }

    /// Returns false if the replica was removed.
    fn apply(&mut self, process: &mut Process) -> bool {
        while let Some(event) = process.replica.poll_event() {
            match event {
                Event::Decided { slot, value, .. } => {
                    let value = u64::from_le_bytes(value[..].try_into().unwrap());
                    assert_eq!(self.proposals[value as usize], slot);
                    if process.applied == self.decisions.len() {
                        assert!(self.decisions.last().is_none_or(|last| last.0 < slot));
                        self.decisions.push((slot, value));
                    }
                    let first = self.decisions[process.applied];
                    assert_eq!((slot, value), first, "two decisions disagree");
                    process.applied += 1;
                }
                Event::TakeSnapshot(request) => {
                    assert_eq!(self.decided_through(request.slot()), process.applied);
                    if self.is_stormy && self.random.u8(..4) == 0 {
                        self.reached.insert("snapshot put off");
                    } else {
                        let state = encode(&self.decisions[..process.applied]);
                        process.snapshot = Some((self.after_at_most(200), request, state));
                    }
                }
                Event::Restore { slot, state, .. } => {
                    let applied = self.decided_through(slot);
                    assert!(applied >= process.applied, "a snapshot goes back");
                    assert_eq!(state, encode(&self.decisions[..applied]));
                    process.applied = applied;
                    self.reached.insert(match process.has_heard_peer {
                        true if self.durability == Durability::Memory => "snapshot without a log",
                        true => "snapshot from a peer",
                        false => "snapshot from the log",
                    });
                }
                Event::Barrier(passed) => {
                    for (_, seen) in process.barriers.extract_if(.., |it| it.0 <= passed) {
                        assert!(process.applied >= seen, "a read is stale");
                        self.reached.insert("barrier passed");
                    }
                }
                Event::Stopped(Fatal::Removed(_)) => {
                    self.reached.insert("member removed");
                    return false;
                }
                other => panic!("unexpected {other:?}"),
            }
        }
        true
    }

    fn decided_through(&self, slot: Slot) -> usize {
        self.decisions.partition_point(|it| it.0 <= slot)
    }
}
