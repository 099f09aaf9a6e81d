//! The oracle of a simulated replica, which also shows the checker how runs ended.

use std::sync::Arc;

use htr::{Mode, Note, Oracle, Outcome, Question, RunStats, Setup, Stage, Tick};
use htr_oracle::Policy;

use super::coverage::Path;
use super::port::Port;
use crate::random::RngExt;

pub struct ObservedOracle {
    /// Without one, the mode of each run is random.
    policy: Option<Box<dyn Oracle>>,
    port: Arc<Port>,
}

impl ObservedOracle {
    pub fn draw(port: Arc<Port>) -> Self {
        let policies = [Policy::Du, Policy::Sm, Policy::HybMl, Policy::Adaptive];
        let policy = policies.get(port.rng.lock().pick(&[0, 0, 1, 2, 3, 4, 4, 4]));
        let policy = policy.map(Policy::build);
        Self { policy, port }
    }
}

impl Oracle for ObservedOracle {
    fn attach(&mut self, setup: &Setup) {
        self.policy.iter_mut().for_each(|it| it.attach(setup));
    }

    fn query(&self, question: &Question) -> Mode {
        let random = [Mode::Du, Mode::Sm][(question.random & 1) as usize];
        self.policy.as_ref().map_or(random, |it| it.query(question))
    }

    fn tick(&self, tick: &Tick) -> Option<Note> {
        // These notes mean nothing, but they meet faults more often than those of `Adaptive`.
        let note = (tick.now.subsec_millis() < 50).then_some(Note(tick.clock.0));
        self.policy.as_ref().map_or(note, |it| it.tick(tick))
    }

    fn hear(&self, note: Note, own: bool) {
        self.policy.iter().for_each(|it| it.hear(note, own));
    }

    fn feed(&self, run: &RunStats) {
        self.policy.iter().for_each(|it| it.feed(run));
        let observer = &self.port.observer;
        if let Outcome::Aborted(stage @ (Stage::Read | Stage::Local)) = run.outcome
            && let Some(stamp) = *self.port.last_run.lock()
        {
            observer.check(observer.history(|history| history.aborted_locally(stamp, stage)));
        }
        observer.reach(match (run.outcome, run.mode) {
            (Outcome::Committed, Mode::Du) if run.updates > 0 => Path::DuCommit,
            (Outcome::Committed, Mode::Sm) if run.local => Path::SmCommit,
            (Outcome::Aborted(Stage::Read), _) => Path::ReadAbort,
            (Outcome::Aborted(Stage::Local), _) => Path::LocalAbort,
            (Outcome::Aborted(Stage::Global), _) => Path::GlobalAbort,
            _ => return,
        });
    }
}
