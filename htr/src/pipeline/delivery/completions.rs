//! Holds this replica's own requests while their batch is applied, and then passes them on.

use std::time::Duration;

use htr_stm_core::WriteSet;
use htr_tob::Time;

use crate::api::error::{Cause, Error};
use crate::pipeline::reply;
use crate::pipeline::stages::Pipeline;
use crate::pipeline::sweep::Sweep;
use crate::replicated::sessions::Answer;
use crate::request::InFlight;
use crate::request::Request;
use crate::request::end::{RunResult, Verdict};

/// Results are passed on together, but not held longer than this behind slow transactions.
const HOLD_MAX: Duration = Duration::from_micros(500);

/// What becomes of a request.
pub(super) enum Next {
    Finish(Verdict),
    RunAgain,
    Wake,
}

pub(super) struct Completions<S> {
    /// By their index in the batch that is being applied.
    pub(super) own_runs: Vec<Option<InFlight<S>>>,
    ready: Vec<(Request<S>, Next)>,
    ready_since: Option<Time>,
    /// What has been committed since the last pass, which subscriptions hear of all at once.
    pub(super) updates: WriteSet,
}

impl<S> Completions<S> {
    pub(super) fn new() -> Self {
        Completions {
            own_runs: Vec::new(),
            ready: Vec::new(),
            ready_since: None,
            updates: WriteSet::default(),
        }
    }

    #[inline]
    pub(super) fn own(&mut self, index: usize) -> Option<&mut InFlight<S>> {
        self.own_runs.get_mut(index)?.as_mut()
    }

    #[inline]
    pub(super) fn take_own(&mut self, index: usize) -> Option<InFlight<S>> {
        self.own_runs.get_mut(index)?.take()
    }

    /// Decides what becomes of the batch's message at `index`, if it is this replica's.
    #[inline]
    pub(super) fn complete(&mut self, index: usize, next: Next) {
        if let Some(run) = self.take_own(index) {
            self.ready.push((run.request, next));
        }
    }

    pub(super) fn answer(&mut self, index: usize, answer: Answer) {
        if let Some(run) = self.own(index) {
            let verdict = answer.map(|it| run.request.body.keep(RunResult::Encoded(it)));
            self.complete(index, Next::Finish(verdict.map_err(|error| *error)));
        }
    }

    #[inline]
    pub(super) fn add(
        &mut self,
        requests: impl IntoIterator<Item = Request<S>>,
        next: fn() -> Next,
    ) {
        (self.ready).extend(requests.into_iter().map(|request| (request, next())));
    }

    /// Fails the rest of the batch, which this replica will not apply.
    pub(super) fn fail_own_runs(&mut self, cause: &Cause) {
        for run in self.own_runs.drain(..).flatten() {
            let unknown = Error::Unknown(cause.clone());
            self.ready.push((run.request, Next::Finish(Err(unknown))));
        }
    }

    /// Gives up the runs whose deadlines pass behind a request that does not end.
    pub(super) fn sweep(&mut self, sweep: &mut Sweep<S>) {
        sweep.in_flight(&mut self.own_runs);
    }

    #[inline]
    pub(super) fn is_overdue(&mut self, now: Time) -> bool {
        now - *self.ready_since.get_or_insert(now) > HOLD_MAX
    }

    pub(super) fn pass_on(&mut self, pipeline: &Pipeline<S>) {
        let scheduler = &pipeline.scheduler;
        self.ready_since = None;
        scheduler.clock_advanced();
        let missed = scheduler.suspended.missed(&pipeline.cx.store.load());
        self.add(missed, || Next::Wake);
        pipeline.subscriptions.committed(&self.updates);
        self.updates.clear();
        if self.ready.is_empty() {
            return;
        }
        scheduler.queue.gather(|| {
            for (request, next) in self.ready.drain(..) {
                match next {
                    Next::Finish(verdict) => reply::finish(&pipeline.cx, request, verdict),
                    Next::RunAgain => scheduler.enqueue(request),
                    Next::Wake => scheduler.wake(request),
                }
            }
        });
    }
}
