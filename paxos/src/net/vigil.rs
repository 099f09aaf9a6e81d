//! Polling for a moment before a sleep, for as long as that pays.
//!
//! Waking a thread on an idle core can take longer than a whole round trip between nearby
//! replicas. Polling spares that, but only input that comes within the moment is worth it. So each
//! poll in vain doubles the number of waits that go straight to sleep: a replica that is idle,
//! lightly loaded or short of cores hardly polls at all.

use std::io;
use std::time::{Duration, Instant};

const RESTS_MAX: u32 = 256;

/// Decides, wait by wait, whether to poll first.
#[derive(Debug)]
pub struct Vigil {
    span: Duration,
    /// Waits that are left before the next poll.
    rests: u32,
    /// What the next poll in vain costs, in such waits.
    penalty: u32,
}

impl Vigil {
    /// Polls for `span` at a time, or never if that is zero.
    pub fn new(span: Duration) -> Vigil {
        Vigil {
            span,
            rests: 0,
            penalty: 1,
        }
    }

    /// Waits up to `timeout`. `look` waits as long as it is told, and says whether there is input.
    pub fn wait(
        &mut self,
        timeout: Duration,
        mut look: impl FnMut(Duration) -> io::Result<bool>,
    ) -> io::Result<()> {
        if timeout <= self.span || self.span.is_zero() || self.rests > 0 {
            self.rests = self.rests.saturating_sub(1);
            return look(timeout).map(drop);
        }
        if look(Duration::ZERO)? {
            return Ok(());
        }
        let began = Instant::now();
        loop {
            // Whoever is to send the input may be waiting for this very core.
            std::thread::yield_now();
            let waited = began.elapsed();
            if waited > self.span {
                self.rests = self.penalty;
                self.penalty = RESTS_MAX.min(2 * self.penalty);
                return look(timeout.saturating_sub(waited)).map(drop);
            }
            if look(Duration::ZERO)? {
                self.penalty = self.penalty.div_ceil(2);
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a wait for input that never comes polls first. It must end in a sleep.
    fn polls(vigil: &mut Vigil) -> bool {
        let mut looks = Vec::new();
        let look = |timeout| {
            looks.push(timeout);
            Ok(false)
        };
        vigil.wait(Duration::MAX, look).unwrap();
        assert!(!looks.pop().unwrap().is_zero());
        !looks.is_empty()
    }

    #[test]
    fn an_idle_replica_polls_ever_more_seldom() {
        let mut vigil = Vigil::new(Duration::from_nanos(1));
        let polling: Vec<_> = (0..800).filter(|_| polls(&mut vigil)).collect();
        assert_eq!(polling, [0, 2, 5, 10, 19, 36, 69, 134, 263, 520, 777]);
    }

    #[test]
    fn a_span_of_zero_never_polls() {
        let mut vigil = Vigil::new(Duration::ZERO);
        assert!(!(0..10).any(|_| polls(&mut vigil)));
    }

    #[test]
    fn input_that_comes_in_time_is_met_without_a_sleep() {
        let mut vigil = Vigil::new(Duration::from_secs(3600));
        let mut looks = 0;
        let look = |timeout: Duration| {
            assert!(timeout.is_zero());
            looks += 1;
            Ok(looks == 3)
        };
        vigil.wait(Duration::MAX, look).unwrap();
        assert_eq!((looks, vigil.rests), (3, 0));
    }
}
