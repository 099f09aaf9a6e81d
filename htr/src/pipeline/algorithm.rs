//! Hybrid Transactional Replication: Algorithm 3 of the paper, both modes.
//!
//! | | [`RequestThread`], on one replica | [`MainThread`], on every replica |
//! |---|---|---|
//! | DU | executes on a snapshot, certifies, and broadcasts the descriptor | certifies it, and applies its updates |
//! | SM | broadcasts the request | executes it, and applies its updates |
//!
//! One thing differs from the paper: nobody blocks in a broadcast. The request waits in the outbox
//! for its message's delivery, and the worker takes the next one. The paper's `read`, `write` and
//! `certify` are those of `htr-stm-core`.

use std::time::Duration;

use htr_stm_core::{Clock, Conflict, DescriptorError, ObjectId, RunId, Scratch, Writer};
use htr_tob::Time;

use super::environment::Step;
use super::stages::Pipeline;
use crate::api::error::{Cause, Failure};
use crate::api::oracle::{Mode, Outcome, Question, RunStats, Stage};
use crate::api::random::Random;
use crate::api::transaction::{Access, Kind};
use crate::api::tx::{Inputs, IrrevocableTx, Tx};
use crate::format::message::{Header, Invocation};
use crate::panic::catch_panic;
use crate::request::Request;
use crate::request::end::{End, Sink, Verdict};
use crate::request::registry::Entry;

/// What must follow one run on the replica that took the request.
pub(super) enum Next {
    /// Broadcast [`RequestThread::message`].
    Broadcast(RunStats),
    /// It met a conflict: run it again.
    RunAgain,
    /// It ended on a snapshot, and nothing need be replicated.
    Reply(Verdict),
    /// It called `retry`, having read these objects at this clock.
    Suspend(Clock, Vec<ObjectId>),
    /// Its message cannot be made.
    Refuse(Cause),
}

/// The paper's "thread on request".
pub(super) struct RequestThread {
    pub(super) message: Vec<u8>,
    scratch: Scratch,
    random: Random,
    last_run: RunId,
}

impl RequestThread {
    pub(super) fn new(entropy: u64) -> Self {
        RequestThread {
            message: Vec::new(),
            scratch: Scratch::default(),
            random: Random::new(entropy),
            last_run: RunId(u128::from(entropy) << 64),
        }
    }

    /// The paper's `transaction`: queries the oracle, and makes one run in the mode that it names.
    pub(super) fn transaction<S>(
        &mut self,
        pipeline: &Pipeline<S>,
        request: &mut Request<S>,
        now: Time,
    ) -> Next {
        self.last_run.0 += 1;
        let inputs = Inputs {
            run: self.last_run,
            unix_micros: pipeline.cx.environment.unix_micros(),
        };
        let mode = request.forced_mode().or_else(|| {
            let question = Question {
                class: request.label.class,
                aborts: request.aborts,
                now: now - Time::ZERO,
                random: self.random.next(),
                load: pipeline.load(now),
            };
            pipeline.consult(|oracle| oracle.query(&question))
        });
        match mode {
            Some(Mode::Du) => self.deferred_update(pipeline, request, inputs, now),
            Some(Mode::Sm) => self.state_machine(pipeline, request, inputs, now),
            None => Next::Refuse(pipeline.cx.stop.cause()),
        }
    }

    /// DU mode: execute on a snapshot, certify locally, and broadcast the descriptor.
    fn deferred_update<S>(
        &mut self,
        pipeline: &Pipeline<S>,
        request: &mut Request<S>,
        inputs: Inputs,
        began: Time,
    ) -> Next {
        let (store, state) = (pipeline.cx.store.load(), &pipeline.program.state);
        let mut tx = store.begin(&mut self.scratch, inputs.run);
        let handle = &mut Tx::new(tx.reborrow(), inputs);
        let mut end = End::catch(|| request.body.run(state, Access::Update(handle)));

        let mut stats = RunStats::new(request.label.class, Mode::Du, end.outcome());
        (stats.reads, stats.updates) = (tx.read_count(), tx.update_count());
        let updating = matches!(end, End::Commit) && stats.updates > 0;
        if tx.conflicted() {
            stats.outcome = Outcome::Aborted(Stage::Read);
        } else if updating && tx.certify().is_err() {
            stats.outcome = Outcome::Aborted(Stage::Local);
        } else if updating {
            let session = request.ticket.map(|it| (it, request.body.sink().encoded()));
            Header::Descriptor(session).encode(&mut self.message);
            if let Err(cause) = encode_updates(|| tx.encode(&mut self.message)) {
                end = End::Refused(cause);
                stats.outcome = end.outcome();
            }
        }

        let now = pipeline.cx.now();
        (stats.execution, stats.now) = (now - began, now - Time::ZERO);
        if updating && stats.outcome == Outcome::Committed {
            return Next::Broadcast(stats);
        }
        pipeline.feed(&mut stats, now);
        match (stats.outcome, end.verdict()) {
            (Outcome::Aborted(_), _) => Next::RunAgain,
            (_, Some(verdict)) => Next::Reply(verdict),
            (_, None) => Next::Suspend(tx.clock(), tx.read_set().to_vec()),
        }
    }

    /// SM mode: broadcast the request itself.
    fn state_machine<S>(
        &mut self,
        pipeline: &Pipeline<S>,
        request: &Request<S>,
        inputs: Inputs,
        now: Time,
    ) -> Next {
        self.message.clear();
        if request.label.kind != Kind::Session {
            let result_bytes_max = pipeline.cx.limits.result_bytes_max;
            let invocation = Invocation {
                name: request.label.name,
                subclass: request.label.subclass,
                run: inputs.run.0,
                unix_micros: inputs.unix_micros,
                session: request.ticket.map(|it| (it, result_bytes_max)),
            };
            Header::Request(invocation).encode(&mut self.message);
        }
        let encoded = catch_panic(|| request.body.encode(&mut self.message));
        if let Err(cause) = encoded.map_err(Cause::Panicked).flatten() {
            return Next::Refuse(cause);
        }
        let mut stats = RunStats::new(request.label.class, Mode::Sm, Outcome::Committed);
        stats.now = now - Time::ZERO;
        Next::Broadcast(stats)
    }
}

/// A declared read-only transaction runs on a snapshot, and needs no certification.
pub(super) fn read_only<S>(pipeline: &Pipeline<S>, request: &mut Request<S>) -> Verdict {
    let (store, state) = (pipeline.cx.store.load(), &pipeline.program.state);
    let end = End::catch(|| request.body.run(state, Access::Read(&mut store.view())));
    end.verdict().expect("a query cannot retry")
}

/// The paper's "main thread", which alone writes to the store.
pub(super) struct MainThread {
    pub(super) writer: Writer,
    pub(super) scratch: Scratch,
}

/// Is called after each step of a run, and says how long that took.
pub(super) type Lap<'a> = &'a mut dyn FnMut(Option<Step<'_>>) -> Duration;

impl MainThread {
    /// DU mode, upon delivery of a descriptor: certify it, and apply its updates.
    pub(super) fn deliver_descriptor(
        &mut self,
        descriptor: &[u8],
        stats: &mut RunStats,
        lap: Lap<'_>,
    ) -> Result<End, Failure> {
        let applied = catch_panic(|| {
            let certified = self.writer.certify(descriptor)?;
            stats.certification = lap(None);
            let applied = match certified {
                Ok(certified) => certified.apply().map(|_| End::Commit),
                Err(Conflict { .. }) => return Ok(End::Conflict),
            };
            stats.apply = lap(Some(self.applied()));
            applied
        });
        let applied = applied.map_err(Failure::UnfitUpdates)?;
        applied.or_else(|error| match error {
            // Its sender's state differs from ours. The digests tell which of us must stop.
            DescriptorError::QueueTooShort(_) => Ok(End::Conflict),
            // The programs differ, so a replica that skipped it would differ too.
            DescriptorError::UnknownCollection(name) => Err(Failure::UnknownCollection(name)),
            error => Err(Failure::UnfitUpdates(error.to_string())),
        })
    }

    /// SM mode, upon delivery of a request: execute it, and commit without certification.
    pub(super) fn deliver_request<S>(
        &mut self,
        call: Call<'_, S>,
        stats: &mut RunStats,
        lap: Lap<'_>,
    ) -> End {
        let mut run = self.writer.begin(&mut self.scratch, call.inputs.run);
        let irrevocable = call.entry.kind == Kind::Irrevocable;
        let end = End::catch(|| {
            let execute =
                |access| (call.entry.execute)(call.state, call.arguments, access, call.sink);
            if irrevocable {
                let tx = &mut IrrevocableTx::new(run.reborrow(), call.inputs, call.replayed);
                execute(Access::Irrevocable(tx))
            } else {
                execute(Access::Update(&mut Tx::new(run.as_tx(), call.inputs)))
            }
        });
        (stats.reads, stats.updates) = (run.read_count(), run.update_count());
        stats.execution = lap(None);

        let end = match end {
            End::BadResult(cause) if irrevocable => End::CommitWithoutResult(cause),
            End::Commit => End::Commit,
            End::Retry => {
                call.retry_on.clear();
                call.retry_on.extend_from_slice(run.read_set());
                return End::Retry;
            }
            discarded => return discarded,
        };
        let committed = encode_updates(|| run.commit());
        stats.apply = lap(Some(self.applied()));
        committed.map_or_else(End::Refused, |_| end)
    }

    #[inline]
    fn applied(&self) -> Step<'static> {
        let updates = self.writer.last_updates().len();
        Step::Apply { updates }
    }
}

/// A delivered request, ready to execute.
pub(super) struct Call<'a, S> {
    pub(super) state: &'a S,
    pub(super) entry: &'a Entry<S>,
    pub(super) arguments: &'a [u8],
    pub(super) inputs: Inputs,
    pub(super) replayed: bool,
    pub(super) sink: Sink<'a>,
    /// Receives the read set of a run that calls `retry`.
    pub(super) retry_on: &'a mut Vec<ObjectId>,
}

/// A value's own `Serialize` can fail, or panic.
fn encode_updates<T, E: std::fmt::Display>(
    encode: impl FnOnce() -> Result<T, E>,
) -> Result<T, Cause> {
    let result = catch_panic(encode).map_err(Cause::Panicked)?;
    result.map_err(|error| Cause::encoding("cannot replicate the updates", error))
}
