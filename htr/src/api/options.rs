//! The options of a request: its timeouts, and how fresh its reads must be.

use std::time::Duration;

use htr_stm_core::Clock;
use serde::{Deserialize, Serialize};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Deadline and freshness of a request.
///
/// By default a request has 10 s, may wait in `retry` for any time on top of that, and reads
/// whatever snapshot its replica has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    timeout: Option<Duration>,
    suspension: Option<Duration>,
    pub(crate) after: Clock,
    pub(crate) linearizable: bool,
}

/// How [`Options`] travel. A new option needs a new kind of call.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Options")]
pub(crate) struct WireOptions {
    timeout: Option<Duration>,
    suspension: Option<Duration>,
    after: Clock,
    linearizable: bool,
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Options::default()
    }

    /// Fails the request after this long, time in `retry` included.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Gives waiting in `retry` an allowance of its own, counted from the first `retry`. The
    /// timeout then starts anew at each wake-up. `Duration::MAX` waits for ever.
    #[must_use]
    pub fn suspend_for(mut self, allowance: Duration) -> Self {
        self.suspension = Some(allowance);
        self
    }

    /// Holds the request until its replica has reached `clock`, such as one that another
    /// replica reported, so that it reads nothing older.
    #[must_use]
    pub fn after(mut self, clock: Clock) -> Self {
        self.after = self.after.max(clock);
        self
    }

    /// Makes the request see every commit that was acknowledged anywhere before it began, even
    /// if it writes nothing. An update that commits has this guarantee anyway.
    #[must_use]
    pub fn linearizable(mut self) -> Self {
        self.linearizable = true;
        self
    }

    /// How long the request may be active.
    pub(crate) fn time_limit(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    /// How long it may be suspended, or `None` if that counts against its timeout.
    pub(crate) fn allowance(&self) -> Option<Duration> {
        match self.timeout {
            Some(_) => self.suspension,
            None => self.suspension.or(Some(Duration::MAX)),
        }
    }

    /// What is left of these options for a request that is sent `spent` after it began.
    pub(crate) fn remainder(mut self, spent: Duration) -> Self {
        match &mut self.suspension {
            Some(allowance) => *allowance = allowance.saturating_sub(spent),
            None => self.timeout = self.timeout.map(|timeout| timeout.saturating_sub(spent)),
        }
        self
    }
}
