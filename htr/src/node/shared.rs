//! What the workers, the applier and the callers of one replica share, and how a request moves
//! between its queues.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use htr_stm_core::{Clock, ObjectId, Store};
use htr_tob::{BarrierId, Broadcast, Time};
use parking_lot::Mutex;

use super::alarm::Alarm;
use super::bodies::Local;
use super::counters::Counters;
use super::environment::Environment;
use super::gate::Gate;
use super::load::Meter;
use super::outbox::Outbox;
use super::queue::RunQueue;
use super::registry::Registry;
use super::request::Request;
use super::suspended::Suspended;
use crate::api::limits::Limits;
use crate::api::options::Options;
use crate::api::pending::{Promise, Reply};
use crate::api::transaction::{Kind, Transaction};
use crate::error::{Cause, Error, Failure, Never};
use crate::message::{Header, Round};
use crate::oracle::{Class, Load, Oracle, RunStats, Setup, Tick};
use crate::panic::contain;
use crate::stats::{Delivered, Dispute, Stats};

/// Session messages may pass the limit on requests by so many. A client needs one answered to
/// learn the fate of its updates, and even to have one refused.
const CONTROLS_EXTRA: usize = 1024;

/// What a replica is given beside its service.
pub(crate) struct Parts {
    pub(crate) tob: Arc<dyn Broadcast>,
    pub(crate) environment: Arc<dyn Environment>,
    pub(crate) oracle: Box<dyn Oracle>,
    pub(crate) limits: Limits,
    pub(crate) workers: usize,
    pub(crate) digest_interval: Duration,
}

/// What the applier publishes for the statistics.
#[derive(Clone, Copy, Default)]
pub(super) struct Published {
    pub(super) delivered: Delivered,
    pub(super) sessions: usize,
    pub(super) dispute: Option<Dispute>,
}

pub(crate) struct Node<S> {
    pub(crate) state: S,
    pub(crate) registry: Registry<S>,
    /// Replaced when a snapshot is installed.
    pub(crate) store: ArcSwap<Store>,
    pub(crate) tob: Arc<dyn Broadcast>,
    pub(crate) environment: Arc<dyn Environment>,
    pub(crate) limits: Limits,
    pub(crate) alarm: Arc<Alarm>,
    pub(crate) meter: Meter,
    pub(super) oracle: ArcSwap<Box<dyn Oracle>>,
    workers: usize,
    counters: Box<[CachePadded<Counters>]>,
    unfinished: CachePadded<AtomicUsize>,

    pub(crate) queue: Arc<CachePadded<RunQueue<S>>>,
    pub(crate) outbox: CachePadded<Outbox<S>>,
    pub(super) suspended: Suspended<S>,
    pub(super) await_clock: Gate<Clock, S>,
    pub(super) await_barrier: Gate<BarrierId, S>,
    pub(super) await_room: Gate<(), S>,
    barriers_asked: AtomicU64,
    /// Unset until a barrier has passed: before that, the store may be far in the past.
    pub(super) caught_up: AtomicBool,
    /// Set once the applier has worked off the log that the replica started with.
    pub(crate) log_applied: AtomicBool,

    pub(super) digest_interval: Duration,
    pub(super) audit_due: Mutex<Option<(Time, Round)>>,
    pub(super) published: Mutex<Published>,
    /// Set first on shutdown, so that what is in flight can finish.
    pub(crate) closing: AtomicBool,
    pub(crate) stopped: OnceLock<(Failure, Time)>,
    pub(super) await_stop: Mutex<Vec<Promise<Failure, Never>>>,
}

impl<S> Node<S> {
    pub(crate) fn new(state: S, registry: Registry<S>, store: Store, parts: Parts) -> Self {
        let Parts {
            tob,
            mut oracle,
            mut limits,
            workers,
            ..
        } = parts;
        limits.transaction_bytes_max = limits.transaction_bytes_max.min(tob.message_bytes_max());
        oracle.attach(&Setup::new(&registry.classes, workers));
        tob.barrier(BarrierId(1));
        let queue = Arc::new(CachePadded::new(RunQueue::new()));
        let outbox = Outbox::new(Arc::clone(&queue), limits.in_flight_max).into();
        Node {
            counters: registry
                .classes
                .iter()
                .map(|_| CachePadded::default())
                .collect(),
            state,
            registry,
            store: ArcSwap::from_pointee(store),
            tob,
            environment: parts.environment,
            limits,
            alarm: Arc::new(Alarm::new()),
            meter: Meter::new(workers),
            oracle: ArcSwap::from_pointee(oracle),
            workers,
            unfinished: CachePadded::default(),
            queue,
            outbox,
            suspended: Suspended::new(),
            await_clock: Gate::new(),
            await_barrier: Gate::new(),
            await_room: Gate::new(),
            barriers_asked: AtomicU64::new(1),
            caught_up: AtomicBool::new(false),
            log_applied: AtomicBool::new(false),
            digest_interval: parts.digest_interval,
            audit_due: Mutex::new(None),
            published: Mutex::default(),
            closing: AtomicBool::new(false),
            stopped: OnceLock::new(),
            await_stop: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.environment.now()
    }

    /// The paper's `LC`.
    pub(crate) fn clock(&self) -> Clock {
        self.store.load().clock()
    }

    pub(crate) fn set_oracle(&self, mut oracle: Box<dyn Oracle>) {
        oracle.attach(&Setup::new(&self.registry.classes, self.workers));
        self.oracle.store(Arc::new(oracle));
    }

    /// The load in the last window. The caller that finds a window over closes it.
    #[inline]
    pub(super) fn load(&self, now: Time) -> Load {
        if self.meter.is_due(now) {
            self.tick(now);
        }
        self.meter.load()
    }

    #[cold]
    fn tick(&self, now: Time) {
        let (network, cores) = (self.tob.network_load(), self.environment.core_wait());
        self.meter.close_window(now, network, cores);
        let tick = Tick {
            now: now - Time::ZERO,
            clock: self.clock(),
            replicas: self.tob.status().members.len(),
            load: self.meter.load(),
        };
        if let Some(note) = self.consult(|oracle| oracle.tick(&tick)).flatten() {
            self.send_notice(&Header::Note(note.0));
        }
    }

    /// Gives the oracle the statistics of a run that ended at `now`.
    pub(super) fn feed(&self, run: &mut RunStats, now: Time) {
        run.now = now - Time::ZERO;
        run.load = self.load(now);
        if run.local {
            self.counters[run.class.index()].count(run);
        }
        self.consult(|oracle| oracle.feed(run));
    }

    /// Calls the oracle. Its panic stops the replica, but does not unwind this thread, which
    /// would lose the requests that it holds.
    #[inline]
    pub(super) fn consult<T>(&self, call: impl FnOnce(&dyn Oracle) -> T) -> Option<T> {
        contain(|| call(&***self.oracle.load()))
            .map_err(|panic| self.stop(Failure::Panicked(panic)))
            .ok()
    }

    /// Takes on a new request. It comes back if it can run now.
    pub(crate) fn admit(&self, mut request: Request<S>) -> Option<Request<S>> {
        let requests_max = self.limits.requests_max;
        let extra = if request.label.kind == Kind::Control {
            CONTROLS_EXTRA
        } else {
            0
        };
        let unfinished = self.unfinished.fetch_add(1, Ordering::Relaxed);
        let refusal = if unfinished >= requests_max.saturating_add(extra) {
            Some(Cause::Overloaded { requests_max })
        } else {
            self.closing
                .load(Ordering::Relaxed)
                .then(|| self.stop_cause())
        };
        if let Some(cause) = refusal {
            self.finish(request, Err(Error::NotApplied(cause)));
            return None;
        }
        request.needs_barrier |= !self.caught_up.load(Ordering::Acquire);

        let after = request.options.after;
        if after == Clock::default() || after <= self.clock() {
            return Some(request);
        }
        self.watch(self.await_clock.hold(request, || after));
        self.release_clock_waiters();
        None
    }

    pub(crate) fn submit(&self, request: Request<S>) {
        if let Some(request) = self.admit(request) {
            self.enqueue(request);
        }
    }

    pub(super) fn enqueue(&self, request: Request<S>) {
        let deadline = request.deadline;
        self.queue.push(request);
        self.watch(deadline);
    }

    pub(super) fn finish(&self, request: Request<S>, verdict: Result<(), Error>) {
        self.unfinished.fetch_sub(1, Ordering::Relaxed);
        if let Err(panic) = contain(|| request.body.finish(verdict, &|| self.clock())) {
            tracing::error!(panic, "a request's callback panicked");
        }
    }

    pub(super) fn release_clock_waiters(&self) {
        // Orders the caller's commit or `hold` before the look at the clock.
        std::sync::atomic::fence(Ordering::SeqCst);
        for request in self.await_clock.release(self.clock()) {
            self.enqueue(request);
        }
    }

    /// Runs the request again once this replica has all that was decided before now.
    pub(super) fn pass_barrier(&self, mut request: Request<S>) {
        request.needs_barrier = false;
        self.watch(self.await_barrier.hold(request, || {
            let id = BarrierId(self.barriers_asked.fetch_add(1, Ordering::Relaxed) + 1);
            self.tob.barrier(id);
            id
        }));
    }

    /// Holds a request until one of `read_set` has changed since the clock `start`.
    pub(super) fn suspend(&self, mut request: Request<S>, start: Clock, read_set: &[ObjectId]) {
        if read_set.is_empty() {
            return self.finish(request, Err(Error::NotApplied(Cause::RetryWithoutReads)));
        }
        request.suspend(self.now());
        let (sleeper, due) = self.suspended.insert(request, start, read_set);
        if self.store.load().changed_since(start, read_set) {
            self.wake(self.suspended.remove(sleeper));
        }
        self.watch(due);
    }

    pub(super) fn wake(&self, requests: impl IntoIterator<Item = Request<S>>) {
        for mut request in requests {
            request.wake(self.now());
            self.enqueue(request);
        }
    }

    /// Whether a new run would only find the send queue full.
    pub(super) fn must_await_room(&self, request: &Request<S>) -> bool {
        request.label.kind != Kind::Query && self.await_room.is_occupied()
    }

    /// Whether the store may still lack commits that the replica's own files hold.
    pub(crate) fn is_replaying(&self) -> bool {
        !self.log_applied.load(Ordering::Acquire) && !self.caught_up.load(Ordering::Acquire)
    }

    pub(crate) fn stop_cause(&self) -> Cause {
        let failure = self.stopped.get().map_or(&Failure::ShutDown, |it| &it.0);
        Cause::Stopped(failure.to_string())
    }

    /// What an operator should know, if anything.
    pub(crate) fn problem(&self) -> Option<String> {
        let dispute = self.published.lock().dispute.map(|Dispute { after, through }| {
            format!(
                "its digest differed from another replica's between clocks {after} and {through}"
            )
        });
        self.stopped
            .get()
            .map(|(failure, _)| failure.to_string())
            .or(dispute)
    }

    pub(crate) fn stats(&self) -> Stats {
        let oracle = self.oracle.load_full();
        let classes = self.registry.classes.iter().zip(&self.counters).enumerate();
        let classes = classes.map(|(index, (name, counters))| {
            counters.read(name, oracle.preference(Class::new(index)))
        });
        let (store, published) = (self.store.load(), *self.published.lock());
        Stats {
            clock: store.clock(),
            classes: classes.collect(),
            load: self.load(self.now()),
            unfinished: self.unfinished.load(Ordering::Relaxed),
            queued: self.queue.len(),
            suspended: self.suspended.len(),
            in_flight: self.outbox.len(),
            delivered: published.delivered,
            sessions: published.sessions,
            digest_dispute: published.dispute,
            store: store.stats(),
        }
    }
}

impl<S: 'static> Node<S> {
    /// Makes the request of a caller in this process, or tells `reply` why not.
    pub(crate) fn request<K: 'static, T: Transaction<S, K>>(
        &self,
        transaction: T,
        options: Options,
        reply: impl Reply<T::Output, T::Error>,
    ) -> Option<Request<S>> {
        match self.registry.label(&transaction) {
            Ok(label) => {
                let body = Box::new(Local::new(transaction, reply));
                Some(Request::new(self.now(), label, options, body))
            }
            Err(cause) => {
                reply.send(Err(Error::NotApplied(cause)));
                None
            }
        }
    }
}
