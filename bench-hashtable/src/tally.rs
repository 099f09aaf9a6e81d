//! What one replica measures.

use std::iter::Sum;
use std::ops::{Add, Sub};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Numbers of runs. A read-only transaction is one DU run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// Read-only transactions.
    pub read_only: u64,
    /// Updates that committed.
    pub updates: u64,
    /// Of those, the ones that did so in SM mode.
    pub sm: u64,
    /// DU runs that met a conflict before their broadcast.
    pub local_aborts: u64,
    /// DU runs that failed global certification.
    pub certification_aborts: u64,
}

/// `part / whole`, and 0 of nothing.
pub(crate) fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

impl Counts {
    /// Transactions of both kinds that committed.
    pub fn committed(&self) -> u64 {
        self.read_only + self.updates
    }

    /// Runs that aborted.
    pub fn aborts(&self) -> u64 {
        self.local_aborts + self.certification_aborts
    }

    /// Runs in DU mode.
    pub fn du(&self) -> u64 {
        (self.committed() + self.aborts()).saturating_sub(self.sm)
    }

    /// Aborted runs over all runs, read-only ones included.
    pub fn abort_rate(&self) -> f64 {
        share(self.aborts(), self.committed() + self.aborts())
    }

    /// SM runs over all runs of updates.
    pub fn sm_share(&self) -> f64 {
        share(self.sm, self.updates + self.aborts())
    }

    fn combine(self, other: Counts, op: impl Fn(u64, u64) -> u64) -> Counts {
        Counts {
            read_only: op(self.read_only, other.read_only),
            updates: op(self.updates, other.updates),
            sm: op(self.sm, other.sm),
            local_aborts: op(self.local_aborts, other.local_aborts),
            certification_aborts: op(self.certification_aborts, other.certification_aborts),
        }
    }
}

impl From<&htr::ClassStats> for Counts {
    fn from(stats: &htr::ClassStats) -> Self {
        Counts {
            read_only: 0,
            updates: stats.committed,
            sm: stats.sm_runs,
            local_aborts: stats.local_aborts,
            certification_aborts: stats.certification_aborts,
        }
    }
}

impl Add for Counts {
    type Output = Counts;

    fn add(self, other: Counts) -> Counts {
        self.combine(other, u64::saturating_add)
    }
}

impl Sub for Counts {
    type Output = Counts;

    fn sub(self, earlier: Counts) -> Counts {
        self.combine(earlier, u64::saturating_sub)
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Counts>>(counts: I) -> Counts {
        counts.fold(Counts::default(), Add::add)
    }
}

/// A histogram of request latencies, exact to 1%. It travels as its occupied buckets.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Latencies(Histogram<u64>);

impl Latencies {
    /// Longer latencies count as this: a day.
    const NANOS_MAX: u64 = 86_400_000_000_000;

    /// Adds one request.
    #[inline]
    pub fn record(&mut self, latency: Duration) {
        self.0
            .saturating_record(latency.as_nanos().try_into().unwrap_or(u64::MAX));
    }

    /// Adds all requests of another histogram.
    pub fn merge(&mut self, other: &Latencies) {
        Histogram::add(&mut self.0, &other.0).expect("all histograms have the same bounds");
    }

    /// The number of requests.
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The latency that this share of the requests stayed within, rounded up.
    pub fn quantile_us(&self, quantile: f64) -> u64 {
        self.0.value_at_quantile(quantile).div_ceil(1000)
    }
}

impl Default for Latencies {
    fn default() -> Self {
        Latencies(Histogram::new_with_max(Self::NANOS_MAX, 2).expect("the bounds are valid"))
    }
}

impl From<Vec<(u64, u64)>> for Latencies {
    fn from(buckets: Vec<(u64, u64)>) -> Self {
        let mut latencies = Latencies::default();
        for (nanos, count) in buckets {
            latencies.0.saturating_record_n(nanos, count);
        }
        latencies
    }
}

impl From<Latencies> for Vec<(u64, u64)> {
    fn from(latencies: Latencies) -> Self {
        let buckets = latencies.0.iter_recorded();
        buckets
            .map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value()))
            .collect()
    }
}

/// One step of the timeline on one replica.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Tick {
    /// How long it really took.
    pub span: Duration,
    /// The runs of all classes in it.
    pub counts: Counts,
    /// The process's resident memory at its end.
    pub rss_bytes: u64,
}

/// One replica's own requests in the measured window.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    /// The runs of each class of the scenario.
    pub counts: Vec<Counts>,
    /// The latencies of each class, from submission to result, aborted runs included.
    pub latencies: Vec<Latencies>,
    /// What its oracle said of each class at the end.
    pub preferences: Vec<Option<String>>,
    /// Steps of equal planned length that fill the window, as many on every replica.
    pub ticks: Vec<Tick>,
}

impl Tally {
    /// The number of steps for a window: half a second each, if that gives 10 to 2,000 of them.
    pub fn ticks_in(window: Duration) -> u32 {
        ((window.as_secs_f64() * 2.0).round() as u32).clamp(10, 2000)
    }
}
