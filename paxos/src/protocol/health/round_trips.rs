//! The round-trip times to one peer, measured by probes that travel with the gossip.
//!
//! A probe queues behind entries on a slow link, and waits for a core in a starved process. So this
//! one measure reflects distance, bandwidth and processor time.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::context::{Context, Tick};

const SAMPLES_KEPT: usize = 16;
/// A round trip is typical once this many of the latest `2 * TYPICAL_RANK` took as long.
const TYPICAL_RANK: usize = 4;

#[derive(Debug, Default)]
pub struct RoundTrips {
    /// The newest first.
    samples: VecDeque<Duration>,
    /// When the probes were sent that are still on their way, the oldest first.
    unanswered: VecDeque<Tick>,
}

pub const SLOW_FACTOR: u32 = 4;

/// The round trip above which a peer is slow, beside one that takes `usual`.
pub fn slow_above(cx: &Context, usual: Duration) -> Duration {
    (usual.saturating_mul(SLOW_FACTOR)).saturating_add(cx.settings().slow_leader_margin)
}

impl RoundTrips {
    pub fn on_probe(&mut self, cx: &Context) {
        if self.unanswered.len() < SAMPLES_KEPT {
            self.unanswered.push_back(cx.clock.tick());
        }
    }

    /// A probe that went into a silence is lost, not late.
    pub fn forget_probe(&mut self) {
        self.unanswered.clear();
    }

    /// Later probes stay unanswered, or a queue that grows would show only when they return.
    pub fn on_echo(&mut self, cx: &Context, round_trip: Duration) {
        let is_answered = |sent: &Tick| {
            let age_ticks = cx.clock.ticks_since(*sent) + 1;
            cx.clock.timing().span(age_ticks) >= round_trip
        };
        self.unanswered.retain(|sent| !is_answered(sent));
        self.samples.truncate(SAMPLES_KEPT - 1);
        self.samples.push_front(round_trip);
    }

    /// The time on the wire alone.
    pub fn least(&self) -> Option<Duration> {
        self.samples.iter().min().copied()
    }

    /// The median of the latest few. It is `None` if the peer has answered no probe.
    pub fn typical(&self) -> Option<Duration> {
        let mut latest = Vec::from_iter(self.samples.iter().take(2 * TYPICAL_RANK).copied());
        latest.sort_unstable_by(|a, b| b.cmp(a));
        latest.get(TYPICAL_RANK - 1).or(latest.last()).copied()
    }

    /// The same, or the age of a probe that is long overdue.
    pub fn present(&self, cx: &Context) -> Option<Duration> {
        let timing = cx.clock.timing();
        let waited_ticks = self.unanswered.front().map(|it| cx.clock.ticks_since(*it));
        let overdue_ticks = waited_ticks.filter(|ticks| *ticks >= timing.stall_ticks);
        Some(self.typical()?.max(timing.span(overdue_ticks.unwrap_or(0))))
    }
}
