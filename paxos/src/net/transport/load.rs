//! Measures the share of time in which the network holds the replica back.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(50);
/// Older windows fade with this time constant.
const MEMORY: Duration = Duration::from_millis(250);

pub(super) struct LoadMeter {
    now: Instant,
    is_blocked: bool,
    window_start: Instant,
    blocked_for: Duration,
    share: f32,
}

impl LoadMeter {
    pub fn new(now: Instant) -> LoadMeter {
        let blocked_for = Duration::ZERO;
        LoadMeter {
            now,
            is_blocked: false,
            window_start: now,
            blocked_for,
            share: 0.0,
        }
    }

    /// The state that holds until the next call of `advance`.
    pub fn set_blocked(&mut self, is_blocked: bool) {
        self.is_blocked = is_blocked;
    }

    pub fn advance(&mut self, now: Instant) {
        if self.is_blocked {
            self.blocked_for += now - self.now;
        }
        self.now = now;
        let elapsed = now - self.window_start;
        if elapsed >= WINDOW {
            let sample = std::mem::take(&mut self.blocked_for).div_duration_f32(elapsed);
            let weight = 1.0 - (-elapsed.div_duration_f32(MEMORY)).exp();
            self.share += (sample - self.share) * weight;
            self.window_start = now;
        }
    }

    pub fn share(&self) -> f32 {
        self.share
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_follows_the_blocked_time_and_fades() {
        let mut now = Instant::now();
        let mut meter = LoadMeter::new(now);
        for millisecond in 0..4000 {
            meter.set_blocked(millisecond < 2000 && millisecond % 10 < 3);
            now += Duration::from_millis(1);
            meter.advance(now);
            if millisecond == 1999 {
                assert!((meter.share() - 0.3).abs() < 0.01, "{}", meter.share());
            }
        }
        assert!(meter.share() < 0.01, "{}", meter.share());
    }
}
