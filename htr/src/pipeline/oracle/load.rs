//! Measures how busy the applier, the workers and the cores are.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use htr_tob::Time;
use parking_lot::Mutex;

use crate::api::oracle::{Load, Tick};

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
    cores_bits: AtomicU32,
    window_ends: AtomicU64,
}

impl Meter {
    pub(crate) fn new(workers: usize) -> Self {
        Meter {
            applier: Gauge::new(1),
            workers: Gauge::new(workers),
            network_bits: AtomicU32::new(0),
            cores_bits: AtomicU32::new(0),
            window_ends: AtomicU64::new(0),
        }
    }

    /// True for the one caller that must now close the window.
    #[inline]
    pub(crate) fn is_due(&self, now: Time) -> bool {
        let ends = self.window_ends.load(Relaxed);
        now.as_nanos() >= ends && {
            let next = (now + Tick::INTERVAL).as_nanos();
            (self.window_ends)
                .compare_exchange(ends, next, Relaxed, Relaxed)
                .is_ok()
        }
    }

    /// Without a new figure for the cores, the last one stands.
    pub(crate) fn close_window(&self, now: Time, network: f32, cores: Option<f32>) {
        self.applier.close_window(now);
        self.workers.close_window(now);
        self.network_bits.store(network.to_bits(), Relaxed);
        if let Some(cores) = cores {
            self.cores_bits.store(cores.to_bits(), Relaxed);
        }
    }

    /// The load in the last window.
    #[inline]
    pub(crate) fn load(&self) -> Load {
        let share = |bits: &AtomicU32| f32::from_bits(bits.load(Relaxed));
        Load {
            applier: share(&self.applier.share_bits),
            workers: share(&self.workers.share_bits),
            network: share(&self.network_bits),
            cores: share(&self.cores_bits),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    #[test]
    fn load_is_the_busy_share_of_the_last_window() {
        let meter = Meter::new(2);
        meter.applier.set_awake(at(0), true);
        meter.workers.set_awake(at(500), true);
        meter.close_window(at(1000), 0.5, Some(0.75));
        let load = meter.load();
        assert_eq!((load.applier, load.workers, load.network), (1.0, 0.25, 0.5));
        meter.applier.set_awake(at(1000), false);
        meter.close_window(at(2000), 0.0, None);
        assert_eq!((meter.load().applier, meter.load().cores), (0.0, 0.75));
    }

    #[test]
    fn a_window_is_due_once() {
        let meter = Meter::new(1);
        let due = [0, 0, 24, 25, 26].map(|ms| meter.is_due(at(ms)));
        assert_eq!(due, [true, false, false, true, false]);
    }
}
