//! The cluster's throughput. Every replica applies every commit, so each can count them.

use std::collections::VecDeque;
use std::time::Duration;

use htr::{Clock, Tick};

use super::tally::nanos;

/// Throughput is remembered for this many ticks.
pub(super) const TICKS_KEPT: usize = 16;
/// After a longer silence, the replica was idle or stalled.
const SILENCE_MAX: Duration = Tick::INTERVAL.saturating_mul(TICKS_KEPT as u32);

/// A sliding window over the commits under one strategy.
#[derive(Debug)]
pub(super) struct ThroughputWindow {
    /// The time and the clock at the last ticks, oldest first.
    samples: VecDeque<(Duration, Clock)>,
    /// Until then the commits are mostly those of the strategy before.
    settles_at: Duration,
    /// How many of the last ticks began after that.
    ticks: usize,
}

impl ThroughputWindow {
    pub(super) fn new(tick: &Tick, settling: Duration) -> Self {
        ThroughputWindow {
            samples: VecDeque::from([(tick.now, tick.clock)]),
            settles_at: tick.now + settling.min(SILENCE_MAX),
            ticks: 0,
        }
    }

    pub(super) fn is_broken_by(&self, tick: &Tick) -> bool {
        (self.samples.back()).is_some_and(|(then, _)| tick.now > *then + SILENCE_MAX)
    }

    pub(super) fn record(&mut self, tick: &Tick) {
        let settled = |(then, _): &(Duration, _)| *then + Tick::INTERVAL / 4 >= self.settles_at;
        if self.samples.back().is_some_and(settled) {
            self.ticks = TICKS_KEPT.min(self.ticks + 1);
        }
        if self.samples.len() > TICKS_KEPT {
            self.samples.pop_front();
        }
        self.samples.push_back((tick.now, tick.clock));
    }

    /// Measures only the last `ticks`.
    pub(super) fn keep(&mut self, ticks: usize) {
        self.ticks = self.ticks.min(ticks);
    }

    /// The ticks that are measured.
    pub(super) fn ticks(&self) -> usize {
        self.ticks
    }

    /// Commits in [`Tick::INTERVAL`], over the measured ticks.
    pub(super) fn rate(&self) -> f64 {
        self.recent_rate(self.ticks)
    }

    /// The same over the last `ticks`, measured or not.
    pub(super) fn recent_rate(&self, ticks: usize) -> f64 {
        let last = self.samples.len() - 1;
        self.rate_between(last.saturating_sub(ticks), last)
    }

    /// How far all remembered ticks fell short of `rate`, in ticks' worth of commits.
    pub(super) fn shortfall(&self, rate: f64) -> f64 {
        let ticks = self.samples.len() - 1;
        ticks as f64 * (1.0 - self.recent_rate(ticks) / rate)
    }

    /// The standard deviation of the rate among the measured ticks.
    pub(super) fn deviation(&self) -> f64 {
        let (last, mean) = (self.samples.len() - 1, self.rate());
        let squares =
            (last - self.ticks..last).map(|at| (self.rate_between(at, at + 1) - mean).powi(2));
        (squares.sum::<f64>() / self.ticks.max(1) as f64).sqrt()
    }

    fn rate_between(&self, from: usize, to: usize) -> f64 {
        let (from, to) = (self.samples[from], self.samples[to]);
        let commits = to.1.0.saturating_sub(from.1.0) as f64;
        commits * nanos(Tick::INTERVAL) / nanos(to.0.saturating_sub(from.0)).max(1.0)
    }
}
