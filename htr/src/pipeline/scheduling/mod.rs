//! The second stage: everything that a request waits for before a run.

mod run_queue;
mod suspended;
mod wait_list;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};

use crossbeam_utils::CachePadded;
use htr_stm_core::{Clock, ReadSet};
use htr_tob::{BarrierId, Time};
use run_queue::RunQueue;
use suspended::Suspended;
use wait_list::WaitList;

use super::broadcast::ROOM_RECHECK;
use super::context::Context;
use super::current::Serial;
use super::reply;
use super::sweep::Sweep;
use crate::api::error::Cause;
use crate::request::{Origin, Request};

pub(crate) struct Scheduler<S> {
    cx: Arc<Context>,
    pub(crate) queue: CachePadded<RunQueue<S>>,
    pub(super) suspended: Suspended<S>,
    for_clock: WaitList<Clock, S>,
    for_barrier: WaitList<BarrierId, S>,
    for_room: WaitList<(), S>,
    for_standing: WaitList<Serial, S>,
    for_switch: WaitList<Serial, S>,
    /// Whether a request has needed the switch to this program.
    is_switch_needed: AtomicBool,
    barriers_asked: AtomicU64,
    /// Unset until a barrier has passed: before that, the store may be far in the past.
    caught_up: AtomicBool,
}

impl<S> Scheduler<S> {
    pub(super) fn new(cx: Arc<Context>) -> Self {
        cx.tob.barrier(BarrierId(1));
        Scheduler {
            queue: RunQueue::new(Arc::clone(&cx)).into(),
            cx,
            suspended: Suspended::new(),
            for_clock: WaitList::new(),
            for_barrier: WaitList::new(),
            for_room: WaitList::new(),
            for_standing: WaitList::new(),
            for_switch: WaitList::new().overdue_as(Cause::AwaitingSwitch),
            is_switch_needed: AtomicBool::new(false),
            barriers_asked: AtomicU64::new(1),
            caught_up: AtomicBool::new(false),
        }
    }

    /// Whether the replica has had every commit from before its start.
    pub(super) fn has_caught_up(&self) -> bool {
        self.caught_up.load(Ordering::Acquire)
    }

    /// Holds a request until a worker is free.
    pub(super) fn enqueue(&self, request: Request<S>) {
        let deadline = request.deadline;
        self.queue.push(request);
        self.give_up_at(deadline);
    }

    /// The paper's "wait until `LC` ≥ `r.clock`". The request comes back if that holds already.
    pub(super) fn await_freshness(&self, mut request: Request<S>) -> Option<Request<S>> {
        request.needs_barrier |= !self.has_caught_up();
        let after = request.options.after;
        if after == Clock::default() || after <= self.cx.clock() {
            return Some(request);
        }
        self.give_up_at(self.for_clock.hold(request, || after));
        self.clock_advanced();
        None
    }

    pub(super) fn clock_advanced(&self) {
        // Orders the caller's commit or `hold` before the look at the clock.
        fence(Ordering::SeqCst);
        for request in self.for_clock.release(self.cx.clock()) {
            self.enqueue(request);
        }
    }

    /// Holds a request until this replica has all that was decided before now.
    pub(super) fn await_barrier(&self, mut request: Request<S>) {
        request.needs_barrier = false;
        self.give_up_at(self.for_barrier.hold(request, || {
            let id = BarrierId(self.barriers_asked.fetch_add(1, Ordering::Relaxed) + 1);
            self.cx.tob.barrier(id);
            id
        }));
    }

    /// Takes out the requests that waited for this barrier or an earlier one.
    pub(super) fn barrier_passed(&self, id: BarrierId) -> impl Iterator<Item = Request<S>> {
        self.caught_up.store(true, Ordering::Release);
        self.for_barrier.release(id)
    }

    /// Holds a request that called `retry` until something in `read_set` has changed.
    pub(super) fn suspend(&self, mut request: Request<S>, read_set: ReadSet) {
        if read_set.is_empty() {
            return reply::refuse(&self.cx, request, Cause::RetryWithoutReads);
        }
        request.suspend(self.cx.now());
        let read_set = Arc::new(read_set);
        let (id, due) = self.suspended.insert(request, Arc::clone(&read_set));
        if read_set.has_changed(&self.cx.store.load())
            && let Some(request) = self.suspended.remove(id)
        {
            self.wake(request);
        }
        self.give_up_at(due);
    }

    /// Runs a request again that was taken out of `suspended`.
    pub(super) fn wake(&self, mut request: Request<S>) {
        request.wake(self.cx.now());
        self.enqueue(request);
    }

    /// Whether a new run would only find the log's send queue full.
    pub(super) fn is_short_of_room(&self) -> bool {
        self.for_room.is_occupied()
    }

    /// Holds a request, without its message, until the send queue may have room.
    pub(super) fn await_room(&self, request: Request<S>) {
        let due = self.for_room.hold(request, || ());
        self.give_up_at(due.min(self.cx.now() + ROOM_RECHECK));
    }

    pub(super) fn room_freed(&self) {
        for request in self.for_room.release(()) {
            self.enqueue(request);
        }
        self.queue.resume();
    }

    /// Holds a request until the replica's standing is another than the one that it has `seen`.
    pub(super) fn await_standing(&self, request: Request<S>, seen: Serial) {
        self.hold_past(&self.for_standing, request, seen);
    }

    /// Holds a request that the old catalogue does not allow. A client is sent to another replica.
    pub(super) fn await_switch(&self, request: Request<S>, seen: Serial) {
        self.call_for_switch();
        if request.origin == Origin::Local {
            return self.hold_past(&self.for_switch, request, seen);
        }
        let reason = "the replica's new program is not in force until a majority runs it";
        reply::refuse(&self.cx, request, Cause::Stopped(reason.to_owned()));
    }

    pub(super) fn call_for_switch(&self) {
        if !self.is_switch_needed.swap(true, Ordering::Relaxed) {
            self.cx.alarm.lower(Time::ZERO);
        }
    }

    pub(super) fn is_switch_needed(&self) -> bool {
        self.is_switch_needed.load(Ordering::Relaxed)
    }

    pub(super) fn switched(&self) {
        self.is_switch_needed.store(false, Ordering::Relaxed);
    }

    fn hold_past(&self, list: &WaitList<Serial, S>, request: Request<S>, seen: Serial) {
        self.give_up_at(list.hold(request, || Serial(seen.0 + 1)));
        self.standing_changed();
    }

    pub(super) fn standing_changed(&self) {
        // Orders the caller's change or `hold` before the look at the standing.
        fence(Ordering::SeqCst);
        let serial = self.cx.store.load().serial;
        for list in [&self.for_standing, &self.for_switch] {
            list.release(serial).for_each(|it| self.enqueue(it));
        }
    }

    #[inline]
    fn give_up_at(&self, due: Time) {
        Sweep::schedule(&self.cx, due, |sweep| {
            self.queue.sweep(sweep);
            self.sweep_waiting(sweep);
        });
    }

    /// Sweeps the requests that wait for something other than a worker.
    pub(super) fn sweep_waiting(&self, sweep: &mut Sweep<S>) {
        self.suspended.sweep(sweep);
        self.for_clock.sweep(sweep);
        self.for_barrier.sweep(sweep);
        self.for_room.sweep(sweep);
        self.for_standing.sweep(sweep);
        self.for_switch.sweep(sweep);
    }
}
