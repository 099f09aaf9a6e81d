//! What all stages share: the time, the store, the log, the limits, and the signal to stop.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use htr_stm_core::{Clock, Store};
use htr_tob::{Broadcast, Slot, SnapshotInfo, Time};
use parking_lot::Mutex;

use super::alarm::Alarm;
use super::current::Current;
use super::environment::Environment;
use crate::api::error::{Cause, Failure};
use crate::api::limits::Limits;

pub(crate) struct Context {
    pub(crate) environment: Arc<dyn Environment>,
    /// Replaced when a snapshot is installed, and at each step of an upgrade.
    pub(crate) store: ArcSwap<Current>,
    pub(crate) tob: Arc<dyn Broadcast>,
    pub(crate) limits: Limits,
    pub(crate) alarm: Arc<Alarm>,
    /// The requests between admission and reply.
    pub(super) unfinished: CachePadded<AtomicUsize>,
    pub(super) backpressure: CachePadded<Backpressure>,
    pub(crate) stop: StopState,
    pub(crate) snapshots: SnapshotState,
}

impl Context {
    pub(crate) fn new(
        environment: Arc<dyn Environment>,
        store: Store,
        tob: Arc<dyn Broadcast>,
        mut limits: Limits,
    ) -> Self {
        limits.transaction_bytes_max = limits.transaction_bytes_max.min(tob.message_bytes_max());
        Context {
            environment,
            store: ArcSwap::from_pointee(Current::starting(store)),
            tob,
            limits,
            alarm: Arc::new(Alarm::new()),
            unfinished: CachePadded::default(),
            backpressure: CachePadded::default(),
            stop: StopState::default(),
            snapshots: SnapshotState::default(),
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

    /// Reports the outcome of a `SnapshotJob`.
    pub(crate) fn snapshot_written(&self, result: io::Result<SnapshotInfo>) {
        let slot = result.as_ref().ok().map(|it| it.slot);
        self.tob.snapshot_written(result);
        slot.into_iter().for_each(|it| self.snapshots.note(it));
        self.snapshots.is_writing.store(false, SeqCst);
    }
}

#[derive(Default)]
pub(crate) struct SnapshotState {
    pub(crate) is_writing: AtomicBool,
    latest: Mutex<Option<Slot>>,
}

impl SnapshotState {
    /// The slot of the newest snapshot that this process has written or started from.
    pub(crate) fn latest(&self) -> Option<Slot> {
        *self.latest.lock()
    }

    pub(super) fn note(&self, slot: Slot) {
        let mut latest = self.latest.lock();
        *latest = Some(slot).max(*latest);
    }
}

/// Is on while the window of broadcasts is full. Updates then wait before they run.
#[derive(Default)]
pub(super) struct Backpressure(AtomicBool);

impl Backpressure {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Whoever turns it off must then resume the run queue, whose lock publishes the change.
    #[inline]
    pub(super) fn set(&self, on: bool) {
        if self.is_on() != on {
            self.0.store(on, Relaxed);
        }
    }
}

/// A replica first closes, so that what is in flight can finish, and then stops.
#[derive(Default)]
pub(crate) struct StopState {
    closing: AtomicBool,
    stopped: OnceLock<(Failure, Time)>,
}

impl StopState {
    /// No request is admitted or begins a run from now on.
    pub(crate) fn close(&self) {
        self.closing.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }

    /// Records why the replica stops. False if it had stopped before.
    pub(super) fn set(&self, failure: Failure, now: Time) -> bool {
        let is_first = self.stopped.set((failure, now)).is_ok();
        self.close();
        is_first
    }

    #[inline]
    pub(crate) fn failure(&self) -> Option<&Failure> {
        self.stopped.get().map(|(failure, _)| failure)
    }

    pub(super) fn since(&self) -> Option<Time> {
        self.stopped.get().map(|&(_, since)| since)
    }

    /// What a request is told that the replica will not finish.
    pub(crate) fn cause(&self) -> Cause {
        Cause::Stopped(self.failure().unwrap_or(&Failure::ShutDown).to_string())
    }
}
