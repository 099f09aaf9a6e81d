//! Requests that wait for a counter to reach a value: the clock, or the number of barriers passed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use htr_tob::Time;
use parking_lot::Mutex;

use crate::api::error::{Cause, Error};
use crate::pipeline::sweep::Sweep;
use crate::request::Request;

pub(crate) struct WaitList<K, S> {
    state: Mutex<State<K, S>>,
    /// Spares the applier the lock while nobody waits.
    occupied: AtomicBool,
    /// What a request is told at its deadline.
    timed_out: Cause,
}

struct State<K, S> {
    /// By level, then by arrival.
    held: BTreeMap<(K, u64), Request<S>>,
    arrivals: u64,
}

impl<K: Copy + Ord, S> WaitList<K, S> {
    pub(crate) fn new() -> Self {
        let state = State {
            held: BTreeMap::new(),
            arrivals: 0,
        };
        WaitList {
            state: Mutex::new(state),
            occupied: AtomicBool::new(false),
            timed_out: Cause::TimedOut,
        }
    }

    pub(crate) fn overdue_as(self, timed_out: Cause) -> Self {
        WaitList { timed_out, ..self }
    }

    pub(crate) fn is_occupied(&self) -> bool {
        self.occupied.load(Ordering::Relaxed)
    }

    /// Holds a request until the level that `level` gives under the lock, and says when it is
    /// due. If that level can pass meanwhile, the caller then checks it again.
    pub(crate) fn hold(&self, request: Request<S>, level: impl FnOnce() -> K) -> Time {
        let mut state = self.state.lock();
        // Pairs with the fence in `release`: it sees the flag, or the caller sees the new level.
        self.occupied.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let due = request.due();
        state.arrivals += 1;
        let key = (level(), state.arrivals);
        state.held.insert(key, request);
        due
    }

    /// Takes out the requests that wait for `level` or less.
    pub(crate) fn release(&self, level: K) -> impl Iterator<Item = Request<S>> + use<K, S> {
        fence(Ordering::SeqCst);
        let mut released = BTreeMap::new();
        if self.is_occupied() {
            let mut state = self.state.lock();
            let later = state.held.split_off(&(level, u64::MAX));
            self.occupied.store(!later.is_empty(), Ordering::Relaxed);
            released = std::mem::replace(&mut state.held, later);
        }
        released.into_values()
    }

    pub(in crate::pipeline) fn sweep(&self, sweep: &mut Sweep<S>) {
        let mut state = self.state.lock();
        let overdue = state.held.extract_if(.., |_, it| sweep.reached(it.due()));
        for (_, request) in overdue.collect::<Vec<_>>() {
            let cause = match request.overdue_cause() {
                Cause::TimedOut => self.timed_out.clone(),
                other => other,
            };
            sweep.fail(request, Error::NotApplied(cause));
        }
    }
}
