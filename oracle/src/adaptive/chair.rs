//! How the replicas agree on a regime.
//!
//! A trial shows nothing unless the whole cluster takes part, and each replica sees other loads and
//! lags by another time. So one of them referees, and sends its rulings as notes. The chair belongs
//! to whoever sent the last note, and is free once that is old.

use std::time::Duration;

use htr::{Note, Tick};

use super::outlook::Outlook;
use super::referee::Referee;
use super::ruling::Ruling;

/// The chair repeats its ruling this often, for replicas that have just started.
const REPEAT: Duration = Duration::from_secs(1);
/// A ruling lapses after this time, as the chair may have stopped or lost its clients.
const LEASE: Duration = Duration::from_secs(3);

/// A ruling that the log has delivered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Heard {
    ruling: Ruling,
    own: bool,
}

impl Heard {
    pub(super) fn new(note: Note, own: bool) -> Option<Self> {
        Ruling::decode(note).map(|ruling| Heard { ruling, own })
    }
}

#[derive(Debug, Default)]
pub(super) struct Chair {
    heard: Option<Heard>,
    /// The first tick after that.
    heard_at: Option<Duration>,
    sent_at: Option<Duration>,
    referee: Option<Referee>,
}

impl Chair {
    /// The ruling in force.
    pub(super) fn ruling(&self) -> Ruling {
        self.heard.map_or(Ruling::default(), |heard| heard.ruling)
    }

    pub(super) fn hear(&mut self, heard: Heard) {
        (self.heard, self.heard_at) = (Some(heard), None);
    }

    /// Lets an old ruling lapse.
    pub(super) fn pass_time(&mut self, now: Duration) {
        if self.heard.is_some() && now > *self.heard_at.get_or_insert(now) + LEASE {
            *self = Chair::default();
        }
    }

    /// Referees, unless another replica does. A note that comes back must be sent.
    pub(super) fn preside(&mut self, tick: &Tick, outlook: &Outlook) -> Option<Note> {
        if self.heard.is_some_and(|heard| !heard.own) {
            return None;
        }
        let in_force = self.ruling();
        let (before, ruling) = match &mut self.referee {
            Some(referee) => {
                let before = referee.ruling();
                referee.tick(tick, in_force.regime, outlook);
                (before, referee.ruling())
            }
            None => (in_force, self.referee.insert(Referee::new(tick)).ruling()),
        };
        // A replica that stays aside lets the chair go to another.
        let repeat = !outlook.aside && self.sent_at.is_some_and(|at| tick.now >= at + REPEAT);
        (repeat || ruling != before).then(|| {
            self.sent_at = Some(tick.now);
            ruling.encode()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::adaptive::ruling;

    const SM_WON: Ruling = Ruling {
        regime: ruling::SM,
        incumbent: ruling::SM,
    };

    #[test]
    fn a_ruling_of_another_replica_holds_until_it_lapses() {
        let mut chair = Chair::default();
        chair.hear(Heard::new(SM_WON.encode(), false).unwrap());
        chair.pass_time(Duration::ZERO);
        chair.pass_time(LEASE);
        assert_eq!(chair.preside(&Tick::new(LEASE), &Outlook::default()), None);
        assert_eq!(chair.ruling(), SM_WON);
        chair.pass_time(LEASE + Tick::INTERVAL);
        assert_eq!(chair.ruling(), Ruling::default());
    }

    #[test]
    fn a_new_oracle_withdraws_the_ruling_of_the_one_that_it_replaced() {
        let mut chair = Chair::default();
        chair.hear(Heard::new(SM_WON.encode(), true).unwrap());
        let note = chair.preside(&Tick::new(Duration::ZERO), &Outlook::default());
        assert_eq!(note, Some(Ruling::default().encode()));
    }
}
