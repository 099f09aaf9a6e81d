//! Measures how busy the applier and the workers are.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use htr_tob::Time;
use parking_lot::Mutex;

use crate::oracle::Load;

/// Short, so that an oracle sees a new workload soon; longer than a time slice.
const WINDOW: Duration = Duration::from_millis(25);

/// The busy share of a group of threads, which report when they wake and before they sleep.
pub(crate) struct Gauge {
    threads: usize,
    window: Mutex<Window>,
    share_bits: AtomicU32,
}

#[derive(Default)]
struct Window {
    awake: u32,
    began: Time,
    counted_to: Time,
    busy: Duration,
}

impl Window {
    fn count_to(&mut self, now: Time) {
        self.busy += (now - self.counted_to) * self.awake;
        self.counted_to = self.counted_to.max(now);
    }
}

impl Gauge {
    fn new(threads: usize) -> Self {
        Gauge {
            threads,
            window: Mutex::default(),
            share_bits: AtomicU32::new(0),
        }
    }

    pub(crate) fn set_awake(&self, now: Time, awake: bool) {
        let mut window = self.window.lock();
        window.count_to(now);
        window.awake = window
            .awake
            .saturating_add_signed(if awake { 1 } else { -1 });
    }

    fn close_window(&self, now: Time) {
        let mut window = self.window.lock();
        window.count_to(now);
        let capacity = (now - window.began).as_secs_f32() * self.threads as f32;
        if capacity > 0.0 {
            let share = (window.busy.as_secs_f32() / capacity).min(1.0);
            self.share_bits.store(share.to_bits(), Relaxed);
        }
        (window.began, window.busy) = (now, Duration::ZERO);
    }
}

pub(crate) struct Meter {
    pub(crate) applier: Gauge,
    pub(crate) workers: Gauge,
    network_bits: AtomicU32,
    window_ends: AtomicU64,
}

impl Meter {
    pub(crate) fn new(workers: usize) -> Self {
        Meter {
            applier: Gauge::new(1),
            workers: Gauge::new(workers),
            network_bits: AtomicU32::new(0),
            window_ends: AtomicU64::new(0),
        }
    }

    /// The load in the last window. The reader that finds a window over closes it.
    #[inline]
    pub(crate) fn load(&self, now: Time, network: impl FnOnce() -> f32) -> Load {
        let ends = self.window_ends.load(Relaxed);
        if now.as_nanos() >= ends {
            let next = (now + WINDOW).as_nanos();
            if (self
                .window_ends
                .compare_exchange(ends, next, Relaxed, Relaxed))
            .is_ok()
            {
                self.applier.close_window(now);
                self.workers.close_window(now);
                self.network_bits.store(network().to_bits(), Relaxed);
            }
        }
        let share = |bits: &AtomicU32| f32::from_bits(bits.load(Relaxed));
        Load {
            applier: share(&self.applier.share_bits),
            workers: share(&self.workers.share_bits),
            network: share(&self.network_bits),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_is_the_busy_share_of_the_last_window() {
        let at = |ms| Time::ZERO + Duration::from_millis(ms);
        let meter = Meter::new(2);
        meter.load(at(0), || 0.0);
        meter.applier.set_awake(at(0), true);
        meter.workers.set_awake(at(500), true);
        let load = meter.load(at(1000), || 0.5);
        assert_eq!((load.applier, load.workers, load.network), (1.0, 0.25, 0.5));
        meter.applier.set_awake(at(1000), false);
        assert_eq!(meter.load(at(2000), || 0.0).applier, 0.0);
    }
}
