//! The request that fires a timer.
//!
//! It has no arguments. It removes the earliest timer, if that is due by the request's timestamp,
//! and runs the timer's transaction in the same commit. So timers run exactly once and in order,
//! however many replicas send such requests.

use std::time::Duration;

use htr_stm_core::{Conflict, Exclusive, Value, View, Write};

use crate::api::timers::{Timers, UnixMicros};
use crate::api::transaction::Update;
use crate::api::tx::{Tx, TxResult};

/// A timer whose transaction calls `retry` is put off for this long.
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// What becomes of a timer whose transaction did not commit.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Leftover {
    Drop,
    Postpone,
}

/// A [`Timers`] with its types erased.
pub(crate) trait TimerQueue: Send + Sync {
    /// The times of the waiting timers, from the earliest on.
    fn times<'v>(&self, view: &'v View<'_>) -> Box<dyn Iterator<Item = UnixMicros> + 'v>;

    /// Deals with the timer that a request of the time `now` has failed to fire.
    fn settle(&self, run: &mut Exclusive<'_>, now: UnixMicros, leftover: Leftover);
}

impl<K: Value + Ord + Clone, T: Value + Clone> Timers<K, T> {
    pub(super) fn fire<S>(&self, state: &S, tx: &mut Tx<'_>) -> TxResult<(), T::Error>
    where
        T: Update<S>,
    {
        if let Some((_, transaction)) = self.pop_due(tx, tx.unix_micros())? {
            // From here on, no transaction sees a time before the timer's.
            tx.cluster_time()?;
            super::end::discard(transaction.run(state, tx)?);
        }
        Ok(())
    }

    fn pop_due(&self, run: &mut impl Write, now: UnixMicros) -> Result<Option<(K, T)>, Conflict> {
        let first = run.check(self.by_due.first(run))?;
        let Some(((_, key), transaction)) = first.filter(|((due, _), _)| *due <= now) else {
            return Ok(None);
        };
        let transaction = T::clone(&transaction);
        self.take(run, &key)?;
        Ok(Some((key, transaction)))
    }
}

impl<K: Value + Ord + Clone, T: Value + Clone> TimerQueue for Timers<K, T> {
    fn times<'v>(&self, view: &'v View<'_>) -> Box<dyn Iterator<Item = UnixMicros> + 'v> {
        Box::new(self.by_due.iter(view).map(|((due, _), _)| due))
    }

    fn settle(&self, run: &mut Exclusive<'_>, now: UnixMicros, leftover: Leftover) {
        let later = now.saturating_add(RETRY_DELAY.as_micros() as u64);
        let settled = self.pop_due(run, now).and_then(|timer| match timer {
            Some((key, it)) if leftover == Leftover::Postpone => self.put(run, key, later, it),
            _ => Ok(()),
        });
        settled.expect("an exclusive run has no conflicts");
    }
}
