//! The simulated cluster, and the loop that moves it from event to event.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use htr_paxos::protocol::Protocol;
use htr_paxos::{ReplicaId, Time};

use super::backup::Backup;
use super::check::{History, Rule, Stream};
use super::coverage::Path;
use super::deploy::{Deploy, OPERATOR_GAP};
use super::event::{Event, MachineId};
use super::frame::MessageKind;
use super::link::Network;
use super::machine::{Machine, MemberState, member};
use super::observer::Observer;
use super::plan::Plan;
use super::poison::Poison;
use super::process::Process;
use super::requests::{Caller, Client, Replies};
use super::slowness::Probes;
use super::workload::RequestId;
use crate::event_queue::EventQueue;
use crate::random::{RngExt, mix};

/// Far more than any sound run takes.
const EVENTS_MAX: u64 = 3_000_000;

pub struct World {
    pub plan: Plan,
    pub rng: Rng,
    pub queue: EventQueue<Event>,
    pub observer: Observer,
    pub network: Network,
    pub machines: Vec<Machine>,
    pub clients: Vec<Client>,
    pub replies: Replies,
    /// What the first members' disks start with.
    pub backup: Option<Backup>,
    pub deploy: Deploy,
    pub poison: Poison,
    /// How many learners without a machine have been added.
    pub absent_learners: usize,
    pub events: u64,
    pub healed: bool,
    /// More state was lost than the cluster has to survive, so progress is not demanded.
    pub beyond_model: bool,
    pub probes: Option<Probes>,
    /// The latest update with which each caller is to show progress.
    pub test_updates: BTreeMap<Caller, RequestId>,
    /// How many runs and messages there have been, and since when.
    pub last_activity: (usize, Time),
}

impl World {
    /// An empty cluster.
    pub fn new(plan: Plan, rng: Rng, verbose: bool) -> Self {
        let history = History::new(plan.horizon_updates);
        Self::with_past(plan, rng, verbose, history, Stream::default())
    }

    /// A new cluster, which starts from the backup of one of this one's replicas.
    pub fn restore(&mut self, plan: Plan) -> Self {
        let id = self.any_machine();
        let process = self.machines[id].process.as_ref();
        let application = &process.expect("no fault comes before a backup").application;
        let history = self
            .observer
            .history(|it| it.restored(application.position()));
        let (has_commits, stream) = (history.version() > 0, Stream::restored_from_backup());
        let verbose = self.observer.is_verbose();
        let mut world = Self::with_past(plan, self.rng.fork(), verbose, history, stream);
        world
            .observer
            .reach_if(has_commits, Path::StartedFromBackup);
        world.backup = Some(Backup(application.backup()));
        world.events = self.events;
        world
    }

    fn with_past(plan: Plan, rng: Rng, verbose: bool, history: History, stream: Stream) -> Self {
        let queue = EventQueue::new();
        Self {
            observer: Observer::new(queue.clock(), verbose, history, stream),
            backup: None,
            deploy: Deploy::new(plan.first_program),
            poison: Poison::default(),
            absent_learners: 0,
            last_activity: Default::default(),
            network: Network::default(),
            machines: Vec::new(),
            clients: (0..plan.clients).map(|_| Client::default()).collect(),
            replies: Replies::default(),
            events: 0,
            healed: false,
            beyond_model: false,
            probes: None,
            test_updates: BTreeMap::new(),
            plan,
            rng,
            queue,
        }
    }

    /// `end` comes when the faults are over.
    pub fn run(&mut self, end: Event) {
        self.observer
            .note(format_args!("{}; {:?}", self.plan, self.plan.settings));
        for _ in 0..self.plan.replicas {
            self.add_machine(
                (0..self.plan.replicas).map(member).collect(),
                MemberState::Member,
            );
        }
        let calm = self.rng.up_to(Duration::from_millis(800));
        self.queue.after(calm, Event::Fault);
        if self.plan.has_slow_minority {
            self.queue
                .after(Duration::from_secs(1), Event::SlowMinority);
        }
        self.queue.after(Duration::ZERO, Event::Burst);
        self.queue.after(OPERATOR_GAP, Event::Operate);
        self.queue.after(self.plan.fault_phase, end);

        let mut described = String::new();
        while let Some(event) = self.queue.advance() {
            self.events += 1;
            if self.events > EVENTS_MAX {
                self.observer.fail(
                    Rule::Progress,
                    format!("events never end;{}", self.describe()),
                );
            }
            let word = mix(
                self.queue.now().as_nanos(),
                event.receiver().map_or(0, |id| id as u64 + 1),
            );
            if !self.observer.hash(word) || self.handle(event) {
                break;
            }
            if self.observer.is_verbose() && described != self.describe() {
                described = self.describe();
                self.observer.note(format_args!("   {described}"));
            }
        }
        for (_, process) in self.processes() {
            let tob = process.port.tob.lock();
            self.observer.add_protocol_paths(tob.coverage().iter());
            self.observer.note(format_args!("at the end: {tob:?}"));
        }
    }

    pub fn processes(&self) -> impl Iterator<Item = (MachineId, &Process)> {
        let machines = self.machines.iter().enumerate();
        machines.filter_map(|(id, machine)| Some((id, machine.process.as_ref()?)))
    }

    pub fn is_paused(&self, id: MachineId) -> bool {
        self.resumes_at(id) > self.queue.now()
    }

    /// Says whether the run is over.
    fn handle(&mut self, event: Event) -> bool {
        if let Some(id) = event.receiver().filter(|id| self.is_paused(*id)) {
            self.queue.at(self.resumes_at(id), event);
            return false;
        }
        match event {
            Event::Frame(to, frame) => self.receive(to, frame),
            Event::Connected { at, peer } => {
                let up = self.machines[peer].process.is_some();
                let is_cut = |from, to| self.is_cut(from, to, MessageKind::Other);
                if up && !is_cut(at, peer) && !is_cut(peer, at) {
                    self.hint(at, peer, Protocol::handle_connected);
                }
            }
            Event::Disconnected { at, peer } => self.hint(at, peer, Protocol::handle_disconnected),
            Event::Task(id, task) => self.run_task(id, task),
            Event::Server(id, connection, event) => self.server_event(id, connection, event),
            Event::Client(connection, event) => self.client_event(connection, event),
            Event::Start(id) => self.start(id),
            Event::Burst => self.burst(),
            Event::Fault => self.inject_random_fault(),
            Event::Triggered(fault, victim, outage) => self.inject(fault, victim, outage),
            Event::Backup => return true,
            Event::Operate => self.operate(),
            Event::SlowMinority => self.slow_down_minority(),
            Event::Probe => self.probe(),
            Event::Heal => self.heal(),
            Event::Check => return self.check_progress(),
        }
        false
    }

    fn hint(
        &mut self,
        at: MachineId,
        peer: MachineId,
        tell: fn(&mut htr_tob::protocol::Tob, Time, ReplicaId),
    ) {
        if let Some(process) = &self.machines[at].process {
            tell(
                &mut process.port.tob.lock(),
                process.port.clock.now(),
                ReplicaId(peer as u64),
            );
            self.after_input(at);
        }
    }
}
