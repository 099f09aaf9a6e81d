//! The replica's oracle, and the measurements that it is given.

pub(crate) mod builtin;
mod counters;
#[cfg(feature = "metrics-0_25")]
pub(crate) mod latencies;
mod load;

use std::sync::Arc;

use arc_swap::ArcSwap;
use counters::Counters;
use crossbeam_utils::CachePadded;
use htr_tob::Time;
use load::Meter;

use super::context::Context;
use crate::api::oracle::{Class, Oracle, RunStats, Setup, Tick};
use crate::api::stats::ClassStats;
use crate::panic::catch_panic;

pub(crate) struct OracleHost {
    oracle: ArcSwap<Box<dyn Oracle>>,
    setup: Setup,
    counters: Box<[CachePadded<Counters>]>,
    pub(crate) meter: Meter,
    /// Empty unless metrics are published.
    #[cfg(feature = "metrics-0_25")]
    pub(crate) latencies: std::sync::OnceLock<Box<latencies::Latencies>>,
}

impl OracleHost {
    pub(super) fn new(mut oracle: Box<dyn Oracle>, setup: Setup) -> Self {
        oracle.attach(&setup);
        OracleHost {
            oracle: ArcSwap::from_pointee(oracle),
            counters: setup.classes.iter().map(|_| Default::default()).collect(),
            meter: Meter::new(setup.workers),
            #[cfg(feature = "metrics-0_25")]
            latencies: Default::default(),
            setup,
        }
    }

    pub(crate) fn replace(&self, mut oracle: Box<dyn Oracle>) {
        oracle.attach(&self.setup);
        self.oracle.store(Arc::new(oracle));
    }

    /// Calls the oracle. The error is the message of its panic.
    #[inline]
    pub(super) fn call<T>(&self, call: impl FnOnce(&dyn Oracle) -> T) -> Result<T, String> {
        catch_panic(|| call(&***self.oracle.load()))
    }

    /// Ends the meter's window, and says what the oracle is to be told of it.
    pub(super) fn close_window(&self, cx: &Context, now: Time) -> Tick {
        let (network, cores) = (cx.tob.network_load(), cx.environment.core_wait());
        self.meter.close_window(now, network, cores);
        Tick {
            now: now - Time::ZERO,
            clock: cx.clock(),
            replicas: cx.tob.status().members.len(),
            load: self.meter.load(),
        }
    }

    #[inline]
    pub(super) fn count(&self, run: &RunStats) {
        self.counters[run.class.index()].count(run);
        #[cfg(feature = "metrics-0_25")]
        if let Some(latencies) = self.latencies.get() {
            latencies.count(run);
        }
    }

    pub(super) fn class_stats(&self) -> Vec<ClassStats> {
        let oracle = self.oracle.load_full();
        let classes = self.setup.classes.iter().zip(&self.counters).enumerate();
        classes
            .map(|(i, (name, counters))| counters.read(name, oracle.preference(Class::new(i))))
            .collect()
    }
}
