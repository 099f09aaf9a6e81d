//! Lending a replica's network work to the thread that waits for its events.
//!
//! A thread that waits for events has nothing better to do than to wait for the sockets itself,
//! which spares each round trip two hand-offs. While it is away with its events, nobody serves the
//! sockets. So only a receiver that keeps coming back promptly gets the work, and the network
//! thread takes it back if it is left lying.

use std::time::{Duration, Instant};

/// A receiver that is away for longer gains little from a spared hand-off.
const AWAY_MAX: Duration = Duration::from_micros(250);
/// A wait for sockets cannot be timed more finely.
const TIMEOUT_MIN: Duration = Duration::from_millis(1);
/// How often the network thread looks whether the work has been left lying.
pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(1);
/// The prompt returns that earn the work again, after a late one and after it was left lying.
const RETURNS_AFTER_LATE: u32 = 2;
const RETURNS_AFTER_NEGLECT: u32 = 64;

/// A replica's network work, which any one thread can do.
pub(super) trait Work: Send {
    /// Goes on until it has queued events, or until `due`. False once the replica has ended.
    fn run(&mut self, due: Option<Instant>) -> bool;

    /// Closes a replica that has ended.
    fn finish(self: Box<Self>);
}

/// Who has the work, and who should.
pub(super) struct Loan {
    /// The work, while no thread does it.
    lying: Option<Box<dyn Work>>,
    /// Rises whenever the receiver takes the work or lays it down.
    moves: u64,
    /// The network thread is to take the work at once.
    recalled: bool,
    /// The network thread sleeps with no timer, as the receiver has long had the work.
    parked: bool,
    returns_owed: u32,
    left_at: Option<Instant>,
}

/// What the network thread does next, while the work is on loan.
pub(super) enum Watch {
    Resume(Box<dyn Work>),
    /// Sleep for [`WATCH_INTERVAL`].
    Again,
    /// Sleep until told.
    Park,
}

/// What the network thread saw when it last looked.
#[derive(Default)]
pub(super) struct Sighting(Option<u64>);

impl Loan {
    pub fn new() -> Loan {
        Loan {
            lying: None,
            moves: 0,
            recalled: false,
            parked: false,
            returns_owed: RETURNS_AFTER_NEGLECT,
            left_at: None,
        }
    }

    /// The receiver comes to wait, for `timeout` at most.
    pub fn arrive(&mut self, now: Instant, timeout: Duration) {
        let is_prompt = self.left_at.is_some_and(|at| now - at <= AWAY_MAX);
        self.returns_owed = if is_prompt && timeout >= TIMEOUT_MIN {
            self.returns_owed.saturating_sub(1)
        } else {
            self.returns_owed.max(RETURNS_AFTER_LATE)
        };
    }

    /// The receiver goes away with what it has waited for.
    pub fn leave(&mut self, now: Instant) {
        self.left_at = Some(now);
    }

    /// Lays the work out for a receiver that has earned it, or else gives it back.
    pub fn offer(&mut self, work: Box<dyn Work>) -> Option<Box<dyn Work>> {
        if self.returns_owed > 0 {
            return Some(work);
        }
        (self.lying, self.recalled, self.parked) = (Some(work), false, false);
        None
    }

    pub fn borrow(&mut self) -> Option<Box<dyn Work>> {
        let work = self.lying.take_if(|_| !self.recalled)?;
        self.moves += 1;
        Some(work)
    }

    /// Returns whether the network thread must be woken.
    pub fn lay_down(&mut self, work: Box<dyn Work>, has_ended: bool) -> bool {
        self.lying = Some(work);
        self.moves += 1;
        self.recalled = has_ended || self.returns_owed > 0;
        std::mem::take(&mut self.parked) || self.recalled
    }

    /// The network thread looks at the loan.
    pub fn watch(&mut self, last: &mut Sighting) -> Watch {
        let has_moved = last.0.replace(self.moves) != Some(self.moves);
        match self.lying.take_if(|_| self.recalled || !has_moved) {
            Some(work) => {
                if !self.recalled {
                    self.returns_owed = RETURNS_AFTER_NEGLECT;
                }
                Watch::Resume(work)
            }
            None if has_moved => Watch::Again,
            None => {
                self.parked = true;
                Watch::Park
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Idle;

    impl Work for Idle {
        fn run(&mut self, _due: Option<Instant>) -> bool {
            true
        }

        fn finish(self: Box<Self>) {}
    }

    /// How many prompt returns it takes until the work is lent.
    fn earn(loan: &mut Loan, now: Instant) -> u32 {
        let mut returns = 0;
        while loan.offer(Box::new(Idle)).is_some() {
            loan.leave(now);
            loan.arrive(now + AWAY_MAX, Duration::MAX);
            returns += 1;
        }
        returns
    }

    #[test]
    fn work_that_is_left_lying_goes_back_and_is_hard_to_earn_again() {
        let (mut loan, mut last, now) = (Loan::new(), Sighting::default(), Instant::now());
        earn(&mut loan, now);
        assert!(matches!(loan.watch(&mut last), Watch::Again));
        let work = loan.borrow().unwrap();
        assert!(!loan.lay_down(work, false));
        assert!(matches!(loan.watch(&mut last), Watch::Again));
        assert!(matches!(loan.watch(&mut last), Watch::Resume(_)));
        assert!(loan.borrow().is_none());
        assert_eq!(earn(&mut loan, now), RETURNS_AFTER_NEGLECT);
    }

    #[test]
    fn the_network_thread_has_no_timer_while_the_receiver_waits() {
        let (mut loan, mut last) = (Loan::new(), Sighting::default());
        earn(&mut loan, Instant::now());
        let work = loan.borrow().unwrap();
        assert!(matches!(loan.watch(&mut last), Watch::Again));
        assert!(matches!(loan.watch(&mut last), Watch::Park));
        assert!(loan.lay_down(work, false), "it must watch again");
        assert!(matches!(loan.watch(&mut last), Watch::Again));
    }

    #[test]
    fn a_late_or_hurried_receiver_or_an_ended_replica_returns_the_work_at_once() {
        for (away, timeout, has_ended) in [
            (2 * AWAY_MAX, TIMEOUT_MIN, false),
            (AWAY_MAX, TIMEOUT_MIN / 2, false),
            (AWAY_MAX, TIMEOUT_MIN, true),
        ] {
            let (mut loan, now) = (Loan::new(), Instant::now());
            earn(&mut loan, now);
            loan.arrive(now + away, timeout);
            let work = loan.borrow().unwrap();
            assert!(loan.lay_down(work, has_ended));
            assert!(loan.borrow().is_none());
            let watch = loan.watch(&mut Sighting::default());
            assert!(matches!(watch, Watch::Resume(_)));
        }
    }
}
