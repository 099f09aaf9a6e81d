//! The operating system's clocks, entropy and scheduler statistics.

use std::cell::Cell;
use std::time::{Instant, SystemTime};

use htr_tob::Time;

use crate::pipeline::environment::Environment;

pub(crate) struct System(Instant);

impl System {
    pub(crate) fn new() -> Self {
        System(Instant::now())
    }
}

impl Environment for System {
    #[inline]
    fn now(&self) -> Time {
        Time::ZERO + self.0.elapsed()
    }

    fn unix_micros(&self) -> u64 {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        u64::try_from(since.as_micros()).unwrap_or(u64::MAX)
    }

    fn entropy(&self) -> u64 {
        getrandom::u64().expect("the system has a source of randomness")
    }

    fn core_wait(&self) -> Option<f32> {
        core_wait()
    }
}

/// The scheduler's account of one thread.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct CoreTimes {
    running_ns: u64,
    waiting_ns: u64,
}

impl CoreTimes {
    /// A thread that has wanted a core for less than this says little of the cores.
    const SAMPLE_MIN_NS: u64 = 1_000_000;

    fn parse(schedstat: &str) -> Option<Self> {
        let mut figures = schedstat.split_whitespace().map(str::parse);
        Some(CoreTimes {
            running_ns: figures.next()?.ok()?,
            waiting_ns: figures.next()?.ok()?,
        })
    }

    fn waiting_share_since(self, earlier: CoreTimes) -> Option<f32> {
        let waiting_ns = self.waiting_ns.checked_sub(earlier.waiting_ns)?;
        let ready_ns = self.running_ns.checked_sub(earlier.running_ns)? + waiting_ns;
        (ready_ns >= Self::SAMPLE_MIN_NS).then(|| waiting_ns as f32 / ready_ns as f32)
    }
}

/// `Load::cores` for the calling thread, since its last figure. Windows are mostly closed by the
/// busiest threads, so those are the ones that count.
fn core_wait() -> Option<f32> {
    thread_local!(static LAST: Cell<CoreTimes> = Cell::default());
    if !cfg!(target_os = "linux") {
        return None;
    }
    let times = CoreTimes::parse(&std::fs::read_to_string("/proc/thread-self/schedstat").ok()?)?;
    let share = times.waiting_share_since(LAST.get())?;
    LAST.set(times);
    Some(share)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_for_a_core_is_a_share_of_the_time_that_a_thread_was_ready() {
        let times = |text| CoreTimes::parse(text).unwrap();
        let share = |text| times(text).waiting_share_since(times("5000000 100 7\n"));
        assert_eq!(share("6000000 3000100 9\n"), Some(0.75));
        assert_eq!(share("5000100 200 8\n"), None);
        assert_eq!(share("0 0 0\n"), None);
        assert_eq!(CoreTimes::parse("12"), None);
    }
}
