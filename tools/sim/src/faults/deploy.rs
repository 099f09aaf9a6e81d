//! The operator who deploys new programs, takes them back, and follows the replicas' advice.

use std::time::Duration;

use htr::{Failure, sans_io};
use htr_paxos::{Durability, Time};

use super::check::Rule;
use super::coverage::Path;
use super::event::{Event, MachineId};
use super::fault::Fault;
use super::machine::{Machine, MemberState, machines_of};
use super::workload::Program;
use super::world::World;
use crate::random::RngExt;

pub const OPERATOR_GAP: Duration = Duration::from_millis(100);
/// A clean stop waits this long for its snapshot.
const STOP_MAX: Duration = Duration::from_millis(500);

/// After the healing, the replicas get this long to switch without the previous program.
const UNAIDED_SPAN: Duration = Duration::from_secs(3);

/// An addition that is not decided this long after the healing never will be.
const ADDITION_MAX: Duration = Duration::from_secs(20);

pub struct Deploy {
    /// What was in force when the deploy began.
    pub previous: Program,
    pub target: Program,
    /// The most switches that any replica has heard of: when the deploy began, and now.
    switches: (u64, u64),
}

impl Deploy {
    pub fn new(target: Program) -> Self {
        Self {
            previous: Program::First,
            target,
            switches: (0, 0),
        }
    }

    fn has_switched(&self) -> bool {
        self.switches.1 > self.switches.0
    }
}

impl World {
    pub fn note_switches(&mut self) {
        let heard = self
            .processes()
            .map(|(_, it)| it.application.switches())
            .max();
        self.deploy.switches.1 = self.deploy.switches.1.max(heard.unwrap_or(0));
    }

    /// The members that are down, run another program, or report a problem.
    pub fn not_deployed(&self) -> impl Iterator<Item = MachineId> {
        let status = self.leader().and_then(|id| self.machines[id].status());
        let members = status.map_or(Vec::from_iter(0..self.machines.len()), |it| {
            machines_of(&it.members)
        });
        members.into_iter().filter(|&id| {
            self.machines[id].process.as_ref().is_none_or(|it| {
                it.application.program != self.deploy.target
                    || sans_io::problem(&it.replica).is_some()
            })
        })
    }

    /// Restarts the victim with the new program. Begins the next deploy once the last is over.
    pub fn deploy_to(&mut self, victim: MachineId) {
        // The first process to be heard decides what a new cluster's data is.
        if !self.observer.stream(|stream| stream.has_begun()) {
            return;
        }
        self.note_switches();
        let Deploy {
            previous,
            target,
            switches,
        } = self.deploy;
        let later = Vec::from_iter(Program::ALL.into_iter().filter(|it| *it > target));
        let is_over = previous == target
            || self.deploy.has_switched() && self.not_deployed().next().is_none();
        if is_over && !later.is_empty() {
            self.machines.iter_mut().for_each(|it| it.program = target);
            self.deploy = Deploy {
                previous: target,
                target: self.rng.pick(&later),
                switches: (switches.1, switches.1),
            };
            self.observer
                .note(format_args!("DEPLOY {:?}", self.deploy.target));
        }
        self.replace_program(victim, self.deploy.target);
    }

    pub fn take_back(&mut self, victim: MachineId) {
        self.note_switches();
        // Once all have stopped, the new program may drop the requests that were still on their
        // way. The model cannot forget them if the old one has run them meanwhile.
        let previous = self.deploy.previous;
        let is_old = |it: &Machine| it.state == MemberState::Member && it.program == previous;
        if !self.deploy.has_switched()
            && self.machines.iter().any(is_old)
            && self.replace_program(victim, previous)
        {
            self.observer.reach(Path::TakenBack);
        }
    }

    /// Says whether it did.
    fn replace_program(&mut self, id: MachineId, program: Program) -> bool {
        let is_durable = self.plan.durability == Durability::Disk;
        let is_same = self.machines[id].running_program() == program;
        if is_same || !is_durable && !self.take_state(id) {
            return false;
        }
        self.machines[id].program = program;
        match self.healed || self.rng.percent(70) {
            true => self.stop_cleanly(id),
            false => self.restart(id),
        }
        true
    }

    pub fn restart(&mut self, id: MachineId) {
        let outage = self.rng.spread(self.plan.outage_max);
        self.kill(id, outage);
    }

    pub fn stop_cleanly(&mut self, id: MachineId) {
        let now = self.queue.now();
        if let Some(process) = &mut self.machines[id].process {
            let began = *process.stopping_since.get_or_insert(now);
            sans_io::begin_stop(&process.replica);
            if now - began > STOP_MAX {
                return self.restart(id);
            }
            self.after_replica(id);
            self.end_if_dead(id);
        }
    }

    /// Gives a replica the program that its failure calls for.
    pub fn follow_advice(&mut self, id: MachineId, failure: &Failure) {
        self.note_switches();
        let Deploy {
            previous, target, ..
        } = self.deploy;
        let program = self.machines[id].running_program();
        if failure
            .to_string()
            .contains("start the previous program on one replica")
            && program > previous
        {
            self.observer.reach(Path::PreviousProgramNeeded);
            self.machines[id].program = previous;
        } else if program <= previous
            && program < target
            && (self.deploy.has_switched() || program < previous)
        {
            self.observer.reach(Path::Outdated);
            self.machines[id].program = target;
            if self.plan.durability == Durability::Memory {
                self.beyond_model |= !self.is_tolerable(Some(id), None);
            }
        } else {
            self.observer.fail(
                Rule::NoFailure,
                format!("r{id}, with {program:?}, stops: {failure}"),
            );
        }
    }

    /// The operator's regular look at the cluster. After the healing, the deploy is finished.
    pub fn operate(&mut self) {
        self.queue.after(OPERATOR_GAP, Event::Operate);
        self.note_switches();
        self.skip_held_request();
        for id in 0..self.machines.len() {
            let process = self.machines[id].process.as_ref();
            if process.is_some_and(|it| it.stopping_since.is_some()) && !self.is_paused(id) {
                self.stop_cleanly(id);
            }
        }
        if self.healed {
            self.finish_deploy();
        }
    }

    /// The member that must keep the previous program, since it may hold the only state.
    pub fn last_old_member(&self) -> Option<MachineId> {
        let (deploy, machines) = (&self.deploy, self.machines.iter().enumerate());
        let mut old = machines.filter(|(_, it)| {
            it.state == MemberState::Member && !it.lost && it.program == deploy.previous
        });
        let is_pending = deploy.previous < deploy.target && !deploy.has_switched();
        let (id, _) = old.next().filter(|_| is_pending)?;
        old.next().is_none().then_some(id)
    }

    /// A learner, or a machine whose addition was lost with a leader, will never vote. So once the
    /// membership has settled, its state does not count.
    fn give_up_lost_additions(&mut self) {
        let status = self.leader().and_then(|id| self.machines[id].status());
        let is_late = self.queue.now() - Time::ZERO > self.plan.fault_phase + ADDITION_MAX;
        if let Some(mut status) = status.filter(|_| is_late) {
            status.members.retain(|it| it.voter);
            let voters = machines_of(&status.members);
            for (id, machine) in self.machines.iter_mut().enumerate() {
                machine.lost &= machine.state == MemberState::Member || voters.contains(&id);
            }
        }
    }

    fn finish_deploy(&mut self) {
        let Deploy {
            previous, target, ..
        } = self.deploy;
        let needs_old = |id: &MachineId| {
            let process = self.machines[*id].process.as_ref();
            let problem = process.and_then(|it| sans_io::problem(&it.replica));
            problem.is_some_and(|it| it.contains("a replica with the previous program"))
        };
        let stuck = Vec::from_iter(self.not_deployed().filter(needs_old));
        if previous < target && self.has_absent_learner() {
            self.administer(Fault::ChangeLearners, 0);
        }
        self.give_up_lost_additions();
        let is_kept = target.needs_handover(previous) || !stuck.is_empty();
        let kept = self.last_old_member().filter(|_| is_kept);
        let mut old = (self.machines.iter().enumerate())
            .filter(|(_, it)| it.state != MemberState::Gone && it.running_program() != target)
            .map(|(id, _)| id);
        if let Some(id) = old.find(|id| Some(*id) != kept) {
            self.replace_program(id, target);
        } else if kept.is_none()
            && self.queue.now() - Time::ZERO > self.plan.fault_phase + UNAIDED_SPAN
            && !self.deploy.has_switched()
            && let Some(&id) = stuck.iter().find(|id| {
                self.machines[**id].state == MemberState::Member && !self.machines[**id].lost
            })
        {
            self.replace_program(id, previous);
        }
    }
}
