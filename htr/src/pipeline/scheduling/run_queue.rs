//! The requests that are ready for a worker.
//!
//! Under backpressure, updates wait here before they run. If they waited after running, their DU
//! read sets would go stale, and an overloaded cluster would do little but abort.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::api::transaction::Kind;
use crate::pipeline::context::Context;
use crate::pipeline::sweep::Sweep;
use crate::request::Request;

/// Bounded by the limit on unfinished requests.
pub(crate) struct RunQueue<S> {
    state: Mutex<State<S>>,
    filled: Condvar,
    cx: Arc<Context>,
}

struct State<S> {
    requests: VecDeque<Request<S>>,
    /// Updates whose turn came while they had to wait.
    passed_over: VecDeque<Request<S>>,
    /// Workers that sleep and have not been notified.
    sleepers: usize,
    /// While set, a push wakes nobody.
    gathering: bool,
    closed: bool,
}

impl<S> RunQueue<S> {
    pub(super) fn new(cx: Arc<Context>) -> Self {
        let state = State {
            requests: VecDeque::new(),
            passed_over: VecDeque::new(),
            sleepers: 0,
            gathering: false,
            closed: false,
        };
        RunQueue {
            state: Mutex::new(state),
            filled: Condvar::new(),
            cx,
        }
    }

    pub(crate) fn len(&self) -> usize {
        let state = self.state.lock();
        state.requests.len() + state.passed_over.len()
    }

    /// How many requests a worker could take or pass over now.
    fn ready(&self, state: &State<S>) -> usize {
        let resumed = usize::from(!self.cx.backpressure.is_on()) * state.passed_over.len();
        state.requests.len() + resumed
    }

    #[inline]
    pub(crate) fn must_wait(&self, request: &Request<S>) -> bool {
        self.cx.backpressure.is_on() && !matches!(request.label.kind, Kind::Query | Kind::Session)
    }

    pub(crate) fn push(&self, request: Request<S>) {
        let mut state = self.state.lock();
        if self.must_wait(&request) {
            return state.passed_over.push_back(request);
        }
        state.requests.push_back(request);
        if state.sleepers > 0 && !state.gathering {
            state.sleepers -= 1;
            drop(state);
            self.filled.notify_one();
        }
    }

    /// Wakes the workers once, after all that `push_many` pushes. Woken at the first request, a
    /// worker would preempt the pusher and take them one at a time.
    pub(crate) fn gather(&self, push_many: impl FnOnce()) {
        self.state.lock().gathering = true;
        push_many();
        let mut state = self.state.lock();
        state.gathering = false;
        self.wake_workers(state);
    }

    /// Wakes the workers for the updates that were passed over.
    pub(crate) fn resume(&self) {
        let state = self.state.lock();
        if !state.passed_over.is_empty() {
            self.wake_workers(state);
        }
    }

    fn wake_workers(&self, mut state: MutexGuard<'_, State<S>>) {
        let wanted = state.sleepers.min(self.ready(&state));
        state.sleepers -= wanted;
        drop(state);
        for _ in 0..wanted {
            self.filled.notify_one();
        }
    }

    pub(crate) fn pop(&self) -> Option<Request<S>> {
        let mut state = self.state.lock();
        if let Some(request) = state.passed_over.pop_front_if(|it| !self.must_wait(it)) {
            return Some(request);
        }
        while let Some(request) = state.requests.pop_front() {
            if !self.must_wait(&request) {
                return Some(request);
            }
            state.passed_over.push_back(request);
        }
        None
    }

    /// Blocks until there may be a request. False once the queue is closed.
    pub(crate) fn wait(&self) -> bool {
        let mut state = self.state.lock();
        if self.ready(&state) == 0 && !state.closed {
            state.sleepers += 1;
            self.filled.wait(&mut state);
        }
        !state.closed
    }

    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.filled.notify_all();
    }

    pub(in crate::pipeline) fn sweep(&self, sweep: &mut Sweep<S>) {
        let state = &mut *self.state.lock();
        for requests in [&mut state.passed_over, &mut state.requests] {
            for request in std::mem::take(requests) {
                if sweep.reached(request.due()) {
                    sweep.give_up(request);
                } else {
                    requests.push_back(request);
                }
            }
        }
    }
}
