//! Hands a replica's I/O loop over to the thread that waits for its events.
//!
//! That thread, the receiver, can wait on the sockets itself, which saves two thread wake-ups in
//! each round trip. But while it handles its events, nobody serves the sockets. So the receiver
//! gets the loop only while it keeps returning promptly, and the network thread acts as a watchdog
//! that takes the loop back when nobody runs it.

use std::time::{Duration, Instant};

/// A receiver that is away for longer gains little from the saved wake-ups.
const AWAY_MAX: Duration = Duration::from_micros(250);
/// A wait for sockets cannot be timed more finely.
const TIMEOUT_MIN: Duration = Duration::from_millis(1);
/// How often the network thread checks that somebody runs the loop.
pub(super) const WATCHDOG_INTERVAL: Duration = Duration::from_millis(1);
/// How many prompt returns the receiver needs for the next hand-over, after one late return.
const RETURNS_AFTER_LATE: u32 = 2;
/// The same, after the watchdog had to take the loop back.
const RETURNS_AFTER_STALL: u32 = 64;

/// Which thread has the I/O loop `L`, and which should have it.
pub(super) struct IoHandover<L> {
    /// The loop, while no thread runs it.
    idle: Option<L>,
    /// Rises whenever the receiver acquires or releases the loop.
    moves: u64,
    /// `moves` at the watchdog's last check since the hand-over.
    moves_checked: Option<u64>,
    /// The network thread must take the loop back at once.
    revoked: bool,
    /// The network thread sleeps with no timer, because the receiver has long been in the loop.
    parked: bool,
    returns_needed: u32,
    left_at: Option<Instant>,
}

/// What the network thread does next, after it has handed the loop over.
pub(super) enum Watchdog<L> {
    /// Run the loop again.
    Resume(L),
    /// Sleep for [`WATCHDOG_INTERVAL`].
    Sleep,
    /// Sleep until it is woken.
    Park,
}

impl<L> IoHandover<L> {
    pub fn new() -> Self {
        IoHandover {
            idle: None,
            moves: 0,
            moves_checked: None,
            revoked: false,
            parked: false,
            returns_needed: RETURNS_AFTER_STALL,
            left_at: None,
        }
    }

    /// The receiver begins to wait, for `timeout` at most.
    pub fn begin_wait(&mut self, now: Instant, timeout: Duration) {
        let is_prompt = self.left_at.is_some_and(|at| now - at <= AWAY_MAX);
        self.returns_needed = if is_prompt && timeout >= TIMEOUT_MIN {
            self.returns_needed.saturating_sub(1)
        } else {
            self.returns_needed.max(RETURNS_AFTER_LATE)
        };
    }

    /// The receiver leaves to handle its events.
    pub fn end_wait(&mut self, now: Instant) {
        self.left_at = Some(now);
    }

    /// Keeps the loop for the receiver if that has been prompt, and otherwise gives it back.
    pub fn offer(&mut self, io: L) -> Option<L> {
        if self.returns_needed > 0 {
            return Some(io);
        }
        (self.idle, self.moves_checked) = (Some(io), None);
        (self.revoked, self.parked) = (false, false);
        None
    }

    /// The receiver takes the loop, if it is on offer.
    pub fn acquire(&mut self) -> Option<L> {
        let io = self.idle.take_if(|_| !self.revoked)?;
        self.moves += 1;
        Some(io)
    }

    /// The receiver puts the loop back. Returns whether it must wake the network thread.
    pub fn release(&mut self, io: L, has_ended: bool) -> bool {
        self.idle = Some(io);
        self.moves += 1;
        self.revoked = has_ended || self.returns_needed > 0;
        std::mem::take(&mut self.parked) || self.revoked
    }

    /// The network thread checks whether the receiver still runs the loop.
    pub fn check(&mut self) -> Watchdog<L> {
        let has_moved = self.moves_checked.replace(self.moves) != Some(self.moves);
        match self.idle.take_if(|_| self.revoked || !has_moved) {
            Some(io) => {
                if !self.revoked {
                    self.returns_needed = RETURNS_AFTER_STALL;
                }
                Watchdog::Resume(io)
            }
            None if has_moved => Watchdog::Sleep,
            None => {
                self.parked = true;
                Watchdog::Park
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns promptly until the loop is handed over, and says how often that took.
    fn return_until_handover(handover: &mut IoHandover<()>, now: Instant) -> u32 {
        let mut returns = 0;
        while handover.offer(()).is_some() {
            handover.end_wait(now);
            handover.begin_wait(now + AWAY_MAX, Duration::MAX);
            returns += 1;
        }
        returns
    }

    #[test]
    fn the_watchdog_takes_a_stalled_loop_back_and_delays_the_next_handover() {
        let (mut handover, now) = (IoHandover::new(), Instant::now());
        return_until_handover(&mut handover, now);
        assert!(matches!(handover.check(), Watchdog::Sleep));
        handover.acquire().unwrap();
        assert!(!handover.release((), false));
        assert!(matches!(handover.check(), Watchdog::Sleep));
        assert!(matches!(handover.check(), Watchdog::Resume(())));
        assert!(handover.acquire().is_none());
        assert_eq!(
            return_until_handover(&mut handover, now),
            RETURNS_AFTER_STALL
        );
        assert!(matches!(handover.check(), Watchdog::Sleep));
    }

    #[test]
    fn the_network_thread_has_no_timer_while_the_receiver_waits() {
        let mut handover = IoHandover::new();
        return_until_handover(&mut handover, Instant::now());
        handover.acquire().unwrap();
        assert!(matches!(handover.check(), Watchdog::Sleep));
        assert!(matches!(handover.check(), Watchdog::Park));
        assert!(handover.release((), false), "the watchdog must start again");
        assert!(matches!(handover.check(), Watchdog::Sleep));
    }

    #[test]
    fn a_late_return_a_short_timeout_or_an_ended_replica_revokes_the_handover() {
        for (away, timeout, has_ended) in [
            (2 * AWAY_MAX, TIMEOUT_MIN, false),
            (AWAY_MAX, TIMEOUT_MIN / 2, false),
            (AWAY_MAX, TIMEOUT_MIN, true),
        ] {
            let (mut handover, now) = (IoHandover::new(), Instant::now());
            return_until_handover(&mut handover, now);
            handover.begin_wait(now + away, timeout);
            handover.acquire().unwrap();
            assert!(handover.release((), has_ended));
            assert!(handover.acquire().is_none());
            assert!(matches!(handover.check(), Watchdog::Resume(())));
        }
    }
}
