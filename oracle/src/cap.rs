//! The oracle that limits the abort rate.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use htr::{Class, Mode, Oracle, Outcome, Preference, Question, RunStats};

/// One abort, in the fixed point of the account.
const ABORT: i64 = 1 << 20;
/// A calm spell saves up at most this many aborts.
const CREDIT_MAX: i64 = 32 * ABORT;

/// Uses DU mode while the abort rate is under a cap, and SM mode while it is over.
///
/// The rate is aborted runs over all update runs of this replica, whatever their class.
#[derive(Debug)]
pub struct AbortCap {
    earned_per_run: i64,
    /// Aborts that may still happen. Every run earns the cap, and an abort costs one.
    credit: AtomicI64,
}

impl AbortCap {
    /// Caps the abort rate at `rate`, which is clamped to 0..=1.
    pub fn new(rate: f64) -> Self {
        AbortCap {
            earned_per_run: (rate.clamp(0.0, 1.0) * ABORT as f64) as i64,
            credit: AtomicI64::new(0),
        }
    }

    fn mode(&self) -> Mode {
        if self.credit.load(Relaxed) < 0 {
            Mode::Sm
        } else {
            Mode::Du
        }
    }
}

impl Oracle for AbortCap {
    fn query(&self, _question: &Question) -> Mode {
        self.mode()
    }

    fn feed(&self, run: &RunStats) {
        if !run.local {
            return;
        }
        if matches!(run.outcome, Outcome::Aborted(_)) {
            self.credit.fetch_add(self.earned_per_run - ABORT, Relaxed);
        } else if self.credit.load(Relaxed) < CREDIT_MAX {
            self.credit.fetch_add(self.earned_per_run, Relaxed);
        }
    }

    fn preference(&self, _class: Class) -> Option<Preference> {
        let mode = self.mode();
        let side = if mode == Mode::Du { "within" } else { "over" };
        let cap = self.earned_per_run as f64 / ABORT as f64;
        Some(Preference::new(
            mode,
            format!("the abort rate is {side} the cap of {cap:.2}"),
        ))
    }
}
