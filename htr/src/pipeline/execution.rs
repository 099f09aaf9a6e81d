//! The third stage: a worker runs a request, and the run's outcome decides its next stage.

use std::cell::Cell;
use std::sync::Arc;

use htr_tob::{SendError, Time};

use super::algorithm::{Next, RequestThread, read_only};
use super::current::Clearance;
use super::reply;
use super::stages::Pipeline;
use crate::api::error::Cause;
use crate::api::oracle::{Mode, Outcome, RunStats};
use crate::api::transaction::Kind;
use crate::request::InFlight;
use crate::request::Request;

/// A thread keeps no larger message buffer than this between runs.
const BUFFER_BYTES_KEPT: usize = 1 << 20;

/// Runs one replica's requests, one step at a time.
pub struct Worker<S> {
    pipeline: Arc<Pipeline<S>>,
    thread: RequestThread,
}

impl<S> Worker<S> {
    pub(crate) fn new(pipeline: Arc<Pipeline<S>>) -> Self {
        let thread = RequestThread::new(pipeline.cx.environment.entropy());
        Worker { pipeline, thread }
    }

    /// Runs the next request until it is finished, broadcast or made to wait. False if there
    /// was none.
    pub fn step(&mut self) -> bool {
        let request = self.pipeline.scheduler.queue.pop();
        let executed = request.map(|it| execute(&mut self.thread, &self.pipeline, it));
        executed.is_some()
    }
}

/// Runs a request on its caller's thread, which would only wait for a worker otherwise.
pub(crate) fn run_here<S>(pipeline: &Pipeline<S>, request: Request<S>) {
    if pipeline.scheduler.queue.must_wait(&request) {
        return pipeline.scheduler.enqueue(request);
    }
    thread_local!(static THREAD: Cell<Option<Box<RequestThread>>> = const { Cell::new(None) });
    let kept = THREAD.try_with(Cell::take).ok().flatten();
    let new = || Box::new(RequestThread::new(pipeline.cx.environment.entropy()));
    let mut thread = kept.unwrap_or_else(new);
    execute(&mut thread, pipeline, request);
    // A thread that is ending has nowhere to keep it.
    let _ = THREAD.try_with(|place| place.set(Some(thread)));
}

fn execute<S>(thread: &mut RequestThread, pipeline: &Pipeline<S>, mut request: Request<S>) {
    let (cx, scheduler) = (&pipeline.cx, &pipeline.scheduler);
    loop {
        let current = cx.store.load();
        match current.clear(&request) {
            Clearance::Run => {}
            Clearance::Wait => break scheduler.await_standing(request, current.serial),
            Clearance::NeedsSwitch => break scheduler.await_switch(request, current.serial),
            Clearance::Refuse(cause) => break reply::refuse(cx, request, cause),
        }
        if request.label.kind == Kind::Query {
            if request.needs_barrier {
                break scheduler.await_barrier(request);
            }
            let verdict = read_only(pipeline, &current, &mut request);
            break reply::finish(cx, request, verdict);
        }
        let now = cx.now();
        if request.due() <= now {
            let cause = request.overdue_cause();
            break reply::refuse(cx, request, cause);
        } else if cx.stop.is_closing() {
            break reply::refuse(cx, request, cx.stop.cause());
        } else if scheduler.is_short_of_room() {
            break scheduler.await_room(request);
        }
        match thread.transaction(pipeline, &current, &mut request, now) {
            Next::Broadcast(stats) => match broadcast(pipeline, &thread.message, request, stats) {
                Some(unsent) => request = unsent,
                None => break,
            },
            Next::RunAgain => request.aborts = request.aborts.saturating_add(1),
            Next::Refuse(cause) => break reply::refuse(cx, request, cause),
            Next::AwaitSwitch => break scheduler.await_switch(request, current.serial),
            // The remaining ends come from a snapshot that may be stale, and not from the log.
            _ if request.needs_barrier => break scheduler.await_barrier(request),
            Next::Reply(verdict) => break reply::finish(cx, request, verdict),
            Next::Suspend(read_set) => break scheduler.suspend(request, read_set),
        }
    }
    if thread.message.capacity() > BUFFER_BYTES_KEPT {
        thread.message = Vec::new();
    }
}

/// Hands a run's message to the outbox. The request comes back if it should try the other mode.
fn broadcast<S>(
    pipeline: &Pipeline<S>,
    message: &[u8],
    request: Request<S>,
    mut stats: RunStats,
) -> Option<Request<S>> {
    stats.message_bytes = message.len();
    let (error, mut request) = pipeline.outbox.send(message, InFlight { request, stats })?;

    let has_other_mode = request.forced_mode().is_none();
    if stats.mode == Mode::Du {
        stats.outcome = if has_other_mode || error == SendError::Full {
            Outcome::Retried
        } else {
            Outcome::RolledBack
        };
        let now = Time::ZERO + stats.now;
        pipeline.feed(&mut stats, now);
    }
    let cause = match error {
        SendError::Full => {
            pipeline.scheduler.await_room(request);
            return None;
        }
        SendError::TooLarge { .. } if has_other_mode => {
            request.too_large_in = Some(stats.mode);
            return Some(request);
        }
        SendError::TooLarge {
            len_bytes,
            max_bytes,
        } => Cause::TransactionTooLarge {
            len_bytes,
            max_bytes,
        },
        _ => pipeline.cx.stop.cause(),
    };
    reply::refuse(&pipeline.cx, request, cause);
    None
}
