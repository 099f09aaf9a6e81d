//! Decides when a client connects, probes its replica, and fails over to the next one.

use std::time::Duration;

use htr_tob::Time;

use crate::api::error::Cause;

/// While requests are outstanding, the replica must show this often that it reaches a majority.
pub(super) const PROBE_GAP: Duration = Duration::from_millis(500);

const UNCONFIRMED_MAX: Duration = Duration::from_secs(5);

/// Doubles with each fruitless fail-over, since the cluster may only be slow.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const DOUBLINGS_MAX: u32 = 5;

const BACKOFF_STEP: Duration = Duration::from_millis(10);
const BACKOFF_MAX: Duration = Duration::from_millis(200);

pub(super) enum Step {
    Connect,
    Probe,
    GiveUp,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Down,
    Connecting,
    Up,
    Probing,
}

#[derive(Default)]
pub(super) struct Link {
    state: State,
    due: Time,
    confirmed_at: Time,
    /// Since the last confirmation.
    failures: u32,
    stalls: u32,
    last_reason: String,
}

impl Link {
    pub(super) fn is_up(&self) -> bool {
        matches!(self.state, State::Up | State::Probing)
    }

    /// When [`step`](Self::step) next has something to do.
    pub(super) fn due(&self) -> Time {
        self.due
    }

    /// When a replica last showed that it reaches a majority.
    pub(super) fn confirmed_at(&self) -> Time {
        self.confirmed_at
    }

    /// Why a request has run out of time.
    pub(super) fn trouble(&self) -> Cause {
        if self.is_up() || self.last_reason.is_empty() {
            Cause::TimedOut
        } else {
            Cause::Unreachable(self.last_reason.clone())
        }
    }

    /// A client that has been idle need not probe before it has waited for anything. Now and then
    /// it does all the same, or one with few queries would never leave a replica that lags.
    pub(super) fn become_busy(&mut self, now: Time) {
        if self.state == State::Up
            && self.due + PROBE_GAP < now
            && now - self.confirmed_at < UNCONFIRMED_MAX
        {
            self.due = now + PROBE_GAP;
        }
    }

    pub(super) fn connected(&mut self, now: Time) {
        // After a failure, find out at once whether this replica is any better.
        let gap = if self.failures == 0 {
            PROBE_GAP
        } else {
            Duration::ZERO
        };
        (self.state, self.due) = (State::Up, now + gap);
    }

    pub(super) fn probe_later(&mut self, now: Time) {
        (self.state, self.due) = (State::Up, now + PROBE_GAP);
    }

    pub(super) fn confirmed(&mut self, now: Time) {
        self.probe_later(now);
        (self.confirmed_at, self.failures, self.stalls) = (now, 0, 0);
    }

    pub(super) fn closed(&mut self, now: Time, reason: &str) {
        let backoff = BACKOFF_STEP.saturating_mul(self.failures).min(BACKOFF_MAX);
        (self.state, self.due) = (State::Down, now + backoff);
        self.failures = self.failures.saturating_add(1);
        reason.clone_into(&mut self.last_reason);
    }

    pub(super) fn step(&mut self, now: Time) -> Option<Step> {
        if now < self.due {
            return None;
        }
        match self.state {
            State::Connecting => None,
            State::Down => {
                (self.state, self.due) = (State::Connecting, Time::NEVER);
                Some(Step::Connect)
            }
            State::Up => {
                (self.state, self.due) = (State::Probing, now + PROBE_TIMEOUT * (1 << self.stalls));
                Some(Step::Probe)
            }
            State::Probing => {
                self.stalls = (self.stalls + 1).min(DOUBLINGS_MAX);
                Some(Step::GiveUp)
            }
        }
    }
}
