//! What HybML remembers of one class, and the cost of each mode that follows from it.

use htr::{Mode, Outcome, RunStats, Stage};

use super::window::Window;

const COST_SAMPLES: usize = 32;
/// Longer than the cost windows, to tell 10 aborts per commit from 100.
const OUTCOME_SAMPLES: usize = 256;

/// The two objectives.
#[derive(Clone, Copy, Debug)]
pub(super) enum Objective {
    /// Least time on the applier, in nanoseconds.
    Cpu,
    /// Fewest bytes broadcast.
    Network,
}

/// The recent costs of one kind of run.
#[derive(Debug, Default)]
struct Costs {
    applier_ns: Window<COST_SAMPLES>,
    bytes: Window<COST_SAMPLES>,
}

impl Costs {
    fn push(&mut self, run: &RunStats) {
        let mut on_applier = run.certification + run.apply;
        if run.mode == Mode::Sm {
            on_applier += run.execution;
        }
        self.applier_ns.push(on_applier.as_nanos());
        self.bytes.push(run.message_bytes);
    }

    fn typical(&self, objective: Objective) -> f64 {
        match objective {
            Objective::Cpu => self.applier_ns.median(),
            Objective::Network => self.bytes.average(),
        }
    }
}

/// A two-armed bandit whose arms are the modes.
#[derive(Debug, Default)]
pub(super) struct Bandit {
    sm: Costs,
    du_finished: Costs,
    du_aborted_after: Costs,
    /// 1 for each recent DU run that aborted before its broadcast, else 0.
    aborts_before: Window<OUTCOME_SAMPLES>,
    /// The same for aborts in global certification.
    aborts_after: Window<OUTCOME_SAMPLES>,
    runs: u64,
}

impl Bandit {
    /// Records a run, and returns how many it has seen.
    pub(super) fn record(&mut self, run: &RunStats) -> u64 {
        let after = run.outcome == Outcome::Aborted(Stage::Global);
        let before = !after && matches!(run.outcome, Outcome::Aborted(_));
        match run.mode {
            Mode::Sm => self.sm.push(run),
            Mode::Du => {
                self.aborts_before.push(before);
                self.aborts_after.push(after);
                if after {
                    self.du_aborted_after.push(run);
                } else if !before {
                    self.du_finished.push(run);
                }
            }
        }
        self.runs += 1;
        self.runs
    }

    /// The cost of finishing one request in DU and in SM mode, once both have been tried.
    pub(super) fn costs(&self, objective: Objective) -> Option<(f64, f64)> {
        let du_runs = self.aborts_after.len();
        if du_runs == 0 || self.sm.bytes.len() == 0 {
            return None;
        }
        // An abort before the broadcast reaches neither the network nor the applier. It counts
        // only as a run that did not finish.
        let finished = du_runs as f64 - self.aborts_before.sum() - self.aborts_after.sum();
        let du = if finished == 0.0 {
            f64::INFINITY
        } else {
            let wasted = self.aborts_after.sum() / finished;
            self.du_finished.typical(objective) + wasted * self.du_aborted_after.typical(objective)
        };
        Some((du, self.sm.typical(objective)))
    }
}
