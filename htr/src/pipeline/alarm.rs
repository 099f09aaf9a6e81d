//! One alarm for all deadlines of a replica.
//!
//! No request has a timer of its own. A stage that stores a request sets the alarm to that
//! request's deadline, if that is earlier. When the alarm fires, one sweep fails all overdue
//! requests and sets the alarm again.

use std::sync::atomic::{AtomicU64, Ordering};

use htr_tob::Time;
use parking_lot::{Condvar, Mutex};

use crate::api::pending::InterestWatcher;

pub(crate) struct Alarm {
    nanos: AtomicU64,
    lock: Mutex<()>,
    lowered: Condvar,
}

impl Alarm {
    pub(crate) fn new() -> Self {
        Alarm {
            nanos: AtomicU64::new(Time::NEVER.as_nanos()),
            lock: Mutex::new(()),
            lowered: Condvar::new(),
        }
    }

    pub(crate) fn due(&self) -> Time {
        Time::from_nanos(self.nanos.load(Ordering::SeqCst))
    }

    /// Call it after storing the request, so that a sweep under way misses neither.
    #[inline]
    pub(crate) fn lower(&self, due: Time) {
        if due < self.due() {
            self.nanos.fetch_min(due.as_nanos(), Ordering::SeqCst);
            let _timer_is_waiting = self.lock.lock();
            self.lowered.notify_one();
        }
    }

    /// Call it before a sweep.
    pub(crate) fn clear(&self) {
        self.nanos.store(Time::NEVER.as_nanos(), Ordering::SeqCst);
    }

    /// Blocks until the alarm rings.
    pub(crate) fn wait(&self, now: impl Fn() -> Time) {
        let mut lock = self.lock.lock();
        while let (due, now) = (self.due(), now())
            && due > now
        {
            self.lowered.wait_for(&mut lock, due - now);
        }
    }
}

impl InterestWatcher for Alarm {
    fn interest_changed(&self) {
        self.lower(Time::ZERO);
    }
}
