//! Chooses and injects faults.

use std::time::Duration;

use htr_paxos::storage::faulty::Failure;
use htr_paxos::{Durability, Role, Status};

use super::coverage::Path;
use super::event::{Event, MachineId};
use super::plan::Fault;
use super::world::World;
use crate::chance::Chance;

impl World {
    /// Injects a fault, and plans the next.
    pub fn strike(&mut self) {
        if self.healed {
            return;
        }
        let anyone = self.any_machine();
        let victim = self.leader().filter(|_| self.rng.percent(40));
        self.strike_at(victim.unwrap_or(anyone));
        // Faults come in clusters, so that one often meets the recovery from another.
        let gap = match self.rng.percent(30) {
            true => self.rng.spread(self.plan.fault_gap_max),
            false => self.rng.up_to(self.plan.fault_gap_max),
        };
        self.agenda.after(gap, Event::Fault);
    }

    pub fn strike_at(&mut self, victim: MachineId) {
        if self.healed || self.plan.faults.is_empty() {
            return;
        }
        self.note_recoveries();
        let fault = self.rng.pick(&self.plan.faults);
        let outage = self.rng.spread(self.plan.outage_max);
        self.observer
            .note(format_args!("FAULT {fault:?} at r{victim} for {outage:?}"));
        self.inject(fault, victim, outage);
    }

    /// Elections and changes of membership are over too quickly for chance alone to hit them.
    pub fn lie_in_wait(&mut self, id: MachineId, status: &Status) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        let voters = status.members.iter().filter(|it| it.voter).count();
        let outlook = (status.role, status.leader, status.members.len(), voters);
        if std::mem::replace(&mut process.outlook, outlook) != outlook
            && self.rng.percent(self.plan.ambush_percent)
        {
            self.observer.reach(Path::Ambushed);
            let delay = self
                .rng
                .spread(self.plan.weather.delay_max + self.plan.disk_delay_max);
            self.agenda.after(delay, Event::Ambush(id));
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

    fn inject(&mut self, fault: Fault, victim: MachineId, outage: Duration) {
        let until = self.agenda.now() + outage;
        let machine = &mut self.machines[victim];
        match fault {
            Fault::CutLink | Fault::Isolate | Fault::Partition | Fault::Hub => {
                self.cut_links(fault, victim);
            }
            Fault::Depose => {
                self.cut_links(Fault::Isolate, victim);
                for at in (0..self.machines.len()).filter(|at| *at != victim) {
                    let delay = self.plan.weather.delay_max;
                    self.agenda
                        .after(delay, Event::Disconnected { at, peer: victim });
                }
            }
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
            Fault::CrashInWrite | Fault::FailDisk if machine.sabotaged => {}
            Fault::CrashInWrite | Fault::FailDisk => {
                let failure = match fault {
                    Fault::CrashInWrite => Failure::Crash,
                    _ => self.rng.pick(&[Failure::Full, Failure::Sync]),
                };
                machine.disk.fail_after(self.rng.u64(..40), failure);
                machine.sabotaged = true;
            }
            Fault::Wipe => self.wipe(victim, outage),
            Fault::Damage => {
                if self.damage(victim, "") && self.rng.bool() {
                    self.kill(victim, outage);
                }
            }
            Fault::DropClient => self.drop_any_connection(),
            Fault::Transfer | Fault::AddMember | Fault::RemoveMember => {
                self.administer(fault, victim)
            }
        }
    }

    fn cut_links(&mut self, fault: Fault, victim: MachineId) {
        let (other, sides) = (self.any_machine(), self.rng.u32(..));
        let (outward, inward) =
            self.rng
                .pick(&[(true, true), (true, true), (true, false), (false, true)]);
        let is_cut = |from: MachineId, to: MachineId| match fault {
            Fault::CutLink => {
                (outward && (from, to) == (victim, other))
                    || (inward && (to, from) == (victim, other))
            }
            Fault::Isolate => (outward && from == victim) || (inward && to == victim),
            Fault::Hub => from != victim && to != victim,
            _ => (sides >> from) & 1 != (sides >> to) & 1,
        };
        // A cut that is shorter than an election is only loss.
        let outage = self
            .rng
            .up_to(self.plan.outage_max + self.plan.settings.election_timeout);
        for from in 0..self.machines.len() {
            for to in (0..self.machines.len()).filter(|&to| to != from && is_cut(from, to)) {
                let both = is_cut(to, from);
                self.observer.reach(if both {
                    Path::LinkCut
                } else {
                    Path::LinkCutOneWay
                });
                self.observer
                    .note(format_args!("cut r{from} -> r{to} for {outage:?}"));
                self.cut(from, to, outage);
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
