//! One delivered message: its session, its run, its statistics and its request.

use std::time::Duration;

use htr_stm_core::RunId;
use htr_tob::{Batch, Time};

use super::{Applier, Next};
use crate::api::transaction::Kind;
use crate::api::tx::Inputs;
use crate::error::{Error, Failure};
use crate::message::{Header, Invocation, Ticket};
use crate::node::algorithm::Call;
use crate::node::environment::Step;
use crate::node::outbox::InFlight;
use crate::node::request::{End, Sink};
use crate::node::shared::Node;
use crate::oracle::{Class, Mode, Note, Outcome, RunStats};
use crate::sessions::Answer;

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
            Header::Control(control) => {
                let answer = self.sessions.control(control).map_err(Error::NotApplied);
                let encode = |it| postcard::to_stdvec(&it).expect("an answer holds plain data");
                self.node.published.lock().sessions = self.sessions.len();
                self.answer(own.take(), answer.map(encode).map_err(Box::new));
            }
            Header::Audit { round, voters } => {
                let (clock, digest) = (self.node.clock(), self.digest());
                if self.audit.begin(round, voters, clock, digest) {
                    self.cancel_audit_plan();
                    if !batch.replayed() {
                        self.audit.reported = Some(clock);
                        self.node.send_notice(&Header::Report { round, digest });
                    }
                }
            }
            Header::Report { round, digest } => {
                let verdict = self.audit.report(round, batch.sender(), digest);
                self.node.published.lock().dispute = self.audit.dispute;
                verdict?;
            }
            Header::Note(_) if batch.replayed() => {}
            Header::Note(bits) => {
                let own = batch.own().is_some();
                self.node.consult(|oracle| oracle.hear(Note(bits), own));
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
        let mut timer = Timer::start(&self.node, self.lap.take(), own.as_mut());
        if let Some(pace) = &mut self.main.pace {
            pace(Step::Certify { message });
        }
        let end = match own {
            Some(run) => self
                .main
                .deliver_descriptor(descriptor, &mut run.stats, &mut || timer.lap()),
            None => self
                .main
                .deliver_descriptor(descriptor, &mut untimed, &mut || Duration::ZERO),
        }?;
        let now = timer.last;
        if let (End::Commit, Some((ticket, result))) = (&end, session) {
            self.sessions.record(ticket, Ok(result.to_vec()));
        }
        if let End::Commit = end {
            self.wake_watchers();
        }
        if let (Some(mut run), Some(now)) = (own.take(), now) {
            run.stats.outcome = end.outcome();
            self.node.feed(&mut run.stats, now);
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
        let node = &*self.node;
        let entry = node
            .registry
            .find(invocation.name)
            .filter(|it| it.kind != Kind::Query);
        let entry = entry.ok_or_else(|| Failure::UnknownTransaction(invocation.name.into()))?;
        let mut timer = Timer::start(
            node,
            self.lap.take().or_else(|| Some(node.now())),
            own.as_mut(),
        );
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
            state: &node.state,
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
        let end = self
            .main
            .deliver_request(call, &mut stats, &mut || timer.lap());
        let now = timer.last.unwrap_or_default();
        stats.outcome = end.outcome();
        node.feed(&mut stats, now);

        if stats.outcome == Outcome::Committed && stats.updates > 0 {
            self.wake_watchers();
        }
        match (end.verdict(), invocation.session, own.take()) {
            (None, _, Some(run)) => {
                self.node
                    .suspend(run.request, self.node.clock(), &self.retry_on)
            }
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
            .node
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
struct Timer<'a, S> {
    node: &'a Node<S>,
    last: Option<Time>,
}

impl<'a, S> Timer<'a, S> {
    /// Also notes how long an own run's broadcast took.
    fn start(node: &'a Node<S>, mut last: Option<Time>, own: Option<&mut InFlight<S>>) -> Self {
        if let Some(run) = own {
            let now = *last.get_or_insert_with(|| node.now());
            run.stats.broadcast = now - (Time::ZERO + run.stats.now);
        }
        Timer { node, last }
    }

    fn lap(&mut self) -> Duration {
        let now = self.node.now();
        now - self.last.replace(now).unwrap_or(now)
    }
}
