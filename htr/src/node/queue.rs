//! The requests that are ready for a worker.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};

use super::request::Request;
use super::sweep::Sweep;

/// Bounded by the limit on unfinished requests.
pub(crate) struct RunQueue<S> {
    state: Mutex<State<S>>,
    filled: Condvar,
}

struct State<S> {
    requests: VecDeque<Request<S>>,
    /// Workers that sleep and have not been notified.
    sleepers: usize,
    /// While set, a push wakes nobody.
    gathering: bool,
    closed: bool,
}

impl<S> RunQueue<S> {
    pub(crate) fn new() -> Self {
        let state = State {
            requests: VecDeque::new(),
            sleepers: 0,
            gathering: false,
            closed: false,
        };
        RunQueue {
            state: Mutex::new(state),
            filled: Condvar::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().requests.len()
    }

    pub(crate) fn push(&self, request: Request<S>) {
        let mut state = self.state.lock();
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
        let wanted = state.sleepers.min(state.requests.len());
        state.sleepers -= wanted;
        drop(state);
        for _ in 0..wanted {
            self.filled.notify_one();
        }
    }

    pub(crate) fn pop(&self) -> Option<Request<S>> {
        self.state.lock().requests.pop_front()
    }

    /// Blocks until there may be a request. False once the queue is closed.
    pub(crate) fn wait(&self) -> bool {
        let mut state = self.state.lock();
        if state.requests.is_empty() && !state.closed {
            state.sleepers += 1;
            self.filled.wait(&mut state);
        }
        !state.closed
    }

    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
        self.filled.notify_all();
    }

    pub(crate) fn sweep(&self, sweep: &mut Sweep<S>) {
        let requests = &mut self.state.lock().requests;
        for request in std::mem::take(requests) {
            if sweep.reached(request.due()) {
                sweep.give_up(request);
            } else {
                requests.push_back(request);
            }
        }
    }
}
