//! The wall clocks of a seed whose service keeps time. One of them may be wrong.

use std::time::Duration;

use fastrand::Rng;
use htr_paxos::Time;

use super::event::MachineId;
use super::plan::{Plan, ms};
use super::workload::Micros;
use crate::random::{RngExt, mix};

const HOUR: Micros = 3_600_000_000;

fn elapsed(now: Time) -> Micros {
    now.as_nanos() / 1000
}

#[derive(Clone, Copy)]
pub struct WallClocks {
    /// The true time at which the run begins.
    start: Micros,
    wrong: Option<WrongClock>,
    /// A replica goes by its monotonic clock between two surveys, so it may gain this much.
    skew_percent: u64,
}

/// In each period it is an hour behind, right, or an hour ahead.
#[derive(Clone, Copy)]
struct WrongClock {
    machine: MachineId,
    period: Duration,
    salt: u64,
    mended: Time,
}

impl WallClocks {
    pub fn draw(rng: &mut Rng, plan: &Plan) -> Self {
        let wrong = rng.percent(70).then(|| WrongClock {
            machine: rng.u8(..plan.replicas as u8).into(),
            period: rng.pick(&[ms(100), ms(1000), plan.fault_phase]),
            salt: rng.u64(..),
            mended: Time::ZERO + plan.fault_phase,
        });
        Self {
            start: 10 * HOUR,
            wrong,
            skew_percent: plan.clock_skew_percent,
        }
    }

    /// Right clocks, for a cluster that ran a minute earlier.
    pub fn earlier(self) -> Self {
        Self {
            start: self.start - HOUR / 60,
            wrong: None,
            ..self
        }
    }

    pub fn true_time(&self, now: Time) -> Micros {
        self.start + elapsed(now)
    }

    pub fn read(&self, machine: MachineId, now: Time) -> Micros {
        let wrong = (self.wrong).filter(|it| it.machine == machine && now < it.mended);
        let period = |it: &WrongClock| elapsed(now) / it.period.as_micros() as u64;
        let hours = wrong.map_or(1, |it| mix(it.salt, period(&it)) % 3);
        self.true_time(now) + hours * HOUR - HOUR
    }

    /// No run may be given a later time. Two clocks are rounded on the way.
    pub fn latest_allowed(&self, now: Time) -> Micros {
        self.true_time(now) + elapsed(now) * self.skew_percent / 100 + 2
    }
}
