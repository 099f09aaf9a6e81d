//! When to ask again for a change that has not happened yet.

use std::time::{Duration, Instant};

/// A slow successor or a change of leader can undo what was begun, and asking again is harmless.
/// But each attempt at a transfer holds up commits, so the gaps double.
#[derive(Clone, Copy, Debug)]
pub struct RetryTimer {
    gap: Duration,
    due: Instant,
}

impl RetryTimer {
    /// For a change that was begun at `now`.
    pub fn new(now: Instant) -> RetryTimer {
        let gap = Duration::from_secs(1);
        let due = now + gap;
        RetryTimer { gap, due }
    }

    /// How long until it is time to ask again.
    pub fn remaining(&self, now: Instant) -> Duration {
        self.due.saturating_duration_since(now)
    }

    /// Starts the next, longer gap, once the leader has been asked again.
    pub fn back_off(&mut self, now: Instant) {
        self.gap *= 2;
        self.due = now + self.gap;
    }
}

#[test]
fn the_gaps_double() {
    let mut now = Instant::now();
    let mut timer = RetryTimer::new(now);
    for seconds in [1, 2, 4, 8] {
        assert_eq!(timer.remaining(now), Duration::from_secs(seconds));
        now += Duration::from_secs(10);
        assert_eq!(timer.remaining(now), Duration::ZERO);
        timer.back_off(now);
    }
}
