//! How the replicas agree on a strategy.
//!
//! A trial means nothing unless the whole cluster takes part. Replicas cannot each judge it,
//! because they see different loads and lag by different amounts. So one replica, the coordinator,
//! evaluates the trials and broadcasts its decisions as notes. The sender of the last note is the
//! coordinator until its lease expires.

use std::time::Duration;

use htr::{Note, Tick};

use super::decision::Decision;
use super::estimates::TrialEstimates;
use super::evaluator::TrialEvaluator;

/// The coordinator repeats its decision this often, for replicas that have just started.
const REPEAT: Duration = Duration::from_secs(1);
/// A decision expires after this time, as the coordinator may have stopped or lost its clients.
const LEASE: Duration = Duration::from_secs(3);

/// A decision that the log has delivered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Delivered {
    decision: Decision,
    own: bool,
}

impl Delivered {
    pub(super) fn new(note: Note, own: bool) -> Option<Self> {
        Decision::decode(note).map(|decision| Delivered { decision, own })
    }
}

#[derive(Debug, Default)]
pub(super) struct TrialCoordinator {
    delivered: Option<Delivered>,
    /// The first tick after that delivery.
    delivered_at: Option<Duration>,
    sent_at: Option<Duration>,
    evaluator: Option<TrialEvaluator>,
}

impl TrialCoordinator {
    /// The decision in force.
    pub(super) fn decision(&self) -> Decision {
        self.delivered
            .map_or(Decision::default(), |delivered| delivered.decision)
    }

    pub(super) fn hear(&mut self, delivered: Delivered) {
        (self.delivered, self.delivered_at) = (Some(delivered), None);
    }

    /// Drops the decision if its lease has expired.
    pub(super) fn expire(&mut self, now: Duration) {
        if self.delivered.is_some() && now > *self.delivered_at.get_or_insert(now) + LEASE {
            *self = TrialCoordinator::default();
        }
    }

    /// Evaluates the trials, unless another replica coordinates. The caller must send the note.
    pub(super) fn coordinate(&mut self, tick: &Tick, estimates: &TrialEstimates) -> Option<Note> {
        if self.delivered.is_some_and(|delivered| !delivered.own) {
            return None;
        }
        let in_force = self.decision();
        let (before, decision) = match &mut self.evaluator {
            Some(evaluator) => {
                let before = evaluator.decision();
                evaluator.tick(tick, in_force.strategy, estimates);
                (before, evaluator.decision())
            }
            None => (
                in_force,
                self.evaluator.insert(TrialEvaluator::new(tick)).decision(),
            ),
        };
        // A replica with few of the commits lets its lease expire, so that another takes over.
        let repeat =
            !estimates.has_few_commits && self.sent_at.is_some_and(|at| tick.now >= at + REPEAT);
        (repeat || decision != before).then(|| {
            self.sent_at = Some(tick.now);
            decision.encode()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::adaptive::decision;

    const SM_WON: Decision = Decision {
        strategy: decision::SM,
        incumbent: decision::SM,
    };

    #[test]
    fn a_decision_of_another_replica_holds_until_its_lease_expires() {
        let mut coordinator = TrialCoordinator::default();
        coordinator.hear(Delivered::new(SM_WON.encode(), false).unwrap());
        coordinator.expire(Duration::ZERO);
        coordinator.expire(LEASE);
        assert_eq!(
            coordinator.coordinate(&Tick::new(LEASE), &TrialEstimates::default()),
            None
        );
        assert_eq!(coordinator.decision(), SM_WON);
        coordinator.expire(LEASE + Tick::INTERVAL);
        assert_eq!(coordinator.decision(), Decision::default());
    }

    #[test]
    fn a_new_oracle_withdraws_the_decision_of_the_one_that_it_replaced() {
        let mut coordinator = TrialCoordinator::default();
        coordinator.hear(Delivered::new(SM_WON.encode(), true).unwrap());
        let note = coordinator.coordinate(&Tick::new(Duration::ZERO), &TrialEstimates::default());
        assert_eq!(note, Some(Decision::default().encode()));
    }
}
