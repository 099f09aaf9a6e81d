//! When to ask again for a change that has not happened yet.

use std::time::Duration;

/// A slow successor or a change of leader can undo what was begun, and asking again is harmless.
/// But each attempt at a transfer holds up commits, so the gaps double.
#[derive(Clone, Copy, Debug)]
pub struct Reminder {
    gap: Duration,
    due: Duration,
}

impl Default for Reminder {
    fn default() -> Self {
        let gap = Duration::from_secs(1);
        Reminder { gap, due: gap }
    }
}

impl Reminder {
    /// Whether to ask now, so long after the change was begun.
    pub fn rings(&mut self, elapsed: Duration) -> bool {
        let rings = elapsed >= self.due;
        if rings {
            self.gap *= 2;
            self.due = elapsed + self.gap;
        }
        rings
    }

    /// How long after the change was begun it rings next.
    pub fn due(&self) -> Duration {
        self.due
    }
}

#[test]
fn the_gaps_double() {
    let mut reminder = Reminder::default();
    let rung = (0..40).filter(|&second| reminder.rings(Duration::from_secs(second)));
    assert_eq!(Vec::from_iter(rung), [1, 3, 7, 15, 31]);
}
