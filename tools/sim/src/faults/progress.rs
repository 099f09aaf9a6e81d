//! The end of a run: everything is healed, and the cluster must get back to work.

use std::fmt::Write;
use std::time::Duration;

use htr::Options;
use htr::sans_io;
use htr_paxos::{Durability, Role, Time};

use super::check::Rule;
use super::coverage::Path;
use super::event::{Event, MachineId};
use super::machine::{MemberState, machines_of};
use super::requests::{Caller, Kind, Request};
use super::workload::{ArrayName, Ending, Key, Step, Work, WriteOp};
use super::world::World;

const CHECK_GAP: Duration = Duration::from_millis(60);
/// Longer than any request's default deadline, and than a client's longest patience.
const RECOVERY_MAX: Duration = Duration::from_secs(60);
/// How long a request may stand still on a replica that lacks nothing. It is far less than the
/// default deadline, which would otherwise hide that the replica has mislaid the request.
const STANDSTILL_MAX: Duration = Duration::from_secs(3);
/// How long a cluster that has lost too much is watched for safety alone.
const SAFETY_ONLY_SPAN: Duration = Duration::from_secs(3);

impl World {
    pub fn heal(&mut self) {
        self.observer.note(format_args!("HEALED"));
        self.end_probes();
        self.healed = true;
        for id in 0..self.machines.len() {
            let machine = &mut self.machines[id];
            machine.disk.repair();
            // Damage that nothing has come across stays until a restart finds it.
            if machine.damaged && self.plan.durability == Durability::Disk {
                self.kill(id, Duration::ZERO);
            }
            self.start(id);
        }
        self.queue.after(CHECK_GAP, Event::Check);
    }

    /// Says whether the run is over.
    pub fn check_progress(&mut self) -> bool {
        self.note_recoveries();
        let waited = self.queue.now() - (Time::ZERO + self.plan.fault_phase);
        match self.missing_progress() {
            None => {
                self.observer.reach(Path::Progress);
                (self.observer).reach_if(self.deploy.target > self.deploy.previous, Path::Upgraded);
            }
            Some(_) if self.beyond_model && waited > SAFETY_ONLY_SPAN => {}
            Some(missing) if waited > RECOVERY_MAX => {
                self.observer
                    .fail(Rule::Progress, format!("{missing};{}", self.describe()));
            }
            Some(_) => {
                self.queue.after(CHECK_GAP, Event::Check);
                return false;
            }
        }
        true
    }

    /// What is still missing, if anything.
    fn missing_progress(&mut self) -> Option<String> {
        let Some(status) = self.leader().and_then(|id| self.machines[id].status()) else {
            return Some("there is no leader".to_owned());
        };
        if let Some(id) = self.not_deployed().next() {
            let problem =
                (self.machines[id].process.as_ref()).and_then(|it| sans_io::problem(&it.replica));
            return Some(format!(
                "r{id} does not serve {:?}: {problem:?}",
                self.deploy.target
            ));
        }
        let members = machines_of(&status.members);
        let locals = members.iter().copied().map(Caller::Local);
        let callers = locals.chain((0..self.clients.len()).map(Caller::Remote));
        let waiting: Vec<_> = callers
            .filter(|caller| !self.has_committed_test_update(*caller))
            .collect();
        if !waiting.is_empty() {
            return Some(format!("{waiting:?} cannot commit"));
        }
        let missing = members.iter().find_map(|id| self.member_behind(*id));
        let missing = missing.or_else(|| self.request_standing_still(&members));
        let missing = missing.or_else(|| self.unfinished_request(&members));
        let missing = missing.or_else(|| self.waiting_timer());
        missing.or_else(|| self.stale_subscriber(&members))
    }

    /// All timers are due soon. The next survey would hide that a replica has forgotten one.
    fn waiting_timer(&self) -> Option<String> {
        let (due, now) = (self.observer.history(|it| it.next_due())?, self.queue.now());
        let overdue = self.plan.wall_clocks?.true_time(now).saturating_sub(due);
        let missing = format!("a timer is {overdue} µs overdue");
        if !self.beyond_model && now - self.last_activity.1 > STANDSTILL_MAX {
            self.observer
                .fail(Rule::Progress, format!("{missing};{}", self.describe()));
        }
        Some(missing)
    }

    /// By a replica's own count, every request that it has not finished must be suspended.
    fn request_standing_still(&mut self, members: &[MachineId]) -> Option<String> {
        let activity = self.observer.history(|it| it.runs()) + self.observer.stream(|it| it.len());
        if activity != self.last_activity.0 {
            self.last_activity = (activity, self.queue.now());
        }
        let processes = self.processes().filter(|(id, _)| members.contains(id));
        let mut stats = processes.map(|(id, process)| (id, process.replica.stats()));
        let (id, stats) = stats.find(|(_, it)| it.unfinished > it.suspended)?;
        let missing = format!(
            "r{id} holds {} requests that stand still",
            stats.unfinished - stats.suspended
        );
        if !self.beyond_model && self.queue.now() - self.last_activity.1 > STANDSTILL_MAX {
            self.observer
                .fail(Rule::Progress, format!("{missing};{}", self.describe()));
        }
        Some(missing)
    }

    /// Has the caller send updates until one commits. Says whether one has.
    pub fn has_committed_test_update(&mut self, caller: Caller) -> bool {
        if let Some(&last) = self.test_updates.get(&caller) {
            let (finished, committed) = self.observer.history(|it| {
                (
                    it.requests.is_finished(last),
                    it.requests.has_committed(last),
                )
            });
            // Clients that try again in step could evict each other's sessions for ever.
            if committed || !finished || self.rng.bool() {
                return committed;
            }
        }
        let id = self.observer.history(|history| history.requests.next_id());
        let request = Request {
            kind: Kind::Update,
            work: Work {
                request: id,
                steps: vec![Step::Write(WriteOp::Set(ArrayName::Words, Key(0)))],
                ending: Ending::Commit,
            },
            options: Options::new(),
            floor: 0,
        };
        if self.submit(caller, request) {
            self.test_updates.insert(caller, id);
        }
        false
    }

    fn member_behind(&self, id: MachineId) -> Option<String> {
        let machine = &self.machines[id];
        let learns = matches!(machine.state, MemberState::Learner | MemberState::Leaving)
            && machine.role() == Some(Role::Learner);
        let Some(process) = machine
            .process
            .as_ref()
            .filter(|_| learns || machine.votes())
        else {
            return Some(format!("r{id} does not vote"));
        };
        let (len, undelivered) = self
            .observer
            .stream(|it| (it.len(), it.undelivered(process.cursor.process)));
        if undelivered > 0 {
            return Some(format!("{undelivered} messages of r{id} are not delivered"));
        }
        let position = process.application.position();
        (position < len).then(|| format!("r{id} has applied {position} of {len} messages"))
    }

    /// Only a request whose `retry` is still in order may be unfinished.
    fn unfinished_request(&self, members: &[MachineId]) -> Option<String> {
        let outsiders = self
            .machines
            .iter()
            .enumerate()
            .filter(|(id, _)| !members.contains(id));
        let outside = outsiders
            .filter_map(|(_, it)| it.process.as_ref())
            .flat_map(|it| &it.waiting);
        let outside: Vec<_> = outside.map(|waiting| waiting.request).collect();
        self.observer.history(|history| {
            let waits = |(op, number)| history.read_latest(op) == number;
            let unfinished = history.requests.unfinished();
            let mut due = unfinished.filter(|work| !work.awaited().is_some_and(waits));
            let work = due.find(|work| !outside.contains(&work.request))?;
            Some(format!("{work:?} has not finished"))
        })
    }

    pub fn describe(&self) -> String {
        let mut text = String::new();
        for (id, machine) in self.machines.iter().enumerate() {
            let _ = match machine.status() {
                None if machine.state == MemberState::Gone => write!(text, " r{id}: gone"),
                None => write!(text, " r{id}: down"),
                Some(it) => write!(
                    text,
                    " r{id}: {} at {}/{}",
                    it.role, it.delivered, it.decided
                ),
            };
        }
        text
    }
}
