//! Counting commits by how long they took, for the metrics.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::api::oracle::{Outcome, RunStats};

/// A float's exponent and first three bits of fraction make eight buckets for each doubling.
const SHIFT: u32 = 20;
/// They reach from a microsecond to over an hour.
const FIRST: u32 = 1e-6_f32.to_bits() >> SHIFT;
const BUCKETS: usize = 256;

pub(crate) struct Latencies([AtomicU64; BUCKETS]);

impl Latencies {
    pub(crate) fn new() -> Box<Self> {
        Box::new(Latencies([const { AtomicU64::new(0) }; BUCKETS]))
    }

    /// It reuses the times that the oracle is given, and so reads no clock.
    pub(crate) fn count(&self, run: &RunStats) {
        if run.outcome == Outcome::Committed && !run.broadcast.is_zero() {
            let took = run.execution + run.broadcast + run.certification + run.apply;
            let index = (took.as_secs_f32().to_bits() >> SHIFT).saturating_sub(FIRST);
            self.0[(index as usize).min(BUCKETS - 1)].fetch_add(1, Relaxed);
        }
    }

    /// The middle of each bucket in seconds, with its commits since the last call.
    pub(crate) fn take(&self) -> Vec<(f64, u64)> {
        let middle = |bits: u32| f32::from_bits(bits << SHIFT | 1 << (SHIFT - 1)).into();
        let buckets = (FIRST..).zip(&self.0);
        (buckets.map(|(bits, count)| (middle(bits), count.swap(0, Relaxed)))).collect()
    }
}
