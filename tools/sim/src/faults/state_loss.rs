//! Faults that cost a replica its state, and how many of them a cluster must survive.

use std::time::Duration;

use htr_paxos::Durability;

use super::coverage::Path;
use super::event::MachineId;
use super::fault::Fault;
use super::machine::MemberState;
use super::world::World;
use crate::random::RngExt;

impl World {
    pub fn wipe(&mut self, victim: MachineId, outage: Duration) {
        if self.take_state(victim) {
            self.observer.reach(Path::Wiped);
            self.kill(victim, outage);
            self.machines[victim].disk.wipe();
            self.machines[victim].disk.set_capacity(None);
            self.machines[victim].files.wipe();
            // A cluster is bootstrapped only if all its members hold the backup. Later that is a choice.
            let is_bootstrapped = self.observer.stream(|stream| stream.has_begun());
            if let Some(backup) = self
                .backup
                .as_ref()
                .filter(|_| !is_bootstrapped || self.rng.bool())
            {
                backup.restore(&self.machines[victim].disk, victim);
            }
        }
    }

    /// At times damages a snapshot that was just written, if a peer is likely to ask for it.
    pub fn damage_new_snapshot(&mut self, id: MachineId) {
        if self.healed || !self.plan.faults.contains(&Fault::Damage) {
            return;
        }
        let trimmed = self.machines[id].status().and_then(|it| it.snapshot);
        let mut statuses = self.machines.iter().filter_map(|it| it.status());
        if statuses.any(|it| Some(it.decided) < trimmed) && self.rng.percent(20) {
            self.damage(id, "snapshot");
        }
    }

    /// Flips a bit in, cuts or removes a file whose name starts with `prefix`. Says whether it did.
    pub fn damage(&mut self, victim: MachineId, prefix: &str) -> bool {
        let machine = &self.machines[victim];
        let mut files = Vec::from_iter(machine.disk.files());
        files.retain(|(name, bytes)| {
            name.starts_with(prefix) && name.ends_with(".htr") && !bytes.is_empty()
        });
        // A damaged replica only joins, so before the bootstrap it would wait for an operator.
        let is_bootstrapped = self.observer.stream(|stream| stream.has_begun());
        if machine.damaged || files.is_empty() || !is_bootstrapped || !self.take_state(victim) {
            return false;
        }
        let (name, mut bytes) = files.swap_remove(self.rng.u32(..files.len() as u32) as usize);
        let place = self.rng.u32(..bytes.len() as u32) as usize;
        // A flip in the last group without its mark is the same bytes as a torn write.
        let may_flip = !(self.machines[victim].unmarked && name.starts_with("log"));
        let kind = self.rng.u8(..if may_flip { 4 } else { 2 });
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
        true
    }

    pub fn note_recoveries(&mut self) {
        for machine in &mut self.machines {
            let is_stopping =
                (machine.process.as_ref()).is_some_and(|it| it.stopping_since.is_some());
            if machine.votes() && !machine.damaged && !is_stopping {
                machine.lost = false;
                if machine.state == MemberState::Joining {
                    machine.state = MemberState::Member;
                    self.observer.reach(Path::Joined);
                }
            }
        }
    }

    /// Whether those that have lost their state are a minority of every membership that may
    /// come about, if `victim` loses its own and `leaver` goes.
    pub fn is_tolerable(&self, victim: Option<MachineId>, leaver: Option<MachineId>) -> bool {
        let (mut certain, mut lost) = (0, 0);
        for (id, machine) in self.machines.iter().enumerate() {
            certain += usize::from(machine.state == MemberState::Member && leaver != Some(id));
            lost += usize::from(
                !matches!(machine.state, MemberState::Gone | MemberState::Learner)
                    && (machine.lost || victim == Some(id)),
            );
        }
        2 * lost < certain
    }

    /// Marks the victim's state as lost, if the run can afford that.
    pub fn take_state(&mut self, victim: MachineId) -> bool {
        let has_only_state = self.last_old_member() == Some(victim)
            && self.deploy.target.needs_handover(self.deploy.previous);
        if self.plan.durability == Durability::Memory && has_only_state {
            return false;
        } else if !self.is_tolerable(Some(victim), None) {
            // With no state left anywhere, the replicas would rightly bootstrap a new cluster.
            let mut others = self
                .machines
                .iter()
                .enumerate()
                .filter(|(id, _)| *id != victim);
            let has_survivor =
                others.any(|(_, it)| it.state == MemberState::Member && !it.lost && it.votes());
            if !self.plan.may_lose_majority || !has_survivor {
                return false;
            }
            self.observer.reach(Path::MajorityLost);
            self.beyond_model = true;
        }
        self.machines[victim].lost = true;
        true
    }
}
