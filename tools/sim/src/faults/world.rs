//! The simulated cluster, and the loop that moves it from event to event.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use htr_paxos::protocol::Protocol;
use htr_paxos::{ReplicaId, Time};

use super::check::Rule;
use super::event::{Event, MACHINES_MAX, MachineId};
use super::machine::{Machine, Standing, member};
use super::observer::Observer;
use super::parties::{Caller, Client, Replies};
use super::plan::Plan;
use super::work::RequestId;
use crate::agenda::Agenda;
use crate::chance::{Chance, mix};

/// Far more than any sound run takes.
const EVENTS_MAX: u64 = 3_000_000;

pub struct World {
    pub plan: Plan,
    pub rng: Rng,
    pub agenda: Agenda<Event>,
    pub observer: Observer,
    pub network: Network,
    pub machines: Vec<Machine>,
    pub clients: Vec<Client>,
    pub replies: Replies,
    pub events: u64,
    pub healed: bool,
    /// More state was lost than the cluster has to survive, so progress is not demanded.
    pub beyond_model: bool,
    /// Each caller's latest update since the healing.
    pub proofs: BTreeMap<Caller, RequestId>,
}

impl World {
    pub fn new(seed: u64, verbose: bool) -> Self {
        let mut rng = Rng::with_seed(mix(1, seed));
        let (plan, agenda) = (Plan::draw(&mut rng), Agenda::new());
        Self {
            observer: Observer::new(agenda.clock(), verbose),
            network: Network::default(),
            machines: Vec::new(),
            clients: (0..plan.clients).map(|_| Client::default()).collect(),
            replies: Replies::default(),
            events: 0,
            healed: false,
            beyond_model: false,
            proofs: BTreeMap::new(),
            plan,
            rng,
            agenda,
        }
    }

    pub fn run(&mut self) {
        self.observer
            .note(format_args!("{}; {:?}", self.plan, self.plan.settings));
        for _ in 0..self.plan.replicas {
            self.add_machine(
                (0..self.plan.replicas).map(member).collect(),
                Standing::Member,
            );
        }
        let calm = self.rng.up_to(Duration::from_millis(800));
        self.agenda.after(calm, Event::Fault);
        self.agenda.after(Duration::ZERO, Event::Burst);
        self.agenda.after(self.plan.storm, Event::Heal);

        let mut described = String::new();
        while let Some(event) = self.agenda.advance() {
            self.events += 1;
            if self.events > EVENTS_MAX {
                self.observer.fail(
                    Rule::Progress,
                    format!("events never end;{}", self.describe()),
                );
            }
            let word = mix(
                self.agenda.now().as_nanos(),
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
        for process in self.machines.iter().filter_map(|it| it.process.as_ref()) {
            let tob = process.port.tob.lock();
            self.observer.add_marks(tob.coverage().iter());
            self.observer.note(format_args!("at the end: {tob:?}"));
        }
    }

    pub fn is_paused(&self, id: MachineId) -> bool {
        self.machines[id].paused_until > self.agenda.now()
    }

    /// Says whether the run is over.
    fn handle(&mut self, event: Event) -> bool {
        if let Some(id) = event.receiver().filter(|id| self.is_paused(*id)) {
            self.agenda.at(self.machines[id].paused_until, event);
            return false;
        }
        match event {
            Event::Frame(to, frame) => self.receive(to, frame),
            Event::Connected { at, peer } => {
                let up = self.machines[peer].process.is_some();
                if up && !self.is_cut(at, peer) && !self.is_cut(peer, at) {
                    self.hint(at, peer, Protocol::handle_connected);
                }
            }
            Event::Disconnected { at, peer } => self.hint(at, peer, Protocol::handle_disconnected),
            Event::Task(id, task) => self.run_task(id, task),
            Event::Server(id, connection, event) => self.server_event(id, connection, event),
            Event::Client(connection, event) => self.client_event(connection, event),
            Event::Start(id) => self.start(id),
            Event::Burst => self.burst(),
            Event::Fault => self.strike(),
            Event::Ambush(id) => self.strike_at(id),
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

/// One direction between two machines.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub cut_until: Time,
    /// Frames wait for the end of the cut, as they do in a connection that outlives it.
    pub holds: bool,
    pub last_arrival: Time,
}

#[derive(Default)]
pub struct Network(pub [[Link; MACHINES_MAX]; MACHINES_MAX]);
