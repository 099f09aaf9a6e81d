//! Hybrid Transactional Replication: Algorithm 3 of the paper, both modes.
//!
//! | | [`RequestThread`], on one replica | The main thread, on every replica |
//! |---|---|---|
//! | DU | executes on a snapshot, certifies, and broadcasts the descriptor | [`deliver_descriptor`] certifies it, and applies its updates |
//! | SM | broadcasts the request | [`execute_request`] runs it, and [`commit_request`] applies its updates |
//!
//! One thing differs from the paper: nobody blocks in a broadcast. The request waits in the outbox
//! for its message's delivery, and the worker takes the next one. The paper's `read`, `write` and
//! `certify` are those of `htr-stm-core`.

use std::time::Duration;

use htr_stm_core::{
    Conflict, DescriptorError, EncodeError, ReadSet, RunId, Scratch, Tx as Run, Writer,
};
use htr_tob::Time;

use super::current::Current;
use super::environment::Step;
use super::stages::Pipeline;
use crate::api::error::Cause;
use crate::api::oracle::{Mode, Outcome, Question, RunStats, Stage};
use crate::api::random::Random;
use crate::api::transaction::{Access, Kind};
use crate::api::tx::{Inputs, IrrevocableTx, Tx};
use crate::format::message::{Header, Invocation};
use crate::panic::catch_panic;
use crate::request::Request;
use crate::request::end::{End, Verdict};

/// What must follow one run on the replica that took the request.
pub(super) enum Next {
    /// Broadcast [`RequestThread::message`].
    Broadcast(RunStats),
    /// It met a conflict: run it again.
    RunAgain,
    /// It ended on a snapshot, and nothing need be replicated.
    Reply(Verdict),
    /// It called `retry`, having read this.
    Suspend(ReadSet),
    /// It cannot commit under the catalogue in force.
    AwaitSwitch,
    /// The replica has stopped, or has no room.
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
        current: &Current,
        request: &mut Request<S>,
        now: Time,
    ) -> Next {
        self.last_run.0 += 1;
        let inputs = Inputs {
            run: self.last_run,
            unix_micros: pipeline.unix_micros(),
            time: pipeline.program.time,
        };
        if request.aborts == 0 {
            request.first_run = now;
        }
        let may_order = current.may_order(request);
        // Only a DU run shows beforehand whether an update would grow the state.
        let is_short = pipeline.cx.tob.conditions().is_short_of_space;
        if is_short && request.forced_mode() == Some(Mode::Sm) {
            return Next::Refuse(request.no_space());
        }
        let forced = request
            .forced_mode()
            .or((!may_order || is_short).then_some(Mode::Du));
        let mode = forced.or_else(|| {
            let question = Question {
                class: request.label.class,
                aborts: request.aborts,
                aborting_for: now - request.first_run,
                now: now - Time::ZERO,
                random: self.random.next(),
                load: pipeline.load(now),
            };
            pipeline.consult(|oracle| oracle.query(&question))
        });
        match mode {
            Some(Mode::Du) => self.deferred_update(pipeline, current, request, inputs, now),
            Some(Mode::Sm) if !may_order => Next::AwaitSwitch,
            Some(Mode::Sm) => self.state_machine(pipeline, current, request, inputs, now),
            None => Next::Refuse(pipeline.cx.stop.cause()),
        }
    }

    /// DU mode: execute on a snapshot, certify locally, and broadcast the descriptor.
    fn deferred_update<S>(
        &mut self,
        pipeline: &Pipeline<S>,
        current: &Current,
        request: &mut Request<S>,
        inputs: Inputs,
        began: Time,
    ) -> Next {
        let state = &pipeline.program.state;
        let mut tx = current.begin(&mut self.scratch, inputs.run);
        let handle = &mut Tx::new(tx.reborrow(), inputs);
        let mut end = End::catch(|| request.body.run(state, Access::Update(handle)));

        let mut stats = RunStats::new(request.label.class, Mode::Du, end.outcome());
        (stats.reads, stats.updates) = (tx.read_count(), tx.update_count());
        let updating = matches!(end, End::Commit) && stats.updates > 0;
        if tx.conflicted() {
            stats.outcome = Outcome::Aborted(Stage::Read);
        } else if updating && tx.certify().is_err() {
            stats.outcome = Outcome::Aborted(Stage::Local);
        } else if updating && pipeline.cx.tob.conditions().is_short_of_space && !tx.is_shrinking() {
            end = End::Refused(request.no_space());
            stats.outcome = end.outcome();
        } else if updating {
            let session = request.ticket.map(|it| (it, request.body.encoded_result()));
            Header::Descriptor(session).encode(current.edition, &mut self.message);
            end = encode_updates(|| match current.adapter() {
                None => tx.encode(&mut self.message),
                Some(adapter) => tx.encode_for(adapter, &mut self.message),
            });
            stats.outcome = end.outcome();
        }

        let now = pipeline.cx.now();
        (stats.execution, stats.now) = (now - began, now - Time::ZERO);
        if updating && stats.outcome == Outcome::Committed {
            return Next::Broadcast(stats);
        }
        pipeline.feed(&mut stats, now);
        if matches!(end, End::NeedsSwitch) {
            return Next::AwaitSwitch;
        }
        match (stats.outcome, end.verdict()) {
            (Outcome::Aborted(_), _) => Next::RunAgain,
            (_, Some(verdict)) => Next::Reply(verdict),
            (_, None) => Next::Suspend(tx.watch_set()),
        }
    }

    /// SM mode: broadcast the request itself.
    fn state_machine<S>(
        &mut self,
        pipeline: &Pipeline<S>,
        current: &Current,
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
            Header::Request(invocation).encode(current.edition, &mut self.message);
        }
        self.message.extend_from_slice(request.body.arguments());
        let mut stats = RunStats::new(request.label.class, Mode::Sm, Outcome::Committed);
        stats.now = now - Time::ZERO;
        Next::Broadcast(stats)
    }
}

/// A declared read-only transaction runs on a snapshot, and needs no certification.
pub(super) fn read_only<S>(
    pipeline: &Pipeline<S>,
    current: &Current,
    request: &mut Request<S>,
) -> Verdict {
    let state = &pipeline.program.state;
    let end = End::catch(|| request.body.run(state, Access::Read(&mut current.view())));
    end.verdict().expect("a query cannot retry")
}

/// Is called after each step of a run on the main thread, and says how long that took.
pub(super) type Lap<'a> = &'a mut dyn FnMut(Option<Step<'_>>) -> Duration;

/// DU mode, on the main thread: certify a delivered descriptor, and apply its updates.
#[inline]
pub(super) fn deliver_descriptor(
    writer: &mut Writer,
    descriptor: &[u8],
    stats: &mut RunStats,
    lap: Lap<'_>,
) -> Result<End, DescriptorError> {
    let certified = writer.certify(descriptor)?;
    stats.certification = lap(None);
    let applied = match certified {
        Ok(certified) => certified.apply(),
        Err(Conflict { .. }) => return Ok(End::Conflict),
    };
    stats.apply = lap(Some(applied_step(writer)));
    match applied {
        // Its sender's state differs from ours. The digests tell which of us must stop.
        Err(DescriptorError::QueueTooShort(_)) => Ok(End::Conflict),
        applied => applied.map(|_| End::Commit),
    }
}

/// Whether this replica may have run a request before a restart.
#[derive(Clone, Copy)]
pub(super) struct Replayed(pub(super) bool);

/// SM mode, on the main thread: execute a delivered request. Nothing commits meanwhile, so its
/// reads cannot fail. It does not borrow the writer, so a run that never ends can be given up.
pub(super) fn execute_request(
    run: &mut Run<'_>,
    irrevocable: Option<Replayed>,
    inputs: Inputs,
    code: impl FnOnce(Access<'_, '_>) -> End,
) -> End {
    let end = End::catch(|| match irrevocable {
        None => code(Access::Update(&mut Tx::new(run.reborrow(), inputs))),
        Some(Replayed(replayed)) => {
            let tx = &mut IrrevocableTx::new(run.as_exclusive(), inputs, replayed);
            code(Access::Irrevocable(tx))
        }
    });
    match end {
        End::BadResult(cause) if irrevocable.is_some() => End::CommitWithoutResult(cause),
        end => end,
    }
}

/// SM mode, on the main thread: apply the updates of an executed request, with no certification.
#[inline]
pub(super) fn commit_request(
    writer: &mut Writer,
    run: Run<'_>,
    end: End,
    stats: &mut RunStats,
    lap: Lap<'_>,
) -> End {
    (stats.reads, stats.updates) = (run.read_count(), run.update_count());
    stats.execution = lap(None);
    if end.outcome() != Outcome::Committed {
        return end;
    }
    let committed = encode_updates(|| writer.commit(run));
    stats.apply = lap(Some(applied_step(writer)));
    match committed {
        End::Commit => end,
        failed => failed,
    }
}

#[inline]
fn applied_step(writer: &Writer) -> Step<'static> {
    let updates = writer.last_updates().len();
    Step::Apply { updates }
}

/// A value's own `Serialize` can fail, or panic.
fn encode_updates<T>(encode: impl FnOnce() -> Result<T, EncodeError>) -> End {
    match catch_panic(encode) {
        Ok(Ok(_)) => End::Commit,
        Ok(Err(error)) if error.needs_switch() => End::NeedsSwitch,
        Ok(Err(error)) => End::Refused(Cause::encoding("cannot replicate the updates", error)),
        Err(panic) => End::Refused(Cause::Panicked(panic)),
    }
}
