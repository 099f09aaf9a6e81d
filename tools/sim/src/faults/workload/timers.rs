//! The workload's timers, and what it does with the clock.

use std::time::{Duration, SystemTime};

use htr::{Conflict, IrrevocableTx, Read, Schema, Timers, Tx, Write};
use serde::{Deserialize, Serialize};

use super::program::Program;
use super::work::{Ending, Key, Stamp};

/// Since 1970.
pub type Micros = u64;

/// A timer whose transaction calls `retry` is put off for this long, says `docs/time.md`.
pub const RETRY_DELAY: Micros = 100_000;

pub fn micros(time: SystemTime) -> Micros {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.expect("no clock is that wrong").as_micros() as Micros
}

/// When the timer is due that a run sets with this value: within half a second, or just before.
pub fn due_time(now: Micros, value: u64) -> Micros {
    now + value / 4 - 50_000
}

/// The transaction of a timer. It writes its value to the element of `words` that has its key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ring<const RULE: u32>(pub u8, pub u64);

/// One run of a [`Ring`].
#[derive(Clone, Copy, Debug)]
pub struct Firing {
    pub key: Key,
    pub value: u64,
    pub now: Micros,
    pub stamp: Stamp,
}

impl Firing {
    pub fn ending(&self) -> Ending {
        match self.stamp.0 % 10 {
            0 => Ending::Rollback,
            1 => Ending::Panic,
            2 | 3 => Ending::Retry,
            _ => Ending::Commit,
        }
    }
}

/// The handle of a run that has a time.
pub trait Timed: Write {
    fn now_micros(&self) -> Micros;
    fn cluster_micros(&mut self) -> Result<Micros, Conflict>;
}

macro_rules! timed {
    ($($handle:ident),*) => {$(
        impl Timed for $handle<'_> {
            fn now_micros(&self) -> Micros {
                micros(self.now())
            }

            fn cluster_micros(&mut self) -> Result<Micros, Conflict> {
                let time = self.cluster_time();
                self.check(time).map(micros)
            }
        }
    )*};
}
timed!(Tx, IrrevocableTx);

/// The one collection of timers, whose transaction has the program's rule.
#[derive(Clone, Copy)]
pub enum Bells {
    FirstRule(Timers<u8, Ring<1>>),
    NewRule(Timers<u8, Ring<2>>),
}

/// Evaluates `$body` with the timers, whichever rule they have.
macro_rules! with_timers {
    ($bells:expr, $timers:ident => $body:expr) => {
        match $bells {
            Bells::FirstRule($timers) => $body,
            Bells::NewRule($timers) => $body,
        }
    };
}
pub(super) use with_timers;

impl Bells {
    pub fn declare(schema: &mut Schema, program: Program) -> Self {
        match program >= Program::NewRule {
            false => Self::FirstRule(Timers::new(schema, "bells")),
            true => Self::NewRule(Timers::new(schema, "bells")),
        }
    }

    pub fn due(self, run: &impl Read, key: Key) -> Result<Micros, Conflict> {
        let due = run.check(with_timers!(self, it => it.due(run, &key.0)))?;
        Ok(due.map_or(0, micros))
    }

    pub fn count(self, run: &impl Read) -> Result<u64, Conflict> {
        Ok(run.check(with_timers!(self, it => it.len(run)))? as u64)
    }

    pub fn schedule(self, run: &mut impl Timed, key: Key, value: u64) -> Result<(), Conflict> {
        let due = SystemTime::UNIX_EPOCH + Duration::from_micros(due_time(run.now_micros(), value));
        let done = with_timers!(self, it => it.schedule(run, key.0, due, Ring(key.0, value)));
        run.check(done)
    }

    pub fn cancel(self, run: &mut impl Write, key: Key) -> Result<bool, Conflict> {
        let found = with_timers!(self, it => it.cancel(run, &key.0));
        run.check(found)
    }
}
