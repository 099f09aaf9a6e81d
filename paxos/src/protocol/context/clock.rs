//! The protocol's own sense of time.
//!
//! Every timeout is a count of heartbeat timers that fired here. A timer that fires late still
//! counts once, so a replica that was paused does not blame its peers for the silence.

use std::ops::Add;
use std::time::Duration;

use crate::settings::Settings;
use crate::types::Time;

/// How many heartbeat timers have fired in this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u64);

impl Add<u64> for Tick {
    type Output = Tick;

    fn add(self, ticks: u64) -> Tick {
        Tick(self.0.saturating_add(ticks))
    }
}

/// The timeouts of [`Settings`], in ticks.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub period: Duration,
    pub election_ticks: u64,
    /// A wait this long is acted on before the election timeout would end it.
    pub stall_ticks: u64,
    pub gossip_ticks: u64,
    pub disk_ticks: u64,
    pub laggard_ticks: u64,
}

impl Timing {
    fn new(settings: &Settings) -> Timing {
        let period = settings.heartbeat.max(Duration::from_micros(100));
        let ticks = |span: Duration| {
            let ticks = span.as_nanos().div_ceil(period.as_nanos());
            ticks.clamp(4, u128::from(u32::MAX)) as u64
        };
        let election_ticks = ticks(settings.election_timeout);
        Timing {
            period,
            election_ticks,
            stall_ticks: 2 * election_ticks / 3,
            gossip_ticks: election_ticks / 3,
            disk_ticks: ticks(settings.disk_timeout),
            laggard_ticks: ticks(settings.laggard_timeout),
        }
    }

    pub fn span(&self, ticks: u64) -> Duration {
        self.period
            .saturating_mul(u32::try_from(ticks).unwrap_or(u32::MAX))
    }
}

/// The time of the driver's latest call, and when the protocol wants the next.
#[derive(Debug)]
pub struct Clock {
    timing: Timing,
    now: Time,
    tick: Tick,
    next_tick: Time,
    /// A moving average of how late the timer fires.
    lateness: Duration,
    /// Something has happened since the last flush that the next one acts on.
    flush_due: bool,
}

impl Clock {
    pub fn new(now: Time, settings: &Settings) -> Clock {
        let timing = Timing::new(settings);
        Clock {
            timing,
            now,
            tick: Tick(0),
            next_tick: now + timing.period,
            lateness: Duration::ZERO,
            flush_due: true,
        }
    }

    pub fn timing(&self) -> &Timing {
        &self.timing
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn tick(&self) -> Tick {
        self.tick
    }

    pub fn next_tick(&self) -> Time {
        self.next_tick
    }

    pub fn lateness(&self) -> Duration {
        self.lateness
    }

    pub fn ticks_since(&self, earlier: Tick) -> u64 {
        self.tick.0.saturating_sub(earlier.0)
    }

    /// Whether something that happened at `then` is still within the election timeout.
    pub fn is_recent(&self, then: impl Into<Option<Tick>>) -> bool {
        then.into()
            .is_some_and(|then| self.ticks_since(then) < self.timing.election_ticks)
    }

    pub fn set(&mut self, now: Time) {
        self.now = now;
    }

    /// Counts a tick if one is due, and returns whether it was.
    pub fn advance(&mut self) -> bool {
        let is_due = self.now >= self.next_tick;
        if is_due {
            // One long pause says little about the next moment.
            let late = (self.now - self.next_tick).min(self.timing.span(4));
            self.lateness = (self.lateness * 15 + late) / 16;
            self.next_tick = self.now + self.timing.period;
            self.tick = self.tick + 1;
        }
        is_due
    }

    /// Asks the driver for another turn at once.
    pub fn request_flush(&mut self) {
        self.flush_due = true;
    }

    pub fn is_flush_due(&self) -> bool {
        self.flush_due
    }

    pub fn begin_flush(&mut self) {
        self.flush_due = false;
    }
}
