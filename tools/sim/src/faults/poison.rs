//! A request that kills the processes that run it, and the operator who gives it up.

use std::sync::Arc;
use std::time::Duration;

use htr::sans_io::{self, Fate, SkipStep};
use htr_paxos::{ReplicaId, Time};
use parking_lot::Mutex;

use super::coverage::Path;
use super::event::{MachineId, Task};
use super::machine::{MemberState, machines_of};
use super::workload::RequestId;
use super::world::World;
use crate::random::RngExt;

/// A member that has not reached a held request this long after the healing never will.
const CATCH_UP_MAX: Duration = Duration::from_secs(10);

/// Whom a seed's poison request kills.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Victims {
    All,
    /// The one that is spared finishes the request, so it must never be skipped.
    AllBut(ReplicaId),
}

#[derive(Clone, Default)]
pub struct Poison(Arc<Mutex<Option<(RequestId, Victims)>>>);

impl Poison {
    pub fn kills(&self, request: RequestId, replica: ReplicaId) -> bool {
        let poison = *self.0.lock();
        poison.is_some_and(|(it, victims)| it == request && victims != Victims::AllBut(replica))
    }
}

impl World {
    /// At times makes this request the seed's one poison request.
    pub fn maybe_poison(&mut self, request: RequestId) {
        if let Some(victims) = self.plan.poison.take_if(|_| self.rng.percent(30)) {
            *self.poison.0.lock() = Some((request, victims));
        }
    }

    /// Runs `htrctl skip` for a request that some replica holds back.
    pub fn skip_held_request(&mut self) {
        let held =
            |(id, it): (_, &super::process::Process)| Some((id, sans_io::stalled(&it.replica)?));
        let Some((holder, position)) = self.processes().find_map(held) else {
            return;
        };
        let statuses = self.machines.iter().filter_map(|it| it.status());
        let status = statuses
            .max_by_key(|it| it.decided)
            .expect("the holder runs");
        let members = machines_of(&status.members);
        let ask = |member: usize, step| self.ask_to_skip(members[member], position, step).ok_or(());
        match sans_io::skip_on_all(members.len(), ask) {
            Ok(None) => self.observer.reach(Path::Skipped),
            Ok(Some((_, Fate::Finished | Fate::FinishedBeforeRestart))) => {
                // The operator mends the cause instead.
                self.observer.reach(Path::SkipRefused);
                self.poison.0.lock().take();
                self.stop_cleanly(holder);
            }
            Ok(Some((member, Fate::Unreached))) => self.empty_laggard(members[member], position),
            Ok(Some(_)) | Err(()) => {}
        }
    }

    /// The others take no snapshot for a member that lags, so the manual has it start empty.
    fn empty_laggard(&mut self, id: MachineId, held: sans_io::Position) {
        let is_late = self.queue.now() - Time::ZERO > self.plan.fault_phase + CATCH_UP_MAX;
        let lags = (self.machines[id].status()).is_some_and(|it| it.decided < held.slot);
        if is_late && lags {
            // It is listed, so it counts towards the members although it has never voted.
            if self.machines[id].state == MemberState::Joining {
                self.machines[id].state = MemberState::Member;
            }
            self.backup = None;
            self.wipe(id, Duration::ZERO);
        }
    }

    /// The replica may work between two calls, and a call may get lost.
    fn ask_to_skip(
        &mut self,
        id: MachineId,
        position: sans_io::Position,
        step: SkipStep,
    ) -> Option<Fate> {
        if self.is_paused(id) || !self.healed && self.rng.percent(10) {
            return None;
        } else if self.rng.bool() {
            self.work(id, true);
            self.end_if_dead(id);
        }
        let fate = sans_io::skip(&self.machines[id].process.as_ref()?.replica, position, step);
        self.observer.note(format_args!(
            "r{id} is asked {step:?} for {position:?}: {fate:?}"
        ));
        self.wake_within(id, Task::Apply, self.plan.apply_delay_max);
        self.after_replica(id);
        fate
    }
}
