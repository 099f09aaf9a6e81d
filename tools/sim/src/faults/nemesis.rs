//! Chooses and injects faults.

use std::time::Duration;

use htr_paxos::protocol::{Admin, Protocol};
use htr_paxos::storage::faulty::Failure;
use htr_paxos::{Durability, ReplicaId, Role};

use super::coverage::Path;
use super::machine::{MACHINES_MAX, MachineId, Standing, member};
use super::world::{Event, World};
use crate::chance::Chance;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    CutLink,
    /// Cuts the victim off from all, in one direction or both.
    Isolate,
    Partition,
    /// Leaves only the victim's links.
    Hub,
    Pause,
    Kill,
    StallApplier,
    HangDisk,
    DropClient,
    Transfer,
    AddMember,
    RemoveMember,
    PowerLoss,
    Blackout,
    CrashInWrite,
    FailDisk,
    Wipe,
    Damage,
}

impl Fault {
    pub const ANYWHERE: &[Self] = &[
        Self::CutLink,
        Self::Isolate,
        Self::Partition,
        Self::Hub,
        Self::Pause,
        Self::Kill,
        Self::Kill,
        Self::StallApplier,
        Self::HangDisk,
        Self::DropClient,
        Self::Transfer,
        Self::AddMember,
        Self::RemoveMember,
    ];
    pub const ON_DISK: &[Self] = &[
        Self::PowerLoss,
        Self::Blackout,
        Self::CrashInWrite,
        Self::FailDisk,
        Self::Wipe,
        Self::Damage,
    ];
}

impl World {
    pub fn strike(&mut self) {
        if self.healed || self.plan.faults.is_empty() {
            return;
        }
        self.note_recoveries();
        let anyone = self.any_machine();
        let victim = self
            .leader()
            .filter(|_| self.rng.percent(40))
            .unwrap_or(anyone);
        let fault = self.rng.pick(&self.plan.faults);
        let outage = self.rng.spread(self.plan.outage_max);
        self.observer
            .note(format_args!("FAULT {fault:?} at r{victim} for {outage:?}"));
        self.inject(fault, victim, outage);
        // Faults come in clusters, so that one often meets the recovery from another.
        let gap_max = self.plan.fault_gap_max;
        let gap = if self.rng.percent(30) {
            self.rng.spread(gap_max)
        } else {
            self.rng.up_to(gap_max)
        };
        self.agenda.after(gap, Event::Fault);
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
            Fault::Damage => self.damage(victim, outage),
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

    fn wipe(&mut self, victim: MachineId, outage: Duration) {
        if self.take_state(victim) {
            self.observer.reach(Path::Wiped);
            self.kill(victim, outage);
            self.machines[victim].disk.wipe();
        }
    }

    /// Flips a bit, cuts a file or removes one, at times under the running process.
    fn damage(&mut self, victim: MachineId, outage: Duration) {
        let machine = &self.machines[victim];
        let mut files = Vec::from_iter(machine.disk.files());
        files.retain(|(name, bytes)| name.ends_with(".htr") && !bytes.is_empty());
        if machine.damaged || files.is_empty() || !self.take_state(victim) {
            return;
        }
        let (name, mut bytes) = files.swap_remove(self.rng.u32(..files.len() as u32) as usize);
        let place = self.rng.u32(..bytes.len() as u32) as usize;
        let kind = self.rng.u8(..4);
        match kind {
            0 => bytes.truncate(place),
            _ => bytes[place] ^= 1 << self.rng.u8(..8),
        }
        self.observer.note(format_args!(
            "r{victim} has {name} damaged at {place}, kind {kind}"
        ));
        self.machines[victim]
            .disk
            .overwrite(&name, (kind != 1).then_some(bytes));
        self.machines[victim].damaged = true;
        if self.rng.bool() {
            self.kill(victim, outage);
        }
    }

    pub fn note_recoveries(&mut self) {
        for machine in &mut self.machines {
            if machine.votes() && !machine.damaged {
                machine.lost = false;
                if machine.standing == Standing::Joining {
                    machine.standing = Standing::Member;
                    self.observer.reach(Path::Joined);
                }
            }
        }
    }

    /// Whether those that have lost their state are a minority of every membership that may
    /// come about, if `victim` loses its own and `leaver` goes.
    fn is_tolerable(&self, victim: Option<MachineId>, leaver: Option<MachineId>) -> bool {
        let (mut certain, mut lost) = (0, 0);
        for (id, machine) in self.machines.iter().enumerate() {
            certain += usize::from(machine.standing == Standing::Member && leaver != Some(id));
            lost += usize::from(
                machine.standing != Standing::Gone && (machine.lost || victim == Some(id)),
            );
        }
        2 * lost < certain
    }

    /// Marks the victim's state as lost, if the run can afford that.
    fn take_state(&mut self, victim: MachineId) -> bool {
        if !self.is_tolerable(Some(victim), None) {
            // With no state left anywhere, the replicas would rightly found a new cluster.
            let mut others = self
                .machines
                .iter()
                .enumerate()
                .filter(|(id, _)| *id != victim);
            let witness =
                others.any(|(_, it)| it.standing == Standing::Member && !it.lost && it.votes());
            if !self.plan.reckless || !witness {
                return false;
            }
            self.observer.reach(Path::MajorityLost);
            self.beyond_model = true;
        }
        self.machines[victim].lost = true;
        true
    }

    fn administer(&mut self, fault: Fault, victim: MachineId) {
        let Some(leader) = self.leader().filter(|id| !self.is_paused(*id)) else {
            return;
        };
        let (id, newcomer) = (ReplicaId(victim as u64), self.machines.len());
        let may_leave = self.machines[victim].standing != Standing::Gone
            && self.is_tolerable(None, Some(victim))
            && !self.beyond_model;
        let change = match fault {
            Fault::Transfer if victim == leader => Admin::HandOver,
            Fault::Transfer => Admin::Transfer(id),
            Fault::AddMember if newcomer < MACHINES_MAX.min(self.plan.replicas + 2) => {
                Admin::Add(member(newcomer))
            }
            Fault::RemoveMember if may_leave => Admin::Remove(id),
            _ => return,
        };
        let Some(process) = &self.machines[leader].process else {
            return;
        };
        let result = process
            .port
            .tob
            .lock()
            .administer(process.port.clock.now(), change.clone());
        self.observer
            .note(format_args!("r{leader} is asked {change:?}: {result:?}"));
        match (result, change) {
            (Err(_), _) => {}
            (_, Admin::Add(_)) => {
                let present =
                    (0..newcomer).filter(|id| self.machines[*id].standing != Standing::Gone);
                self.add_machine(present.chain([newcomer]).collect(), Standing::Joining);
            }
            (_, Admin::Remove(_)) => self.machines[victim].standing = Standing::Leaving,
            _ => self.observer.reach(Path::Transfer),
        }
        self.after_input(leader);
    }
}
