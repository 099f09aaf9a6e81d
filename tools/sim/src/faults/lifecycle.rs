//! Starting and stopping the processes of a machine.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use htr::{Failure, sans_io};
use htr_paxos::disk::{Boot, Disk};
use htr_paxos::storage::faulty::FaultyDisk;
use htr_paxos::storage::{Fs, MemFs, faulty};
use htr_paxos::{Durability, Fatal, Member, ReplicaId, Time};
use htr_tob::protocol::Tob;
use parking_lot::Mutex;

use super::application::Application;
use super::check::{Cursor, Rule};
use super::coverage::Path;
use super::event::{Event, MachineId};
use super::machine::{Machine, Standing};
use super::port::{LocalClock, Port};
use super::process::Process;
use super::world::World;
use crate::chance::Chance;

impl World {
    pub fn add_machine(&mut self, first_members: Vec<Member>, standing: Standing) {
        let id = self.machines.len();
        self.machines.push(Machine {
            disk: FaultyDisk::with_layout(self.rng.u64(..), self.plan.layout),
            process: None,
            first_members,
            standing,
            lost: false,
            damaged: false,
            unmarked: false,
            sabotaged: false,
            paused_until: Time::ZERO,
            stalled_until: Time::ZERO,
            disk_hung_until: Time::ZERO,
            applied: 0,
        });
        let delay = self.rng.spread(Duration::from_millis(200));
        self.agenda.after(delay, Event::Start(id));
    }

    pub fn start(&mut self, id: MachineId) {
        let machine = &self.machines[id];
        if machine.process.is_some() || machine.standing == Standing::Gone {
            return;
        }
        let Some((disk, boot)) = self.open_disk(id) else {
            return;
        };
        let port = self.new_port(id, boot);
        let replica_id = ReplicaId(id as u64);
        let (application, replica) = Application::start(replica_id, port.clone(), &self.plan);
        self.observer
            .note(format_args!("r{id} starts as {:?}", port.life));
        let machine = &mut self.machines[id];
        machine.process = Some(Process {
            cursor: Cursor {
                life: port.life,
                position: 0,
            },
            port,
            peers: Vec::new(),
            disk,
            disk_ops: Vec::new(),
            disk_done: Vec::new(),
            application,
            worker: sans_io::worker(&replica),
            replica,
            waiting: Vec::new(),
            connections: BTreeMap::new(),
            applied_before: machine.applied,
            backed_up: false,
            outlook: Default::default(),
            wakeups: Default::default(),
        });
        for peer in (0..self.machines.len()).filter(|peer| *peer != id) {
            self.connect(id, peer, Duration::ZERO);
        }
        self.after_input(id);
    }

    fn open_disk(&mut self, id: MachineId) -> Option<(Disk, Boot)> {
        let (machine, durability) = (&mut self.machines[id], self.plan.durability);
        let fs: Arc<dyn Fs> = match durability {
            Durability::Disk => machine.disk.mount(),
            _ => Arc::new(MemFs::new()),
        };
        if !self.healed && self.rng.percent(10) {
            machine
                .disk
                .fail_after(self.rng.u64(..12), faulty::Failure::Crash);
        }
        match Disk::open(fs, "simulated", ReplicaId(id as u64), durability) {
            Ok(opened) => {
                machine.disk.repair();
                (machine.sabotaged, machine.unmarked) = (false, false);
                let set_aside = opened.1.quarantined();
                self.observer.reach_if(set_aside.is_some(), Path::SetAside);
                if let (false, Some(reason)) = (std::mem::take(&mut machine.damaged), set_aside) {
                    self.observer
                        .fail(Rule::NoFailure, format!("r{id} finds damage: {reason}"));
                }
                return Some(opened);
            }
            Err(_) if machine.disk.crashed() => {
                self.observer.reach(Path::CrashInRecovery);
                self.lose_power(id);
                let delay = self.rng.spread(self.plan.outage_max);
                self.agenda.after(delay, Event::Start(id));
            }
            Err(error) => self
                .observer
                .fail(Rule::NoFailure, format!("r{id}: {error}")),
        }
        None
    }

    fn new_port(&mut self, id: MachineId, boot: Boot) -> Arc<Port> {
        let members = self.machines[id].first_members.clone();
        let (id, settings) = (ReplicaId(id as u64), self.plan.settings.clone());
        let skew = self.plan.clock_skew_percent;
        Arc::new(Port {
            message_bytes_max: settings.message_bytes_max,
            tob: Mutex::new(Tob::new(
                Time::ZERO,
                id,
                members,
                settings,
                boot,
                self.rng.u64(..),
            )),
            clock: LocalClock {
                global: self.agenda.clock(),
                origin: self.agenda.now(),
                rate_percent: self.rng.u64(100 - skew..=100 + skew),
            },
            woken: AtomicBool::new(false),
            life: self.observer.stream(|stream| stream.begin_life(id)),
            rng: Mutex::new(self.rng.fork()),
            observer: self.observer.clone(),
        })
    }

    /// Kills the process, and starts the next after `outage`.
    pub fn kill(&mut self, id: MachineId, outage: Duration) {
        let machine = &mut self.machines[id];
        let Some(process) = machine.process.take() else {
            return;
        };
        self.observer.note(format_args!("r{id} dies"));
        machine.disk.kill();
        machine.lost |= self.plan.durability == Durability::Memory;
        machine.applied = machine.applied.max(process.application.position());
        (machine.paused_until, machine.stalled_until) = (Time::ZERO, Time::ZERO);
        self.observer
            .add_marks(process.port.tob.lock().coverage().iter());
        for waiting in &process.waiting {
            self.observer
                .history(|history| history.abandon(waiting.request));
        }
        // A machine that lost power closes no connection.
        if self.rng.bool() {
            for &at in &process.peers {
                let delay = self.rng.up_to(self.plan.weather.delay_max);
                self.agenda
                    .after(delay, Event::Disconnected { at, peer: id });
            }
        }
        drop(process);
        self.close_connections_to(id);
        self.agenda.after(outage, Event::Start(id));
    }

    pub fn lose_power(&mut self, id: MachineId) {
        let machine = &mut self.machines[id];
        let is_torn = machine.disk.lose_power();
        machine.unmarked |= is_torn;
        self.observer.reach_if(is_torn, Path::TornWrite);
    }

    /// Ends a process that has crashed in a disk call, or has stopped by itself.
    pub fn end_if_dead(&mut self, id: MachineId) {
        let machine = &mut self.machines[id];
        let Some(process) = &machine.process else {
            return;
        };
        if machine.sabotaged && machine.disk.crashed() {
            self.observer.reach(Path::CrashInWrite);
        } else if let Some(failure) = process.replica.failure() {
            self.observer.note(format_args!("r{id} stops: {failure}"));
            match failure {
                Failure::Log(Fatal::Removed(_)) if machine.standing == Standing::Leaving => {
                    machine.standing = Standing::Gone;
                    self.observer.reach(Path::Removed);
                }
                Failure::Log(Fatal::Disk { .. }) if machine.sabotaged => {
                    self.observer.reach(Path::DiskFailed);
                }
                Failure::Log(Fatal::Disk { .. }) | Failure::Snapshot(_) if machine.damaged => {}
                _ => self
                    .observer
                    .fail(Rule::NoFailure, format!("r{id} stops: {failure}")),
            }
        } else {
            return;
        }
        let outage = self.rng.spread(self.plan.outage_max);
        self.kill(id, outage);
        if self.rng.bool() {
            self.lose_power(id);
        }
    }
}
