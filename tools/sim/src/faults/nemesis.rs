//! Chooses and injects faults.

use std::time::Duration;

use htr_paxos::storage::faulty::Failure;
use htr_paxos::{Durability, Role};

use super::coverage::Path;
use super::event::{Event, MachineId};
use super::fault::{Fault, Trigger};
use super::requests::Caller;
use super::world::World;
use crate::random::RngExt;

impl World {
    /// Injects a fault, and plans the next.
    pub fn inject_random_fault(&mut self) {
        if self.healed || self.plan.faults.is_empty() {
            return;
        }
        let (anyone, leader) = (self.any_machine(), self.any_leader());
        let victim = leader.filter(|_| self.rng.percent(self.plan.leader_victim_percent));
        let fault = self.rng.pick(&self.plan.faults);
        let outage = self.rng.spread(self.plan.outage_max);
        if leader.is_some() || self.rng.percent(self.plan.leaderless_fault_percent) {
            self.inject(fault, victim.unwrap_or(anyone), outage);
        }
        // Faults come in clusters, so that one often meets the recovery from another.
        let gap = match self.rng.percent(30) {
            true => self.rng.spread(self.plan.fault_gap_max),
            false => self.rng.up_to(self.plan.fault_gap_max),
        };
        self.queue.after(gap, Event::Fault);
    }

    /// Schedules the faults that this seed aims at such a moment.
    pub fn trigger(&mut self, trigger: Trigger, id: MachineId) {
        for aimed in self.plan.aimed.iter().filter(|it| it.trigger == trigger) {
            if !self.healed && self.rng.percent(aimed.percent) {
                self.observer.reach(Path::Triggered);
                let delay = self
                    .rng
                    .spread(self.plan.round_trip_max() * aimed.round_trips_max);
                let outage = self.rng.spread(self.plan.outage_max);
                self.queue
                    .after(delay, Event::Triggered(aimed.fault, id, outage));
            }
        }
    }

    pub fn any_machine(&mut self) -> MachineId {
        self.rng.u8(..self.machines.len() as u8).into()
    }

    /// The leader that has decided most; a deposed one may not know yet.
    pub fn leader(&self) -> Option<MachineId> {
        let statuses = self.machines.iter().filter_map(|machine| machine.status());
        let leaders = statuses.filter(|status| status.role == Role::Leader);
        Some(leaders.max_by_key(|status| status.decided)?.id.0 as MachineId)
    }

    pub fn inject(&mut self, fault: Fault, victim: MachineId, outage: Duration) {
        if self.healed {
            return;
        }
        self.note_recoveries();
        self.observer
            .note(format_args!("FAULT {fault:?} at r{victim} for {outage:?}"));
        let until = self.queue.now() + outage;
        let machine = &mut self.machines[victim];
        match fault {
            Fault::CutLink | Fault::Isolate | Fault::Partition | Fault::Hub => {
                self.cut_links(fault, victim);
            }
            Fault::Depose => {
                // The leader that was deposed before comes back, and the rest are a majority.
                if self.rng.percent(70) {
                    self.end_cuts();
                }
                self.cut_links(Fault::Isolate, victim);
                self.suspect(victim);
                self.trigger(Trigger::Deposed, victim);
            }
            Fault::Suspect => self.suspect(victim),
            Fault::Filter => self.filter_links(victim),
            Fault::ReplayLost => self.replay_lost(victim),
            Fault::Pause => {
                machine.paused_until = until;
                self.observer.reach(Path::Paused);
            }
            Fault::StallApplier => {
                machine.stalled_until = until;
                self.observer.reach(Path::ApplierStalled);
            }
            Fault::HangDisk => {
                machine.disk_hung_until = until;
                self.observer.reach(Path::DiskHung);
            }
            Fault::SlowDown => self.slow_down(victim, until + self.plan.outage_max),
            Fault::FillDisks => {
                let (is_everywhere, room_bytes) =
                    (self.rng.bool(), self.rng.pick(&[0, 3000, 30_000]));
                let machines = self.machines.iter_mut().enumerate();
                for (_, machine) in machines.filter(|(id, _)| is_everywhere || *id == victim) {
                    let used_bytes: usize = machine.disk.files().values().map(Vec::len).sum();
                    machine
                        .disk
                        .set_capacity(Some(used_bytes as u64 + room_bytes));
                    machine.disk_full_until = until;
                }
            }
            Fault::Kill => {
                if self.plan.durability == Durability::Disk || self.take_state(victim) {
                    self.observer.reach(Path::Killed);
                    self.kill(victim, outage);
                }
            }
            Fault::PowerLoss => {
                self.kill(victim, outage);
                self.lose_power(victim);
            }
            Fault::Blackout => self.blackout(outage),
            Fault::CrashInWrite | Fault::FailDisk if machine.disk_fault_armed => {}
            Fault::CrashInWrite | Fault::FailDisk => {
                let failure = match fault {
                    Fault::CrashInWrite => Failure::Crash,
                    _ => self.rng.pick(&[Failure::Full, Failure::Sync]),
                };
                machine.disk.fail_after(self.rng.u64(..40), failure);
                machine.disk_fault_armed = true;
            }
            Fault::Wipe => self.wipe(victim, outage),
            Fault::Damage => {
                if self.damage(victim, "") && self.rng.bool() {
                    self.kill(victim, outage);
                }
            }
            Fault::Deploy => self.deploy_to(victim),
            Fault::DeployToAll => (0..self.machines.len()).for_each(|id| self.deploy_to(id)),
            Fault::TakeBack => self.take_back(victim),
            Fault::Requests => self.burst_from(Caller::Local(victim)),
            Fault::DropClient => self.drop_any_connection(),
            Fault::Transfer | Fault::AddMember | Fault::RemoveMember | Fault::ChangeLearners => {
                self.administer(fault, victim)
            }
        }
    }

    fn blackout(&mut self, outage: Duration) {
        self.observer.reach(Path::Blackout);
        for id in 0..self.machines.len() {
            let outage = self.rng.up_to(outage);
            self.kill(id, outage);
            self.lose_power(id);
        }
    }
}
