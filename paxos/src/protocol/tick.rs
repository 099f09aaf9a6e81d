//! The protocol's own sense of time.
//!
//! Every timeout is a count of heartbeat timers that fired here. A timer that fires late still
//! counts once, so a replica that was paused does not blame its peers for the silence.

use std::ops::Add;
use std::time::Duration;

use crate::settings::Settings;

/// How many heartbeat timers have fired in this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tick(pub u64);

impl Tick {
    pub fn since(self, earlier: Tick) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<u64> for Tick {
    type Output = Tick;

    fn add(self, ticks: u64) -> Tick {
        Tick(self.0.saturating_add(ticks))
    }
}

/// The timeouts of [`Settings`], in ticks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub period: Duration,
    pub election_ticks: u64,
    pub gossip_ticks: u64,
    pub disk_ticks: u64,
    pub laggard_ticks: u64,
}

impl Timing {
    pub fn new(settings: &Settings) -> Timing {
        let period = settings.heartbeat.max(Duration::from_micros(100));
        let ticks = |span: Duration| {
            let ticks = span.as_nanos().div_ceil(period.as_nanos());
            ticks.clamp(4, u128::from(u32::MAX)) as u64
        };
        let election_ticks = ticks(settings.election_timeout);
        Timing {
            period,
            election_ticks,
            gossip_ticks: election_ticks / 3,
            disk_ticks: ticks(settings.disk_timeout),
            laggard_ticks: ticks(settings.laggard_timeout),
        }
    }

    /// Whether something that happened at `then` is still within the election timeout.
    pub fn is_recent(&self, then: Option<Tick>, now: Tick) -> bool {
        then.is_some_and(|then| now.since(then) < self.election_ticks)
    }
}
