//! The applier: takes the log's events in order, and passes each result to its request.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use htr_stm_core::{ObjectId, RunId, Scratch, Writer};
use htr_tob::{Batch, Event, Seq, SnapshotReader, Time};

use super::algorithm::{Call, Main};
use super::environment::Step;
use super::outbox::InFlight;
use super::request::{End, Request, Sink};
use super::shared::Node;
use super::snapshot::{Capture, SnapshotJob, Tables};
use crate::api::transaction::Kind;
use crate::api::tx::Inputs;
use crate::audit::Audit;
use crate::error::{Cause, Error, Failure};
use crate::message::{Header, Invocation, Ticket};
use crate::oracle::{Class, Mode, Outcome, RunStats};
use crate::panic::contain;
use crate::sessions::{Answer, Sessions};

/// Results are passed on together, but not held longer than this behind slow transactions.
const HOLD_MAX: Duration = Duration::from_micros(500);

/// What becomes of a request whose message was delivered.
enum Next {
    Finish(Result<(), Error>),
    RunAgain,
    Wake,
}

/// Applies one replica's log, one event at a time.
pub struct Applier<S> {
    node: Arc<Node<S>>,
    main: Main,
    sessions: Sessions,
    audit: Audit,
    audit_planned: bool,
    /// When the last timed step ended, if nothing untimed has happened since.
    lap: Option<Time>,
    held: Vec<(Request<S>, Next)>,
    held_since: Option<Time>,
    own_runs: Vec<Option<InFlight<S>>>,
    retry_on: Vec<ObjectId>,
}

impl<S> Applier<S> {
    pub(crate) fn new(node: Arc<Node<S>>, writer: Writer) -> Self {
        let scratch = Scratch::default();
        Applier {
            node,
            main: Main {
                writer,
                scratch,
                pace: None,
            },
            sessions: Sessions::default(),
            audit: Audit::default(),
            audit_planned: false,
            lap: None,
            held: Vec::new(),
            held_since: None,
            own_runs: Vec::new(),
            retry_on: Vec::new(),
        }
    }

    /// Handles the next event. A job that comes back must be written, on any thread.
    pub fn handle(&mut self, event: Event) -> Option<SnapshotJob> {
        let stopped = self.node.stopped.get().is_some();
        let handled = match event {
            Event::TakeSnapshot(_) if stopped => {
                let error = io::Error::other("the replica has stopped");
                self.node.tob.snapshot_written(Err(error));
                Ok(())
            }
            _ if stopped => Ok(()),
            Event::Deliver(batch) => self.deliver(&batch),
            Event::Barrier(id) => {
                self.node.caught_up.store(true, Ordering::Release);
                let passed = self.node.await_barrier.release(id);
                self.held.extend(passed.map(|it| (it, Next::RunAgain)));
                Ok(())
            }
            Event::TakeSnapshot(file) => {
                let capture = self.capture();
                return Some(SnapshotJob { capture, file });
            }
            Event::Restore { reader, own_next } => self.restore(reader, own_next),
            Event::Stopped(error) => Err(Failure::Log(error)),
        };
        if let Err(failure) = handled {
            self.node.stop(failure);
            for run in self.own_runs.drain(..).flatten() {
                let unknown = Error::Unknown(self.node.stop_cause());
                self.held.push((run.request, Next::Finish(Err(unknown))));
            }
        }
        self.pass_on();
        self.plan_audit();
        None
    }

    /// Has `pace` called at each step, with no lock held. The time that it takes counts as the step's.
    pub fn pace(&mut self, pace: impl FnMut(Step<'_>) + Send + 'static) {
        self.main.pace = Some(Box::new(pace));
    }

    /// Frees a few old versions. True if more can be freed now.
    pub fn collect(&mut self) -> bool {
        self.main.writer.collect()
    }

    /// A hash of every commit so far, equal on replicas that agree.
    pub fn digest(&self) -> u64 {
        self.main.writer.digest()
    }

    pub(crate) fn node(&self) -> &Arc<Node<S>> {
        &self.node
    }

    pub(crate) fn capture(&self) -> Capture {
        let tables = Tables {
            sessions: self.sessions.clone(),
            audit: self.audit.progress,
        };
        let writer = &self.main.writer;
        Capture {
            tables,
            checkpoint: writer.checkpoint(),
            clock: writer.clock(),
        }
    }

    fn deliver(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut published = self.node.published.lock();
        published.delivered.batches += 1;
        published.delivered.messages += batch.len() as u64;
        published.delivered.bytes += batch.len_bytes() as u64;
        drop(published);

        let mut runs = std::mem::take(&mut self.own_runs);
        if let Some(first) = batch.own() {
            self.node.outbox.delivered(first, batch.len(), &mut runs);
        }
        self.lap = None;
        let delivered = batch.iter().enumerate().try_for_each(|(index, message)| {
            let mut nobody = None;
            self.deliver_message(batch, message, runs.get_mut(index).unwrap_or(&mut nobody))
        });
        self.own_runs = runs;
        delivered?;
        self.own_runs.clear();
        if batch.own().is_some() {
            self.node.make_room();
        }
        Ok(())
    }

    fn deliver_message(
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
            Header::Audit(round) => {
                let (clock, digest) = (self.node.clock(), self.digest());
                if self.audit.begin(round, clock, digest) {
                    self.cancel_audit_plan();
                    if !batch.replayed() {
                        self.node.send_notice(&Header::Report { round, digest });
                    }
                }
            }
            Header::Report { round, digest } => {
                let members = self.node.tob.status().members;
                let voters: Vec<_> = members
                    .iter()
                    .filter(|it| it.voter)
                    .map(|it| it.id)
                    .collect();
                let verdict = self.audit.report(round, (batch.sender(), digest), &voters);
                self.node.published.lock().dispute = self.audit.dispute;
                verdict?;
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

    fn pass_on(&mut self) {
        (self.lap, self.held_since) = (None, None);
        let node = &*self.node;
        node.release_clock_waiters();
        let missed = node.suspended.missed(&node.store.load());
        self.held
            .extend(missed.into_iter().map(|it| (it, Next::Wake)));
        if self.held.is_empty() {
            return;
        }
        node.queue.gather(|| {
            for (request, next) in self.held.drain(..) {
                match next {
                    Next::Finish(verdict) => node.finish(request, verdict),
                    Next::RunAgain => node.enqueue(request),
                    Next::Wake => node.wake([request]),
                }
            }
        });
    }

    fn restore(&mut self, mut reader: SnapshotReader, own_next: Seq) -> Result<(), Failure> {
        let failed = |error: &dyn std::fmt::Display| Failure::Snapshot(error.to_string());
        let tables = Tables::read(&mut reader).map_err(|error| failed(&error))?;
        let restored = contain(|| self.main.writer.restore(&mut reader));
        restored
            .map_err(|panic| failed(&panic))?
            .map_err(|error| failed(&error))?;
        self.node.store.store(Arc::new(self.main.writer.store()));
        self.sessions = tables.sessions;
        self.node.published.lock().sessions = self.sessions.len();
        self.audit = Audit::restored(tables.audit);
        self.cancel_audit_plan();

        for request in self.node.outbox.overtaken(own_next) {
            self.held
                .push((request, Next::Finish(Err(Error::Unknown(Cause::Overtaken)))));
        }
        // Nobody saw what the skipped commits wrote.
        let woken = self.node.suspended.all();
        self.held
            .extend(woken.into_iter().map(|it| (it, Next::Wake)));
        self.node.make_room();
        Ok(())
    }

    /// Plans a comparison of digests if there are commits that none has covered.
    fn plan_audit(&mut self) {
        if !self.audit_planned && self.node.clock() > self.audit.progress.audited {
            self.audit_planned = true;
            let due = self.node.now() + self.node.digest_interval;
            *self.node.audit_due.lock() = Some((due, self.audit.progress.round.next()));
            self.node.alarm.lower(due);
        }
    }

    fn cancel_audit_plan(&mut self) {
        self.audit_planned = false;
        *self.node.audit_due.lock() = None;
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
