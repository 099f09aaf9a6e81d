//! HybML, the learning oracle of the HTR paper.

mod bandit;
mod window;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use htr::{Class, Load, Mode, Oracle, Preference, Question, RunStats, Setup};
use parking_lot::Mutex;

use crate::probability::Probability;
use bandit::{Bandit, Objective};

/// The probability of trying SM mode while DU mode is preferred.
const EPSILON_DU: Probability = Probability::new(0.01);
/// The probability of trying DU mode while SM mode is preferred.
const EPSILON_SM: Probability = Probability::new(0.1);
/// The network load from which the network counts as saturated.
const SATURATED: f32 = 0.1;
/// Medians are the dear part of a feed, so they are taken once in this many runs.
const RUNS_PER_VERDICT: u64 = 16;

/// The paper's oracle: an epsilon-greedy bandit for each class.
///
/// While the network is saturated it prefers the mode that broadcasts fewer bytes per request, by
/// moving averages. Otherwise it prefers the mode that takes less of the applier's time, by moving
/// medians. The cost of DU mode includes its aborted runs. It tries SM mode in 1% of the runs of a
/// class that prefers DU, and DU mode in 10% of the runs of a class that prefers SM.
#[derive(Debug, Default)]
pub struct HybMl {
    classes: Vec<Learner>,
    /// Whether the last run fed saw a saturated network. Only for `preference`.
    saturated: AtomicBool,
}

#[derive(Debug, Default)]
struct Learner {
    /// Indexed by objective. Apart from the bandit, so that feeds leave its cache line alone.
    prefers_sm: [AtomicBool; 2],
    bandit: CachePadded<Mutex<Bandit>>,
}

impl HybMl {
    /// An oracle that prefers DU mode until it has tried both.
    pub fn new() -> Self {
        Self::default()
    }
}

fn is_saturated(load: Load) -> bool {
    load.network >= SATURATED
}

fn objective(saturated: bool) -> Objective {
    if saturated {
        Objective::Network
    } else {
        Objective::Cpu
    }
}

/// A store would take the cache line from every querying thread even if it changed nothing.
fn publish(flag: &AtomicBool, value: bool) {
    if flag.load(Relaxed) != value {
        flag.store(value, Relaxed);
    }
}

impl Learner {
    fn preferred(&self, objective: Objective) -> Mode {
        if self.prefers_sm[objective as usize].load(Relaxed) {
            Mode::Sm
        } else {
            Mode::Du
        }
    }
}

impl Oracle for HybMl {
    fn attach(&mut self, setup: &Setup) {
        self.classes = setup.classes.iter().map(|_| Learner::default()).collect();
    }

    fn query(&self, question: &Question) -> Mode {
        let Some(learner) = self.classes.get(question.class.index()) else {
            return Mode::Du;
        };
        match learner.preferred(objective(is_saturated(question.load))) {
            Mode::Du if EPSILON_DU.hits(question.random) => Mode::Sm,
            Mode::Sm if EPSILON_SM.hits(question.random) => Mode::Du,
            preferred => preferred,
        }
    }

    fn feed(&self, run: &RunStats) {
        // A replica learns from its own choices.
        let Some(learner) = self.classes.get(run.class.index()).filter(|_| run.local) else {
            return;
        };
        // Losing a sample is better than making the applier wait.
        let Some(mut bandit) = learner.bandit.try_lock() else {
            return;
        };
        if bandit.record(run) % RUNS_PER_VERDICT != 0 {
            return;
        }
        publish(&self.saturated, is_saturated(run.load));
        for objective in [Objective::Cpu, Objective::Network] {
            let sm_is_cheaper = bandit.costs(objective).is_some_and(|(du, sm)| sm < du);
            publish(&learner.prefers_sm[objective as usize], sm_is_cheaper);
        }
    }

    fn preference(&self, class: Class) -> Option<Preference> {
        let learner = self.classes.get(class.index())?;
        let objective = objective(self.saturated.load(Relaxed));
        let (du, sm) = learner.bandit.lock().costs(objective)?;
        let reason = match objective {
            Objective::Cpu => {
                format!("applier time per request: {du:.0} ns in DU, {sm:.0} ns in SM")
            }
            Objective::Network => {
                format!("the network is saturated; bytes per request: {du:.0} in DU, {sm:.0} in SM")
            }
        };
        Some(Preference::new(learner.preferred(objective), reason))
    }
}
