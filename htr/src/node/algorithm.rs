//! Hybrid Transactional Replication: Algorithm 3 of the paper.
//!
//! [`Runner::transaction`] is the paper's thread on a request, and [`Main`] its main thread. One
//! thing differs: nobody blocks in a broadcast. The request waits in the outbox for its message's
//! delivery, and the worker takes the next one.

use std::sync::atomic::Ordering;
use std::time::Duration;

use htr_stm_core::{Conflict, DescriptorError, RunId, Scratch, Writer};
use htr_tob::Time;

use super::environment::{Pace, Step};
use super::registry::Entry;
use super::request::{End, Request, Sink};
use super::sending::{broadcast, order};
use super::shared::Node;
use crate::api::transaction::{Access, Kind};
use crate::api::tx::{Inputs, IrrevocableTx, Tx};
use crate::error::{Cause, Error, Failure};
use crate::message::Header;
use crate::oracle::{Mode, Outcome, Question, RunStats, Stage};
use crate::panic::contain;
use crate::random::Random;

/// A thread keeps no larger message buffer than this between runs.
const BUFFER_BYTES_KEPT: usize = 1 << 20;

/// The buffers of one thread that runs requests.
pub(crate) struct Runner {
    scratch: Scratch,
    message: Vec<u8>,
    random: Random,
    last_run: RunId,
}

impl Runner {
    pub(crate) fn new(entropy: u64) -> Self {
        Runner {
            scratch: Scratch::default(),
            message: Vec::new(),
            random: Random::new(entropy),
            last_run: RunId(u128::from(entropy) << 64),
        }
    }

    /// Runs a request until it is finished, broadcast or made to wait.
    pub(crate) fn transaction<S>(&mut self, node: &Node<S>, mut request: Request<S>) {
        if request.label.kind == Kind::Query {
            return read_only(node, request);
        }
        loop {
            let now = node.now();
            if request.due() <= now {
                let cause = request.overdue_cause();
                return node.finish(request, Err(Error::NotApplied(cause)));
            }
            if node.closing.load(Ordering::Relaxed) {
                return node.finish(request, Err(Error::NotApplied(node.stop_cause())));
            }
            if node.must_await_room(&request) {
                return node.wait_for_room(request);
            }
            self.last_run.0 += 1;
            let inputs = Inputs {
                run: self.last_run,
                unix_micros: node.environment.unix_micros(),
            };
            let again = match self.query(node, &request, now) {
                Some(Mode::Du) => self.run_deferred(node, request, inputs, now),
                Some(Mode::Sm) => order(&mut self.message, node, request, inputs, now),
                None => return node.finish(request, Err(Error::NotApplied(node.stop_cause()))),
            };
            if self.message.capacity() > BUFFER_BYTES_KEPT {
                self.message = Vec::new();
            }
            let Some(again) = again else { return };
            request = again;
        }
    }

    /// `None` if the oracle has panicked.
    fn query<S>(&mut self, node: &Node<S>, request: &Request<S>, now: Time) -> Option<Mode> {
        request.forced_mode().or_else(|| {
            let question = Question {
                class: request.label.class,
                aborts: request.aborts,
                now: now - Time::ZERO,
                random: self.random.next(),
                load: node.load(now),
            };
            node.consult(|oracle| oracle.query(&question))
        })
    }

    /// DU mode: execute on a snapshot, certify locally, broadcast the descriptor.
    fn run_deferred<S>(
        &mut self,
        node: &Node<S>,
        mut request: Request<S>,
        inputs: Inputs,
        began: Time,
    ) -> Option<Request<S>> {
        let store = node.store.load();
        let mut tx = store.begin(&mut self.scratch, inputs.run);
        let handle = &mut Tx::new(tx.reborrow(), inputs);
        let end = contain(|| request.body.run(&node.state, Access::Update(handle)));
        let mut end = End::local(end);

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
            match encoded(contain(|| tx.encode(&mut self.message))) {
                Ok(()) => {
                    drop(tx);
                    let now = node.now();
                    stats.execution = now - began;
                    return broadcast(&self.message, node, request, stats, now);
                }
                Err(cause) => end = End::Refused(cause),
            }
            stats.outcome = end.outcome();
        }

        let now = node.now();
        stats.execution = now - began;
        node.feed(&mut stats, now);
        if let Outcome::Aborted(_) = stats.outcome {
            request.aborts = request.aborts.saturating_add(1);
            return Some(request);
        }
        if request.needs_barrier {
            // This end comes from a snapshot that may be stale, and not from the log.
            node.pass_barrier(request);
        } else if let Some(verdict) = end.verdict() {
            drop(tx);
            node.finish(request, verdict);
        } else {
            node.suspend(request, tx.clock(), tx.read_set());
        }
        None
    }
}

/// A declared read-only transaction runs on a snapshot, and needs no certification.
fn read_only<S>(node: &Node<S>, mut request: Request<S>) {
    if request.needs_barrier {
        return node.pass_barrier(request);
    }
    let end = contain(|| {
        let store = node.store.load();
        (request.body).run(&node.state, Access::Read(&mut store.view()))
    });
    node.finish(
        request,
        End::local(end).verdict().expect("a query cannot retry"),
    );
}

/// A value's own `Serialize` can fail, or panic.
fn encoded<T, E: std::fmt::Display>(result: Result<Result<T, E>, String>) -> Result<T, Cause> {
    let result = result.map_err(Cause::Panicked)?;
    result.map_err(|error| Cause::encoding("cannot replicate the updates", error))
}

/// The paper's main thread, which alone writes to the store.
pub(super) struct Main {
    pub(super) writer: Writer,
    pub(super) scratch: Scratch,
    /// Only a simulator sets it.
    pub(super) pace: Option<Pace>,
}

/// Reads the clock between the steps of a run that will be fed to the oracle.
pub(super) type Lap<'a> = &'a mut dyn FnMut() -> Duration;

impl Main {
    /// Upon delivery of a descriptor: certify it, and apply its updates.
    pub(super) fn deliver_descriptor(
        &mut self,
        descriptor: &[u8],
        stats: &mut RunStats,
        lap: Lap<'_>,
    ) -> Result<End, Failure> {
        let applied = contain(|| {
            let certified = self.writer.certify(descriptor)?;
            stats.certification = lap();
            let applied = match certified {
                Ok(certified) => certified.apply().map(|_| End::Commit),
                Err(Conflict { .. }) => return Ok(End::Conflict),
            };
            self.pace_apply();
            stats.apply = lap();
            applied
        });
        applied
            .map_err(Failure::UnfitUpdates)?
            .or_else(|error| match error {
                // Its sender's state differs from ours. The digests tell which of us must stop.
                DescriptorError::QueueTooShort(_) => Ok(End::Conflict),
                // The programs differ, so a replica that skipped it would differ too.
                DescriptorError::UnknownCollection(name) => Err(Failure::UnknownCollection(name)),
                error => Err(Failure::UnfitUpdates(error.to_string())),
            })
    }

    /// Upon delivery of a request: execute it, and commit without certification.
    pub(super) fn deliver_request<S>(
        &mut self,
        call: Call<'_, S>,
        stats: &mut RunStats,
        lap: Lap<'_>,
    ) -> End {
        if let Some(pace) = &mut self.pace {
            pace(Step::Execute);
        }
        let mut run = self.writer.begin(&mut self.scratch, call.inputs.run);
        let irrevocable = call.entry.kind == Kind::Irrevocable;
        let end = contain(|| {
            let execute =
                |access| (call.entry.execute)(call.state, call.arguments, access, call.sink);
            if irrevocable {
                let tx = &mut IrrevocableTx::new(run.reborrow(), call.inputs, call.replayed);
                execute(Access::Irrevocable(tx))
            } else {
                execute(Access::Update(&mut Tx::new(run.as_tx(), call.inputs)))
            }
        });
        let end = End::local(end);
        (stats.reads, stats.updates) = (run.read_count(), run.update_count());
        stats.execution = lap();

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
        let committed = contain(|| run.commit());
        self.pace_apply();
        stats.apply = lap();
        encoded(committed).map_or_else(End::Refused, |_| end)
    }

    #[inline]
    fn pace_apply(&mut self) {
        if let Some(pace) = &mut self.pace {
            let updates = self.writer.last_updates().len();
            pace(Step::Apply { updates });
        }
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
    pub(super) retry_on: &'a mut Vec<htr_stm_core::ObjectId>,
}
