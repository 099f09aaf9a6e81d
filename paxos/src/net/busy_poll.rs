//! Busy-polls the sockets for a moment before a sleep, for as long as that finds input.
//!
//! Waking a thread on an idle core can take longer than a whole round trip between nearby
//! replicas. A busy-poll avoids the wake-up, but only if input comes before the poll ends. When a
//! busy-poll finds nothing, the thread skips polling for the next few waits. That number doubles
//! each time, so a replica that is idle, lightly loaded or short of cores hardly polls at all.

use std::io;
use std::time::{Duration, Instant};

const SKIPS_MAX: u32 = 256;

/// Decides, wait by wait, whether to poll first.
#[derive(Debug)]
pub struct BusyPoll {
    span: Duration,
    /// Waits that are left before the next poll.
    skips: u32,
    /// How many waits will skip polling if the next poll finds nothing.
    backoff: u32,
}

impl BusyPoll {
    /// Polls for `span` at a time, or never if that is zero.
    pub fn new(span: Duration) -> BusyPoll {
        BusyPoll {
            span,
            skips: 0,
            backoff: 1,
        }
    }

    /// Waits up to `timeout`. `poll` blocks for the time it is given, and says if there is input.
    pub fn wait(
        &mut self,
        timeout: Duration,
        mut poll: impl FnMut(Duration) -> io::Result<bool>,
    ) -> io::Result<()> {
        if timeout <= self.span || self.span.is_zero() || self.skips > 0 {
            self.skips = self.skips.saturating_sub(1);
            return poll(timeout).map(drop);
        }
        if poll(Duration::ZERO)? {
            return Ok(());
        }
        let began = Instant::now();
        loop {
            // Whoever is to send the input may be waiting for this very core.
            std::thread::yield_now();
            let waited = began.elapsed();
            if waited > self.span {
                self.skips = self.backoff;
                self.backoff = SKIPS_MAX.min(2 * self.backoff);
                return poll(timeout.saturating_sub(waited)).map(drop);
            }
            if poll(Duration::ZERO)? {
                self.backoff = self.backoff.div_ceil(2);
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a wait for input that never comes polls first. It must end in a sleep.
    fn polls(policy: &mut BusyPoll) -> bool {
        let mut calls = Vec::new();
        let poll = |timeout| {
            calls.push(timeout);
            Ok(false)
        };
        policy.wait(Duration::MAX, poll).unwrap();
        assert!(!calls.pop().unwrap().is_zero());
        !calls.is_empty()
    }

    #[test]
    fn an_idle_replica_polls_ever_more_seldom() {
        let mut policy = BusyPoll::new(Duration::from_nanos(1));
        let polling: Vec<_> = (0..800).filter(|_| polls(&mut policy)).collect();
        assert_eq!(polling, [0, 2, 5, 10, 19, 36, 69, 134, 263, 520, 777]);
    }

    #[test]
    fn a_span_of_zero_never_polls() {
        let mut policy = BusyPoll::new(Duration::ZERO);
        assert!(!(0..10).any(|_| polls(&mut policy)));
    }

    #[test]
    fn input_that_comes_in_time_is_met_without_a_sleep() {
        let mut policy = BusyPoll::new(Duration::from_secs(3600));
        let mut calls = 0;
        let poll = |timeout: Duration| {
            assert!(timeout.is_zero());
            calls += 1;
            Ok(calls == 3)
        };
        policy.wait(Duration::MAX, poll).unwrap();
        assert_eq!((calls, policy.skips), (3, 0));
    }
}
