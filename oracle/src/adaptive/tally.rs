//! Sums over the runs of one class.

use std::time::Duration;

use htr::{Mode, Outcome, RunStats, Stage};

/// What some runs used. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sums {
    pub(super) runs: f64,
    pub(super) execution: f64,
    /// Certifying and applying.
    pub(super) commit: f64,
    /// Applying alone, which an SM run would also do.
    pub(super) apply: f64,
    pub(super) bytes: f64,
}

impl Sums {
    fn add(&mut self, other: &Sums) {
        self.runs += other.runs;
        self.execution += other.execution;
        self.commit += other.commit;
        self.apply += other.apply;
        self.bytes += other.bytes;
    }

    fn scale(&mut self, factor: f64) {
        self.runs *= factor;
        self.execution *= factor;
        self.commit *= factor;
        self.apply *= factor;
        self.bytes *= factor;
    }
}

/// The runs of one class, by mode and outcome.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    /// SM runs of every replica's requests.
    pub(super) sm: Sums,
    pub(super) du_finished: Sums,
    pub(super) du_aborted_before: Sums,
    pub(super) du_aborted_after: Sums,
}

impl Tally {
    /// Counts a run. Times are cut at `clip_ns`, as a thread that lost its core looks slow.
    pub(super) fn record(&mut self, run: &RunStats, clip_ns: f64) {
        let sums = match (run.mode, run.outcome) {
            (Mode::Sm, _) => &mut self.sm,
            (Mode::Du, Outcome::Aborted(Stage::Global)) => &mut self.du_aborted_after,
            (Mode::Du, Outcome::Aborted(_)) => &mut self.du_aborted_before,
            (Mode::Du, _) => &mut self.du_finished,
        };
        sums.add(&Sums {
            runs: 1.0,
            execution: nanos(run.execution).min(clip_ns),
            commit: (nanos(run.certification) + nanos(run.apply)).min(clip_ns),
            apply: nanos(run.apply).min(clip_ns),
            bytes: run.message_bytes as f64,
        });
    }

    pub(super) fn add(&mut self, other: &Tally) {
        self.sm.add(&other.sm);
        self.du_finished.add(&other.du_finished);
        self.du_aborted_before.add(&other.du_aborted_before);
        self.du_aborted_after.add(&other.du_aborted_after);
    }

    pub(super) fn scale(&mut self, sm_factor: f64, du_factor: f64) {
        self.sm.scale(sm_factor);
        self.du_finished.scale(du_factor);
        self.du_aborted_before.scale(du_factor);
        self.du_aborted_after.scale(du_factor);
    }

    /// All DU runs together.
    pub(super) fn du(&self) -> Sums {
        let mut all = self.du_finished;
        all.add(&self.du_aborted_before);
        all.add(&self.du_aborted_after);
        all
    }

    pub(super) fn runs(&self) -> f64 {
        self.du().runs + self.sm.runs
    }
}

/// This replica's own runs, of all classes together. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Traffic {
    pub(super) broadcasts: f64,
    /// From each broadcast to its delivery.
    pub(super) trips: f64,
    /// One over the fastest trip, so that 0 stands for none, and fading makes it slower.
    pub(super) top_speed: f64,
    /// From the start of each run to its end.
    pub(super) latency: f64,
    pub(super) bytes: f64,
}

impl Traffic {
    pub(super) fn record(&mut self, run: &RunStats) {
        let trip = nanos(run.broadcast);
        if trip > 0.0 {
            self.broadcasts += 1.0;
            self.trips += trip;
            self.top_speed = self.top_speed.max(1.0 / trip);
        }
        self.latency += trip + nanos(run.execution) + nanos(run.certification) + nanos(run.apply);
        self.bytes += run.message_bytes as f64;
    }

    pub(super) fn add(&mut self, other: &Traffic) {
        self.broadcasts += other.broadcasts;
        self.trips += other.trips;
        self.top_speed = self.top_speed.max(other.top_speed);
        self.latency += other.latency;
        self.bytes += other.bytes;
    }

    pub(super) fn scale(&mut self, factor: f64) {
        self.broadcasts *= factor;
        self.trips *= factor;
        // Slowly, as a standing queue hides the fastest trip for as long as it lasts.
        self.top_speed *= factor.powf(0.005);
        self.latency *= factor;
        self.bytes *= factor;
    }
}

/// Avoids the 128-bit arithmetic of `Duration::as_nanos`.
pub(super) fn nanos(time: Duration) -> f64 {
    time.as_secs() as f64 * 1e9 + f64::from(time.subsec_nanos())
}
