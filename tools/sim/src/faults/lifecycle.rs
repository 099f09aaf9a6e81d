//! Starting and stopping the processes of a machine.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use htr::{Failure, StartError, sans_io};
use htr_paxos::disk::{Boot, Disk};
use htr_paxos::storage::faulty::FaultyDisk;
use htr_paxos::storage::{Fs, MemFs, faulty};
use htr_paxos::{Durability, Fatal, Member, ReplicaId, Time};
use htr_tob::protocol::Tob;
use parking_lot::Mutex;

use super::application::Application;
use super::check::{Cursor, Rule};
use super::coverage::Path;
use super::event::{Event, MachineId, Task};
use super::fault::Fault;
use super::local_files::LocalFiles;
use super::machine::{CLUSTER_NAME, Machine, MemberState};
use super::port::{LocalClock, Port};
use super::process::{Process, Summary};
use super::world::World;
use crate::random::RngExt;

impl World {
    pub fn add_machine(&mut self, first_members: Vec<Member>, state: MemberState) {
        let id = self.machines.len();
        self.machines.push(Machine {
            disk: FaultyDisk::with_layout(self.rng.u64(..), self.plan.layout),
            files: LocalFiles::default(),
            process: None,
            program: self.deploy.target,
            first_members,
            state,
            lost: false,
            damaged: false,
            unmarked: false,
            disk_fault_armed: false,
            paused_until: Time::ZERO,
            stalled_until: Time::ZERO,
            disk_hung_until: Time::ZERO,
            slow: None,
            disk_full_until: Time::ZERO,
            applied: 0,
        });
        if let Some(backup) = self
            .backup
            .as_ref()
            .filter(|_| state == MemberState::Member)
        {
            backup.restore(&self.machines[id].disk, id);
        }
        let delay = self.rng.spread(Duration::from_millis(200));
        self.queue.after(delay, Event::Start(id));
    }

    pub fn start(&mut self, id: MachineId) {
        let machine = &self.machines[id];
        if machine.process.is_some() || machine.state == MemberState::Gone {
            return;
        }
        let Some((disk, boot)) = self.open_disk(id) else {
            return;
        };
        let port = self.new_port(id, boot);
        let tob = port.tob.lock();
        self.observer
            .consensus(|checker| checker.started(tob.as_ref()));
        let summary = Summary::of(tob.as_ref().view());
        drop(tob);
        let replica_id = ReplicaId(id as u64);
        let code = (self.machines[id].program, self.poison.clone());
        let (application, replica) =
            match Application::start(replica_id, code, port.clone(), &self.plan) {
                Ok(started) => started,
                Err(StartError::Incompatible(reason)) => {
                    self.follow_advice(id, &Failure::Incompatible(reason));
                    self.machines[id].disk.kill();
                    return self.queue.after(Duration::ZERO, Event::Start(id));
                }
                Err(error) => panic!("the plan's settings are invalid: {error}"),
            };
        self.observer.note(format_args!(
            "r{id} starts {:?} as {:?}",
            application.program, port.process_id
        ));
        let machine = &mut self.machines[id];
        machine.process = Some(Process {
            cursor: Cursor {
                process: port.process_id,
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
            // An adaptive window is never smaller than this.
            in_flight_max: self.plan.limits.in_flight_max.min(1024),
            waiting: Vec::new(),
            subscribers: Vec::new(),
            connections: BTreeMap::new(),
            applied_before: machine.applied,
            backed_up: false,
            version_at_start: self.observer.history(|history| history.version()),
            summary,
            has_led: false,
            has_only_promised: false,
            installed: None,
            stopping_since: None,
            wakeups: Default::default(),
        });
        for peer in (0..self.machines.len()).filter(|peer| *peer != id) {
            self.connect(id, peer, Duration::ZERO);
        }
        // Otherwise a survey would find nothing, and only cost time.
        if (self.plan.faults.iter()).any(|it| matches!(it, Fault::FillDisks | Fault::Damage)) {
            self.wake_within(id, Task::Survey, Duration::ZERO);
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
        match Disk::open(fs, CLUSTER_NAME, ReplicaId(id as u64), durability) {
            Ok(opened) => {
                machine.disk.repair();
                (machine.disk_fault_armed, machine.unmarked) = (false, false);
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
                self.queue.after(delay, Event::Start(id));
            }
            Err(error) => self
                .observer
                .fail(Rule::NoFailure, format!("r{id}: {error}")),
        }
        None
    }

    fn new_port(&mut self, id: MachineId, boot: Boot) -> Arc<Port> {
        let members = self.machines[id].first_members.clone();
        let is_durable = self.plan.durability == Durability::Disk;
        let files = is_durable.then(|| self.machines[id].files.clone());
        let (machine, id) = (id, ReplicaId(id as u64));
        let settings = self.plan.settings.clone();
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
            machine,
            wall_clocks: self.plan.wall_clocks,
            clock: LocalClock {
                global: self.queue.clock(),
                origin: self.queue.now(),
                rate_percent: self.rng.u64(100 - skew..=100 + skew),
            },
            files: Mutex::new(files),
            woken: AtomicBool::new(false),
            process_id: self.observer.stream(|stream| stream.begin_process(id)),
            rng: Mutex::new(self.rng.fork()),
            observer: self.observer.clone(),
            last_run: Mutex::default(),
        })
    }

    /// Kills the process, and starts the next after `outage`.
    pub fn kill(&mut self, id: MachineId, outage: Duration) {
        self.note_switches();
        let machine = &mut self.machines[id];
        let Some(process) = machine.process.take() else {
            return;
        };
        self.observer.note(format_args!("r{id} dies"));
        machine.disk.kill();
        if self.plan.durability == Durability::Disk {
            let has_only_installed = process.installed == Some(process.summary.decided);
            self.observer
                .reach_if(has_only_installed, Path::CrashAfterInstall);
            self.observer
                .reach_if(process.has_only_promised, Path::CrashAfterPromise);
        }
        machine.lost |= self.plan.durability == Durability::Memory;
        machine.applied = machine.applied.max(process.application.position());
        (machine.paused_until, machine.stalled_until) = (Time::ZERO, Time::ZERO);
        self.observer
            .add_protocol_paths(process.port.tob.lock().coverage().iter());
        for waiting in &process.waiting {
            self.observer
                .history(|history| history.requests.abandon(waiting.request));
        }
        // A machine that lost power closes no connection.
        if self.rng.bool() {
            for &at in &process.peers {
                let delay = self.rng.up_to(self.plan.network.delay_max);
                self.queue
                    .after(delay, Event::Disconnected { at, peer: id });
            }
        }
        drop(process);
        self.close_connections_to(id);
        self.queue.after(outage, Event::Start(id));
    }

    pub fn lose_power(&mut self, id: MachineId) {
        let machine = &mut self.machines[id];
        let is_torn = machine.disk.lose_power();
        machine.files.lose_power(&mut self.rng);
        machine.unmarked |= is_torn;
        self.observer.reach_if(is_torn, Path::TornWrite);
    }

    /// Ends a process that has crashed in a disk call, or has stopped by itself.
    pub fn end_if_dead(&mut self, id: MachineId) {
        let machine = &mut self.machines[id];
        let Some(process) = &machine.process else {
            return;
        };
        if machine.disk_fault_armed && machine.disk.crashed() {
            self.observer.reach(Path::CrashInWrite);
        } else if process.application.has_crashed() {
            self.observer.reach(Path::Poisoned);
        } else if let Some(failure) = process.replica.failure() {
            if !process.application.snapshot_jobs.lock().is_empty()
                && matches!(failure, Failure::ShutDown)
            {
                return;
            }
            self.observer.note(format_args!("r{id} stops: {failure}"));
            match failure {
                Failure::ShutDown if process.stopping_since.is_some() => {
                    self.observer.reach(Path::StoppedCleanly);
                }
                Failure::Incompatible(_) => self.follow_advice(id, &failure),
                Failure::Log(Fatal::Removed(_)) if machine.state == MemberState::Leaving => {
                    machine.state = MemberState::Gone;
                    self.observer.reach(Path::Removed);
                }
                Failure::Log(Fatal::Disk { .. }) if machine.disk_fault_armed => {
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
        self.restart(id);
        if !self.healed && self.rng.bool() {
            self.lose_power(id);
        }
    }
}
