//! The workload: drawing requests, and the callers within a replica's own process.

use std::time::Duration;

use htr::{Cause, Clock, Error, Options, Query, Update};

use super::coverage::Path;
use super::event::{Event, MachineId};
use super::requests::{Answer, Caller, Handle, Kind, Request, Waiting};
use super::workload::{
    Change, Effect, Ending, Look, Program, RequestId, Stamp, Step, Version, Work,
};
use super::world::World;
use crate::random::RngExt;

/// Requests that wait in `retry` must leave room for others in the smallest replica.
const AWAITING_MAX: usize = 4;

impl World {
    /// Starts a few requests at once, so that they conflict and share batches.
    pub fn burst(&mut self) {
        if self.healed {
            return;
        }
        let mut caller = self.any_caller();
        for _ in 0..self.rng.u8(1..=self.plan.burst_max) {
            let request = self.draw_request();
            self.submit(caller, request);
            if self.rng.bool() {
                caller = self.any_caller();
            }
        }
        if self.rng.percent(5) {
            self.cancel_latest(caller);
        }
        if self.rng.percent(15) {
            self.subscribe(caller);
        }
        let gap = self.rng.up_to(self.plan.burst_gap_max);
        self.queue.after(gap, Event::Burst);
    }

    pub fn burst_from(&mut self, caller: Caller) {
        for _ in 0..self.rng.u8(1..=8) {
            let request = self.draw_request();
            self.submit(caller, request);
        }
    }

    fn any_caller(&mut self) -> Caller {
        if !self.clients.is_empty() && self.rng.percent(40) {
            return Caller::Remote(self.rng.u8(..self.clients.len() as u8).into());
        }
        Caller::Local(self.any_machine())
    }

    fn draw_request(&mut self) -> Request {
        let (id, latest) = self
            .observer
            .history(|it| (it.requests.next_id(), it.version()));
        let (rng, plan) = (&mut self.rng, &self.plan);
        let kind = match rng.u8(..20) {
            0..11 => Kind::Update,
            11..13 => Kind::Closure,
            13..15 => Kind::Irrevocable,
            15..19 => Kind::Query,
            _ => Kind::Read,
        };
        let writes = !matches!(kind, Kind::Query | Kind::Read) && rng.percent(90);
        let mut work = Work {
            request: id,
            steps: plan.mix.steps(rng, writes),
            ending: Ending::Commit,
        };
        let (mut options, mut floor) = (Options::new(), 0);
        match rng.u8(..6) {
            _ if kind == Kind::Read => {}
            0 | 1 => (options, floor) = (options.linearizable(), latest),
            2 => (options, floor) = (options.after(Clock(latest as u64)), latest),
            _ => {}
        }
        if rng.percent(20) {
            options = options.timeout(rng.spread(Duration::from_secs(2)));
        }
        if matches!(kind, Kind::Update | Kind::Closure) {
            self.draw_ending(&mut work);
        } else if kind == Kind::Irrevocable {
            self.maybe_poison(id);
        }
        Request {
            kind,
            work,
            options,
            floor,
        }
    }

    fn draw_ending(&mut self, work: &mut Work) {
        match self.rng.u8(..100) {
            0..8 => work.ending = Ending::Rollback,
            8..10 => work.ending = Ending::Panic,
            10..25 => self.observer.history(|history| {
                let awaiting = history.requests.unfinished().filter_map(Work::awaited);
                if awaiting.count() < AWAITING_MAX {
                    let op = self.plan.mix.read(&mut self.rng);
                    work.steps
                        .insert(0, Step::Await(op, history.read_latest(op)));
                }
            }),
            _ => {}
        }
    }

    /// Returns false if the caller is not running.
    pub fn submit(&mut self, caller: Caller, mut request: Request) -> bool {
        match caller {
            Caller::Local(id) => match &self.machines[id].process {
                Some(process) if !self.is_paused(id) => {
                    if request.kind != Kind::Read {
                        request.floor = request.floor.max(process.version_at_start);
                    }
                }
                _ => return false,
            },
            Caller::Remote(client) => request.floor = request.floor.max(self.clients[client].seen),
        }
        self.observer
            .note(format_args!("{caller:?} submits {request:?}"));
        self.observer
            .history(|history| history.requests.begin(request.work.clone(), request.floor));
        match caller {
            Caller::Local(id) => match self.machines[id].running_program() >= Program::NewRule {
                false => self.submit_locally::<1>(id, request),
                true => self.submit_locally::<2>(id, request),
            },
            Caller::Remote(client) => self.submit_remotely(client, request),
        }
        true
    }

    fn submit_locally<const RULE: u32>(
        &mut self,
        id: MachineId,
        Request {
            kind,
            work,
            options,
            ..
        }: Request,
    ) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        let (request, replica) = (work.request, process.replica.with(options));
        let work = work.encode();
        let pending = match kind {
            Kind::Update => Handle::Fallible(replica.submit(Change::<RULE>(work))),
            Kind::Closure => {
                let change = Change::<RULE>(work);
                Handle::Fallible(replica.submit_fn(move |state, tx| change.run(state, tx)))
            }
            Kind::Irrevocable => Handle::Infallible(replica.submit(Effect::<RULE>(work))),
            Kind::Query => Handle::Infallible(replica.submit(Look(work))),
            Kind::Read => {
                let stamp = replica.read(|state, view| Look(work).run(state, view));
                if process.application.has_crashed() {
                    self.observer.history(|it| it.requests.abandon(request));
                    return self.end_if_dead(id);
                }
                self.finish(request, &Ok(stamp));
                self.wake_workers(id);
                return self.after_replica(id);
            }
        };
        process.waiting.push(Waiting { request, pending });
        self.wake_workers(id);
        self.after_replica(id);
    }

    fn cancel_latest(&mut self, caller: Caller) {
        match caller {
            Caller::Remote(client) => self.cancel_remotely(client),
            Caller::Local(id) => {
                let process = self.machines[id].process.as_ref();
                if let Some(latest) = process.and_then(|it| it.waiting.last()) {
                    latest.pending.cancel();
                    self.wake_workers(id);
                }
            }
        }
    }

    pub fn collect_results(&mut self, id: MachineId) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        let finished: Vec<_> = process
            .waiting
            .extract_if(.., |it| it.pending.is_finished())
            .collect();
        for Waiting { request, pending } in finished {
            self.finish(request, &pending.take());
        }
    }

    /// Shows an answer to the checker. Returns the version that it comes from.
    pub fn finish(&mut self, request: RequestId, answer: &Answer) -> Version {
        let observer = &self.observer;
        observer.note(format_args!("{request:?} ends: {answer:?}"));
        let (verdict, retried, fresh) = observer.history(|it| {
            (
                it.finish(request, answer),
                it.requests.has_retried(request),
                it.requests.is_fresh_read(request),
            )
        });
        observer.reach_if(retried && answer.is_ok(), Path::Woken);
        observer.reach_if(fresh && answer.is_ok(), Path::Linearizable);
        observer.reach_if(matches!(answer, Err(Error::Unknown(_))), Path::Unknown);
        if let Some(path) = answer.as_ref().err().and_then(path_of) {
            observer.reach(path);
        }
        observer.check(verdict).unwrap_or(0)
    }
}

fn path_of(error: &Error<Stamp>) -> Option<Path> {
    let (Error::NotApplied(cause) | Error::Unknown(cause) | Error::ResultLost(cause)) = error
    else {
        return Some(Path::RolledBack);
    };
    match cause {
        Cause::Panicked(_) => Some(Path::Panicked),
        Cause::Encoding(_) => Some(Path::Duplicate),
        Cause::Cancelled => Some(Path::Cancelled),
        Cause::TransactionTooLarge { .. } => Some(Path::TooLarge),
        Cause::Overloaded { .. } => Some(Path::Overloaded),
        Cause::NoSpace => Some(Path::NoSpace),
        Cause::SessionEvicted => Some(Path::Evicted),
        Cause::ResultDropped => Some(Path::ResultDropped),
        Cause::Overtaken => Some(Path::Overtaken),
        _ => None,
    }
}
