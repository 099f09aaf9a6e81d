//! What one measurement takes and yields.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// How long a measurement waits for a cluster to form or to drain.
pub const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub warmup: Duration,
    pub window: Duration,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sample {
    /// Messages or transactions.
    pub per_second: f64,
    /// Only with one request in flight.
    pub median_latency_us: Option<f64>,
}

pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub fn new() -> Latencies {
        let max_ns = PATIENCE.as_nanos() as u64;
        Latencies(Histogram::new_with_max(max_ns, 3).expect("the bounds are valid"))
    }

    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub fn median_us(&self) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.value_at_quantile(0.5) as f64 / 1e3)
    }
}
