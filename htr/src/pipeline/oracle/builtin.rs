//! The oracle of a replica that was given none.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::api::oracle::{Class, Mode, Oracle, Outcome, Preference, Question, RunStats, Setup};

/// A share of 1 in fixed point.
const ALL: u32 = 1 << 16;
/// About so many of a class's last DU runs make up its share of aborts.
const RUNS_KEPT: u32 = 64;
/// A class goes to SM mode above the first share of aborts, and back below the second.
const HIGH: u32 = ALL / 3;
const LOW: u32 = ALL / 8;
/// In SM mode, one request in so many tries DU mode, to see whether the conflicts have ended.
const REQUESTS_PER_TRIAL: u64 = 64;
const ABORTS_MAX: u32 = 2;

/// The oracle that a replica has by default. It learns only how often each class conflicts.
///
/// A class runs in DU mode until a third of its runs abort, and then in SM mode until that share
/// has fallen to an eighth. No request aborts more than twice. The `Adaptive` oracle of
/// `htr-oracle` also weighs the cost of each mode, which pays when transactions are long.
#[derive(Debug, Default)]
pub struct BuiltinOracle {
    classes: Vec<Conflicts>,
}

#[derive(Debug, Default)]
struct Conflicts {
    prefers_sm: AtomicBool,
    /// Every feed writes it, so it is kept away from the flag that every query reads.
    share: CachePadded<AtomicU32>,
}

impl Oracle for BuiltinOracle {
    fn attach(&mut self, setup: &Setup) {
        self.classes = setup.classes.iter().map(|_| Conflicts::default()).collect();
    }

    fn query(&self, question: &Question) -> Mode {
        let class = self.classes.get(question.class.index());
        let is_optimistic = match class.is_some_and(|it| it.prefers_sm.load(Relaxed)) {
            true => question.aborts == 0 && question.random.is_multiple_of(REQUESTS_PER_TRIAL),
            false => question.aborts < ABORTS_MAX,
        };
        if is_optimistic { Mode::Du } else { Mode::Sm }
    }

    fn feed(&self, run: &RunStats) {
        let class = self.classes.get(run.class.index());
        let Some(class) = class.filter(|_| run.mode == Mode::Du) else {
            return;
        };
        // Two threads may lose each other's sample, which an average can bear.
        let (old, has_aborted) = (
            class.share.load(Relaxed),
            matches!(run.outcome, Outcome::Aborted(_)),
        );
        let share = old - old / RUNS_KEPT + u32::from(has_aborted) * (ALL / RUNS_KEPT);
        class.share.store(share, Relaxed);
        let prefers_sm = class.prefers_sm.load(Relaxed);
        if prefers_sm && share < LOW || !prefers_sm && share > HIGH {
            class.prefers_sm.store(!prefers_sm, Relaxed);
        }
    }

    fn preference(&self, class: Class) -> Option<Preference> {
        let class = self.classes.get(class.index())?;
        let percent = 100 * class.share.load(Relaxed) / ALL;
        let mode = if class.prefers_sm.load(Relaxed) {
            Mode::Sm
        } else {
            Mode::Du
        };
        Some(Preference::new(
            mode,
            format!("{percent}% of its last DU runs aborted"),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::oracle::Stage;

    /// How many of 640 requests start in DU mode.
    fn optimistic(oracle: &BuiltinOracle, class: usize, aborts: u32) -> usize {
        let question = Question::new(Class::new(class));
        let ask = |random| {
            oracle.query(&Question {
                aborts,
                random,
                ..question
            })
        };
        (0..640).filter(|it| ask(*it) == Mode::Du).count()
    }

    #[test]
    fn a_class_is_in_sm_mode_for_as_long_as_it_conflicts() {
        let mut oracle = BuiltinOracle::default();
        oracle.attach(&Setup::new(["hot", "cold"], 1));
        let feed = |runs_per_abort: u32| {
            for run in 0..500 {
                let outcome = match run % runs_per_abort {
                    0 => Outcome::Aborted(Stage::Global),
                    _ => Outcome::Committed,
                };
                oracle.feed(&RunStats::new(Class::new(0), Mode::Du, outcome));
            }
        };
        feed(5);
        assert_eq!(
            [0, 1, 2].map(|it| optimistic(&oracle, 0, it)),
            [640, 640, 0]
        );
        for runs_per_abort in [2, 5] {
            feed(runs_per_abort);
            assert_eq!([0, 1].map(|it| optimistic(&oracle, 0, it)), [10, 0]);
        }
        assert_eq!(optimistic(&oracle, 1, 0), 640);
        feed(20);
        assert_eq!(optimistic(&oracle, 0, 0), 640);
    }
}
