//! When to ask again for a change that has not happened yet.

use std::time::{Duration, Instant};

/// A slow successor or a change of leader can undo what was begun, and asking again is harmless.
/// But each attempt at a transfer holds up commits, so the gaps double.
#[derive(Clone, Copy, Debug)]
pub struct Reminder {
    gap: Duration,
    due: Instant,
}

impl Reminder {
    /// For a change that was begun at `now`.
    pub fn new(now: Instant) -> Reminder {
        let gap = Duration::from_secs(1);
        let due = now + gap;
        Reminder { gap, due }
    }

    /// How long until it is time to ask.
    pub fn left(&self, now: Instant) -> Duration {
        self.due.saturating_duration_since(now)
    }

    /// The leader has been asked again.
    pub fn asked(&mut self, now: Instant) {
        self.gap *= 2;
        self.due = now + self.gap;
    }
}

#[test]
fn the_gaps_double() {
    let mut now = Instant::now();
    let mut reminder = Reminder::new(now);
    for seconds in [1, 2, 4, 8] {
        assert_eq!(reminder.left(now), Duration::from_secs(seconds));
        now += Duration::from_secs(10);
        assert_eq!(reminder.left(now), Duration::ZERO);
        reminder.asked(now);
    }
}
