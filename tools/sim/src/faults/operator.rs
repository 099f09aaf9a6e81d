//! What an operator asks of a leader, in the midst of the faults.

use htr_paxos::protocol::invariants::Phase;
use htr_paxos::protocol::{Change, Protocol};
use htr_paxos::{Member, ReplicaId, Role};
use htr_tob::Broadcast;

use super::coverage::Path;
use super::event::{MACHINES_MAX, MachineId};
use super::fault::Fault;
use super::machine::{Machine, MemberState, machines_of, member};
use super::world::World;
use crate::random::RngExt;

impl World {
    /// Asks a replica that takes itself for the leader, so a deposed one may begin a change too.
    pub fn administer(&mut self, fault: Fault, victim: MachineId) {
        let leads = self.machines[victim].role() == Some(Role::Leader);
        let leader = if leads {
            Some(victim)
        } else {
            self.any_leader()
        };
        let Some(leader) = leader.filter(|id| !self.is_paused(*id)) else {
            return;
        };
        let Some(port) = self.machines[leader]
            .process
            .as_ref()
            .map(|it| it.port.clone())
        else {
            return;
        };
        let (id, newcomer) = (ReplicaId(victim as u64), self.machines.len());
        let is_member = |it: &&Machine| it.state == MemberState::Member;
        let staying = self.machines.iter().filter(is_member).count()
            - usize::from(is_member(&&self.machines[victim]));
        let may_leave = self.machines[victim].state != MemberState::Gone
            && staying >= self.plan.members_min
            && self.last_old_member() != Some(victim)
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
            Fault::ChangeLearners => self.change_absent_learners(&port.status().members),
            _ => return,
        };
        let result = port.tob.lock().administer(port.clock.now(), change.clone());
        self.observer
            .note(format_args!("r{leader} is asked {change:?}: {result:?}"));
        match (result, change) {
            (Err(_), _) => {}
            _ if fault == Fault::ChangeLearners => {}
            (_, Change::Add(added)) => self.join(added),
            (_, Change::Remove(_)) => self.machines[victim].state = MemberState::Leaving,
            _ => self.observer.reach(Path::Transfer),
        }
        self.after_input(leader);
    }

    pub fn any_leader(&mut self) -> Option<MachineId> {
        let leaders = self
            .processes()
            .filter(|(_, it)| it.summary.phase == Phase::Leader);
        let leaders = Vec::from_iter(leaders.map(|(id, _)| id));
        (!leaders.is_empty()).then(|| self.rng.pick(&leaders))
    }

    pub fn has_absent_learner(&self) -> bool {
        let status = self.leader().and_then(|id| self.machines[id].status());
        status.is_some_and(|it| machines_of(&it.members).len() < it.members.len())
    }

    /// Their ids are past those of all machines.
    fn change_absent_learners(&mut self, members: &[Member]) -> Change {
        if let Some(absent) = members.iter().find(|it| it.id.0 >= MACHINES_MAX as u64) {
            return Change::Remove(absent.id);
        }
        self.absent_learners += 1;
        let mut added = member(MACHINES_MAX + self.absent_learners);
        added.voter = false;
        Change::Add(added)
    }

    fn join(&mut self, mut added: Member) {
        let state = if added.voter {
            MemberState::Joining
        } else {
            MemberState::Learner
        };
        let present = self
            .machines
            .iter()
            .enumerate()
            .filter(|(_, it)| it.state != MemberState::Gone);
        // As with `--join`, its own cluster file gives it no vote.
        added.voter = false;
        self.add_machine(
            present.map(|(id, _)| member(id)).chain([added]).collect(),
            state,
        );
    }
}
