//! One delivered message: its session, its run, its statistics and its request.

use std::time::Duration;

use htr_stm_core::RunId;
use htr_tob::{Batch, Time};

use super::{Applier, Next};
use crate::api::error::{Error, Failure};
use crate::api::oracle::{Class, Mode, Note, Outcome, RunStats};
use crate::api::transaction::Kind;
use crate::api::tx::Inputs;
use crate::format::message::{Header, Invocation, Ticket};
use crate::pipeline::algorithm::Call;
use crate::pipeline::broadcast::InFlight;
use crate::pipeline::context::Context;
use crate::pipeline::environment::{Pace, Step};
use crate::replicated::sessions::Answer;
use crate::request::end::{End, Sink};

/// Results are passed on together, but not held longer than this behind slow transactions.
const HOLD_MAX: Duration = Duration::from_micros(500);

impl<S> Applier<S> {
    pub(super) fn deliver_message(
        &mut self,
        batch: &Batch,
        message: &[u8],
        own: &mut Option<InFlight<S>>,
    ) -> Result<(), Failure> {
        let (header, rest) = Header::decode(message).map_err(|_| Failure::UnknownMessage)?;
        let ticket = match &header {
            Header::Descriptor(session) => session.map(|(ticket, _)| ticket),
            Header::Request(invocation) => invocation.session.map(|(ticket, _)| ticket),
            _ => None,
        };
        if let Some(Err(answer)) = ticket.map(|ticket| self.sessions.admit(ticket)) {
            self.answer(own.take(), answer);
            return Ok(());
        }
        match header {
            Header::Descriptor(session) => return self.certify((message, rest), session, own),
            Header::Request(invocation) => {
                return self.execute(invocation, rest, (batch, message.len()), own);
            }
            Header::Session(message) => {
                let answer = self.sessions.apply(message).map_err(Error::NotApplied);
                let encode = |it| postcard::to_stdvec(&it).expect("an answer holds plain data");
                self.pipeline.applier_stats.lock().sessions = self.sessions.len();
                self.answer(own.take(), answer.map(encode).map_err(Box::new));
            }
            Header::Compare { round, voters } => {
                let (clock, digest) = (self.pipeline.cx.clock(), self.digest());
                if self.comparisons.begin(round, voters, clock, digest) {
                    self.cancel_comparison();
                    if !batch.replayed() {
                        self.comparisons.reported = Some(clock);
                        self.pipeline
                            .outbox
                            .send_notice(&Header::Report { round, digest });
                    }
                }
            }
            Header::Report { round, digest } => {
                let verdict = self.comparisons.report(round, batch.sender(), digest);
                self.pipeline.applier_stats.lock().dispute = self.comparisons.dispute;
                verdict?;
            }
            Header::Note(_) if batch.replayed() => {}
            Header::Note(bits) => {
                let own = batch.own().is_some();
                self.pipeline.consult(|oracle| oracle.hear(Note(bits), own));
            }
        }
        self.lap = None;
        Ok(())
    }

    fn certify(
        &mut self,
        (message, descriptor): (&[u8], &[u8]),
        session: Option<(Ticket, &[u8])>,
        own: &mut Option<InFlight<S>>,
    ) -> Result<(), Failure> {
        // Only the replica that ran it feeds its oracle, so the others spare the clock.
        let mut untimed = RunStats::new(Class::new(0), Mode::Du, Outcome::Committed);
        let mut timer = Timer {
            cx: &self.pipeline.cx,
            pace: &mut self.pace,
            last: self.lap.take().filter(|_| own.is_some()),
        };
        own.iter_mut().for_each(|run| timer.delivered(run));
        timer.pace(Step::Certify { message });
        let stats = own.as_mut().map_or(&mut untimed, |run| &mut run.stats);
        let end = (self.main).deliver_descriptor(descriptor, stats, &mut |step| timer.lap(step))?;
        let now = timer.last;
        if let (End::Commit, Some((ticket, result))) = (&end, session) {
            self.sessions.record(ticket, Ok(result.to_vec()));
        }
        if let End::Commit = end {
            self.wake_watchers();
        }
        if let (Some(mut run), Some(now)) = (own.take(), now) {
            run.stats.outcome = end.outcome();
            self.pipeline.feed(&mut run.stats, now);
            let next = end.verdict().map_or(Next::RunAgain, Next::Finish);
            run.request.aborts += u32::from(matches!(next, Next::RunAgain));
            self.held.push((run.request, next));
            self.end_timed_run(now);
        }
        Ok(())
    }

    fn execute(
        &mut self,
        invocation: Invocation<'_>,
        arguments: &[u8],
        (batch, message_bytes): (&Batch, usize),
        own: &mut Option<InFlight<S>>,
    ) -> Result<(), Failure> {
        let pipeline = &*self.pipeline;
        let entry = pipeline
            .program
            .registry
            .find(invocation.name)
            .filter(|it| it.kind != Kind::Query);
        let entry = entry.ok_or_else(|| Failure::UnknownTransaction(invocation.name.into()))?;
        let mut timer = Timer {
            cx: &pipeline.cx,
            pace: &mut self.pace,
            last: self.lap.take().or_else(|| Some(pipeline.cx.now())),
        };
        own.iter_mut().for_each(|run| timer.delivered(run));
        let mut stats = RunStats::new(
            entry.class(invocation.subclass),
            Mode::Sm,
            Outcome::Committed,
        );
        (stats.local, stats.message_bytes) = (own.is_some(), message_bytes);
        stats.broadcast = own
            .as_ref()
            .map_or(Duration::ZERO, |run| run.stats.broadcast);

        let mut result = Vec::new();
        let sink = match (invocation.session, own.as_mut()) {
            (Some((_, max_bytes)), _) => Sink::Encoded {
                buffer: &mut result,
                max_bytes,
            },
            (None, Some(run)) => run.request.body.sink(),
            (None, None) => Sink::Nobody,
        };
        let call = Call {
            state: &pipeline.program.state,
            entry,
            arguments,
            inputs: Inputs {
                run: RunId(invocation.run),
                unix_micros: invocation.unix_micros,
            },
            replayed: batch.replayed(),
            sink,
            retry_on: &mut self.retry_on,
        };
        timer.pace(Step::Execute);
        let end = (self.main).deliver_request(call, &mut stats, &mut |step| timer.lap(step));
        let now = timer.last.unwrap_or_default();
        stats.outcome = end.outcome();
        pipeline.feed(&mut stats, now);

        if stats.outcome == Outcome::Committed && stats.updates > 0 {
            self.wake_watchers();
        }
        match (end.verdict(), invocation.session, own.take()) {
            (None, _, Some(run)) => self.pipeline.scheduler.suspend(
                run.request,
                self.pipeline.cx.clock(),
                &self.retry_on,
            ),
            (Some(verdict), Some((ticket, _)), run) => {
                let answer = verdict.map(|()| result).map_err(Box::new);
                if run.is_some() {
                    self.answer(run, answer.clone());
                }
                self.sessions.record(ticket, answer);
            }
            (Some(verdict), None, Some(run)) => {
                self.held.push((run.request, Next::Finish(verdict)))
            }
            (_, _, None) => {}
        }
        self.end_timed_run(now);
        Ok(())
    }

    fn answer(&mut self, own: Option<InFlight<S>>, answer: Answer) {
        if let Some(InFlight { mut request, .. }) = own {
            let verdict = answer.map(|result| request.body.sink().adopt(result));
            self.held
                .push((request, Next::Finish(verdict.map_err(|error| *error))));
        }
    }

    fn wake_watchers(&mut self) {
        let woken = self
            .pipeline
            .scheduler
            .suspended
            .watching(self.main.writer.last_updates());
        self.held
            .extend(woken.into_iter().map(|it| (it, Next::Wake)));
    }

    fn end_timed_run(&mut self, now: Time) {
        self.lap = Some(now);
        if now - *self.held_since.get_or_insert(now) > HOLD_MAX {
            self.pass_on();
        }
    }
}

/// Times the steps of one run with one clock reading each.
struct Timer<'a> {
    cx: &'a Context,
    pace: &'a mut Option<Pace>,
    /// `None` for a run that is not timed.
    last: Option<Time>,
}

impl Timer<'_> {
    /// Notes how long an own run's broadcast took.
    fn delivered<S>(&mut self, run: &mut InFlight<S>) {
        let now = *self.last.get_or_insert_with(|| self.cx.now());
        run.stats.broadcast = now - (Time::ZERO + run.stats.now);
    }

    #[inline]
    fn pace(&mut self, step: Step<'_>) {
        if let Some(pace) = self.pace {
            pace(step);
        }
    }

    fn lap(&mut self, step: Option<Step<'_>>) -> Duration {
        step.into_iter().for_each(|step| self.pace(step));
        let Some(last) = &mut self.last else {
            return Duration::ZERO;
        };
        let now = self.cx.now();
        now - std::mem::replace(last, now)
    }
}
