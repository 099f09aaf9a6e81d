//! Handles a delivered transaction: checks its session, runs or certifies it, records its
//! statistics, and completes its request.

use std::any::Any;
use std::sync::Arc;

use htr_stm_core::{DescriptorError, Tx as Run};
use htr_tob::Batch;

use super::Delivery;
use super::completions::Next;
use super::machine::Stuck;
use super::progress::Ruling;
use super::stall::{HELD_BY_OPERATOR, KILLS_THE_PROCESS, STALL_AFTER, Stall, StallState};
use super::stopwatch::Stopwatch;
use crate::api::error::{Cause, Error, Failure};
use crate::api::oracle::{Class, Mode, Outcome, RunStats};
use crate::api::transaction::{Access, Kind};
use crate::format::arguments::{Encoded, Unreadable};
use crate::format::catalogue::TransactionKind;
use crate::format::message::{Invocation, Ticket};
use crate::panic::catch_panic;
use crate::pipeline::algorithm::{commit_request, deliver_descriptor};
use crate::pipeline::environment::Step;
use crate::request::compatibility::{Change, Code, Compatibility};
use crate::request::end::{End, RunResult, Sink, discard};
use crate::request::program::{OldCode, Program};

const OUTPUT_BYTES_KEPT: usize = 64 << 10;

/// An SM request with all that it needs in order to run while the applier's state is unlocked.
pub(super) struct Call<'m, S> {
    pub(super) invocation: Invocation<'m>,
    arguments: &'m [u8],
    pub(super) is_irrevocable: bool,
    is_own: bool,
    code: Chosen<S>,
    stats: RunStats,
}

enum Chosen<S> {
    /// By its place in the registry.
    Own(usize),
    Adapted(usize, Arc<Compatibility<S>>),
    FirstRelease(Arc<dyn OldCode>),
}

/// Where a [`Call`] leaves its result.
#[derive(Default)]
pub(super) struct Output {
    typed: Option<Box<dyn Any + Send>>,
    encoded: Vec<u8>,
}

impl Output {
    /// Keeps a small buffer for the next result.
    #[inline]
    pub(super) fn clear(&mut self) {
        discard(self.typed.take());
        self.encoded.clear();
        self.encoded.shrink_to(OUTPUT_BYTES_KEPT);
    }
}

impl<S> Chosen<S> {
    #[inline]
    fn place(&self) -> Option<usize> {
        match self {
            Chosen::Own(place) | Chosen::Adapted(place, _) => Some(*place),
            Chosen::FirstRelease(_) => None,
        }
    }
}

impl<S> Call<'_, S> {
    #[inline]
    pub(super) fn run(
        &self,
        program: &Program<S>,
        access: Access<'_, '_>,
        out: &mut Output,
    ) -> End {
        let sink = match self.invocation.session {
            Some((_, max_bytes)) => Sink::Encoded {
                buffer: &mut out.encoded,
                max_bytes,
            },
            None if self.is_own => Sink::Typed(&mut out.typed),
            None => Sink::Nobody,
        };
        let (state, arguments) = (&program.state, self.arguments);
        match &self.code {
            Chosen::Own(place) => {
                (program.registry.entries()[*place].execute)(state, arguments, access, sink)
            }
            Chosen::Adapted(place, compatibility) => match &compatibility.code[*place] {
                Code::Adapted(execute) => execute(state, arguments, access, sink),
                _ => unreachable!("it was chosen for being adapted"),
            },
            Chosen::FirstRelease(code) => {
                code.execute(self.invocation.name, arguments, access, sink)
            }
        }
    }
}

impl<S> Delivery<S> {
    #[inline]
    pub(super) fn certify(
        &mut self,
        (message, descriptor): (&[u8], &[u8]),
        session: Option<(Ticket, &[u8])>,
        stopwatch: &mut Stopwatch,
    ) -> Result<(), Failure> {
        let (cx, index) = (&*self.pipeline.cx, self.position.index);
        // Only the replica that ran it feeds its oracle, so the others spare the clock.
        let mut untimed = RunStats::new(Class::new(0), Mode::Du, Outcome::Committed);
        let stats = if let Some(run) = self.completions.own(index) {
            stopwatch.start(cx, Some(run));
            &mut run.stats
        } else {
            stopwatch.last = None;
            &mut untimed
        };
        stopwatch.pace(Step::Certify { message });
        let (writer, lap) = (self.machine.writer_mut(), &mut |step: Option<Step<'_>>| {
            stopwatch.lap(cx, step)
        });
        let delivered = catch_panic(|| deliver_descriptor(writer, descriptor, stats, lap));
        let end = delivered.map_err(Failure::UnfitUpdates)?;
        // The programs differ, so a replica that skipped it would differ too.
        let end = end.map_err(|error| match error {
            DescriptorError::UnknownCollection(name) => Failure::UnknownCollection(name),
            error => Failure::UnfitUpdates(error.to_string()),
        })?;
        if let End::Commit = end {
            if let Some((ticket, result)) = session {
                self.machine
                    .sessions
                    .record(ticket, Ok(Encoded::from_slice(result)));
            }
            self.wake_watchers();
        }
        if let (Some(run), Some(now)) = (self.completions.own(index), stopwatch.last) {
            run.stats.outcome = end.outcome();
            self.pipeline.feed(&mut run.stats, now);
            let next = end.verdict().map_or(Next::RunAgain, Next::Finish);
            run.request.aborts += u32::from(matches!(next, Next::RunAgain));
            self.completions.complete(index, next);
        }
        Ok(())
    }

    /// Gets an SM request ready to run, unless it is skipped, held back or not this program's.
    #[inline]
    pub(super) fn begin_request<'m>(
        &mut self,
        invocation: Invocation<'m>,
        (message, arguments): (&[u8], &'m [u8]),
        stopwatch: &mut Stopwatch,
    ) -> Result<Option<Call<'m, S>>, Failure> {
        let ruling = self.progress.ruling(self.position);
        if ruling == Some(Ruling::Skip) {
            self.skip_request(&invocation);
            return Ok(None);
        }
        let Some((code, is_irrevocable)) = self.choose_code(invocation.name)? else {
            return Ok(None);
        };
        let entry = (code.place()).map(|it| &self.pipeline.program.registry.entries()[it]);
        let is_timer = entry.is_some_and(|it| it.kind == Kind::Timers);
        let class = entry.map_or(Class::new(0), |it| it.class(invocation.subclass));
        let name = entry.map_or("of the first release", |it| it.name);
        if ruling == Some(Ruling::Hold) {
            self.hold(name, HELD_BY_OPERATOR);
            return Ok(None);
        } else if !self.progress.begin_request(self.position, name) {
            self.hold(name, KILLS_THE_PROCESS);
            return Ok(None);
        }

        let mut stats = RunStats::new(class, Mode::Sm, Outcome::Committed);
        let mut own = self.completions.own(self.position.index);
        let now = stopwatch.start(&self.pipeline.cx, own.as_deref_mut());
        let is_own = own.is_some();
        // A timer has no request of its own, and counts on the replica that fired it.
        stats.local = is_own || is_timer && self.batch.as_ref().and_then(Batch::own).is_some();
        stats.message_bytes = message.len();
        stats.broadcast = own.map(|run| run.stats.broadcast).unwrap_or_default();
        let state = StallState::Running(now);
        self.stall = Some(Stall { name, state });
        self.pipeline.cx.alarm.lower(now + STALL_AFTER);
        Ok(Some(Call {
            invocation,
            arguments,
            is_irrevocable,
            is_own,
            code,
            stats,
        }))
    }

    /// Gives up a request as the operator has ruled. If it was to fire a timer, that goes too.
    #[cold]
    fn skip_request(&mut self, invocation: &Invocation<'_>) {
        let (name, slot) = (invocation.name, self.position.slot);
        tracing::warn!("transaction `{name}` in slot {slot} is skipped");
        // A replica that joins later must not be served a log that holds it.
        self.pipeline.cx.tob.request_snapshot(true);
        let end = End::Refused(Cause::Cancelled);
        let listed = (self.machine.in_force()).and_then(|it| it.catalogue.transactions.get(name));
        if listed.is_some_and(|it| it.kind == TransactionKind::Timers) {
            // This takes the collections but not the code, so a program with a new rule can do it.
            let registry = &self.pipeline.program.registry;
            let is_usable = |place: &usize| {
                registry.entries()[*place].timers.is_some()
                    && self.machine.follower_code().is_none()
            };
            match registry.position(name).filter(is_usable) {
                Some(place) => self.settle_timer(place, invocation, &end),
                None => self.become_stuck(name, "removes a timer that this program cannot read"),
            }
        }
        self.conclude(invocation, end, &mut Output::default());
    }

    /// The code that the request was written for, and whether it is irrevocable. Without it the
    /// replica is stuck.
    #[inline]
    fn choose_code(&mut self, name: &str) -> Result<Option<(Chosen<S>, bool)>, Failure> {
        let (machine, program) = (&self.machine, &self.pipeline.program);
        let listed = || machine.in_force()?.catalogue.transactions.get(name);
        let place = program.registry.position(name);
        let place = place.filter(|&it| program.registry.entries()[it].kind != Kind::Query);
        let lacks = match (machine.follower_code(), place.zip(machine.compatibility())) {
            (Some(Some(code)), _) => match listed().map(|it| it.kind) {
                None | Some(TransactionKind::Query) => None,
                Some(kind) => {
                    let code = Chosen::FirstRelease(Arc::clone(code));
                    return Ok(Some((code, kind == TransactionKind::Irrevocable)));
                }
            },
            (Some(None), _) => Some("runs on the collections as they were before the migration"),
            (None, Some((place, compatibility))) => {
                let is_irrevocable = program.registry.entries()[place].kind == Kind::Irrevocable;
                let chosen = match compatibility.code[place] {
                    Code::Own => Some(Chosen::Own(place)),
                    Code::Adapted(_) => Some(Chosen::Adapted(place, Arc::clone(compatibility))),
                    Code::Missing => None,
                };
                if let Some(chosen) = chosen {
                    return Ok(Some((chosen, is_irrevocable)));
                }
                Some("is of another version than this program's")
            }
            (None, None) => (program.retired.contains(name) && machine.change() >= Change::Code)
                .then_some("this program has retired"),
        };
        self.become_stuck(
            name,
            lacks.ok_or_else(|| Failure::UnknownTransaction(name.into()))?,
        );
        Ok(None)
    }

    fn become_stuck(&mut self, name: &str, why: &str) {
        let slot = self.position.slot;
        let reason = format!("slot {slot} holds a request for transaction `{name}`, which {why}");
        let (at, senders) = (
            Some(self.position),
            self.batch.iter().map(Batch::sender).collect(),
        );
        self.machine.stuck = Some(Stuck {
            at,
            reason,
            senders,
        });
        self.pass_over();
        self.publish();
    }

    /// A stuck replica cannot tell what becomes of a message.
    pub(super) fn pass_over(&mut self) {
        if let Some(stuck) = &self.machine.stuck
            && self.completions.own(self.position.index).is_some()
        {
            let unknown = Error::Unknown(Cause::Stopped(stuck.reason.clone()));
            (self.completions).complete(self.position.index, Next::Finish(Err(unknown)));
        }
    }

    /// Commits a request that has run, if it is to commit, and tells whoever waits for it.
    #[inline]
    pub(super) fn end_request(
        &mut self,
        call: &Call<'_, S>,
        (mut run, end, output): (Run<'_>, End, &mut Output),
        stopwatch: &mut Stopwatch,
    ) {
        let stall = self.stall.take().expect("a request was running");
        // The first release let in requests that no replica could decode, and refused them then.
        // Where its replicas are still running, their digests show whether this is one of those.
        let was_refused = |it: &Unreadable| {
            let is_news = self.batch.as_ref().is_some_and(|it| !it.replayed());
            self.machine.is_from_first_release()
                && (it.never_decodes || is_news || self.progress.has_finished(self.position))
        };
        if let End::Unreadable(it) = &end
            && !was_refused(it)
        {
            self.machine.doubt_assumption();
            let reason = format!(
                "has arguments that this program cannot decode ({}). It may have been \
                 acknowledged, so start the program that wrote it again, and skip it only if that \
                 one refused it too",
                it.reason
            );
            return self.hold(stall.name, reason);
        }
        let retry_on = (matches!(end, End::Retry) && call.is_own).then(|| run.watch_set());
        let (cx, mut stats) = (&*self.pipeline.cx, call.stats);
        let lap = &mut |step: Option<Step<'_>>| stopwatch.lap(cx, step);
        let end = commit_request(self.machine.writer_mut(), run, end, &mut stats, lap);
        self.progress.end_request(self.position, stats.execution);
        if let End::NeedsSwitch = end {
            return self.become_stuck(stall.name, "here writes a value that the old types lack");
        }
        stats.outcome = end.outcome();
        if !matches!(call.code, Chosen::FirstRelease(_)) {
            (self.pipeline).feed(&mut stats, stopwatch.last.unwrap_or_default());
        }
        match (stats.outcome, call.code.place()) {
            (Outcome::Committed, _) if stats.updates > 0 => self.wake_watchers(),
            (Outcome::Committed, _) | (_, None) => {}
            (_, Some(place)) => self.settle_timer(place, &call.invocation, &end),
        }
        if let Some(read_set) = retry_on
            && let Some(run) = self.completions.take_own(self.position.index)
        {
            (self.pipeline.scheduler).suspend(run.request, read_set);
        }
        self.conclude(&call.invocation, end, output);
        if let StallState::Hung = stall.state {
            self.publish();
        }
    }

    #[inline]
    fn conclude(&mut self, invocation: &Invocation<'_>, end: End, output: &mut Output) {
        let (Some(verdict), index) = (end.verdict(), self.position.index) else {
            return;
        };
        if let Some((ticket, _)) = invocation.session {
            let answer = verdict
                .map(|()| Encoded::from_slice(&output.encoded))
                .map_err(Box::new);
            if self.completions.own(index).is_some() {
                self.completions.answer(index, answer.clone());
            }
            return self.machine.sessions.record(ticket, answer);
        }
        if let Some(run) = self.completions.own(index)
            && let Some(result) = output.typed.take()
        {
            run.request.body.keep(RunResult::Typed(result));
        }
        self.completions.complete(index, Next::Finish(verdict));
    }

    #[inline]
    pub(super) fn wake_watchers(&mut self) {
        if self.machine.follower_code().is_none() {
            let writer = self.machine.writer();
            let woken = self.pipeline.scheduler.suspended.watching(writer);
            self.completions.add(woken, || Next::Wake);
            self.completions.updates.add_last_commit(writer);
        }
    }
}
