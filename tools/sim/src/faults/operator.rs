//! What an operator asks of the leader, in the midst of the faults.

use htr_paxos::protocol::{Change, Protocol};
use htr_paxos::{Member, ReplicaId};

use super::coverage::Path;
use super::event::{MACHINES_MAX, MachineId};
use super::machine::{Standing, member};
use super::plan::Fault;
use super::world::World;
use crate::chance::Chance;

impl World {
    pub fn administer(&mut self, fault: Fault, victim: MachineId) {
        let Some(leader) = self.leader().filter(|id| !self.is_paused(*id)) else {
            return;
        };
        let (id, newcomer) = (ReplicaId(victim as u64), self.machines.len());
        let may_leave = self.machines[victim].standing != Standing::Gone
            && self.is_tolerable(None, Some(victim))
            && !self.beyond_model;
        let change = match fault {
            Fault::Transfer if victim == leader => Change::HandOver,
            Fault::Transfer => Change::Transfer(id),
            Fault::AddMember if newcomer < MACHINES_MAX.min(self.plan.replicas + 2) => {
                let mut added = member(newcomer);
                added.voter = self.rng.percent(80);
                Change::Add(added)
            }
            Fault::RemoveMember if may_leave => Change::Remove(id),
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
            (_, Change::Add(added)) => self.join(added),
            (_, Change::Remove(_)) => self.machines[victim].standing = Standing::Leaving,
            _ => self.observer.reach(Path::Transfer),
        }
        self.after_input(leader);
    }

    fn join(&mut self, mut added: Member) {
        let standing = if added.voter {
            Standing::Joining
        } else {
            Standing::Learner
        };
        let present = self
            .machines
            .iter()
            .enumerate()
            .filter(|(_, it)| it.standing != Standing::Gone);
        // As with `--join`, its own cluster file gives it no vote.
        added.voter = false;
        self.add_machine(
            present.map(|(id, _)| member(id)).chain([added]).collect(),
            standing,
        );
    }
}
