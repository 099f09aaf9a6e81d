//! Key expiry. A timer deletes each expired key, and until then commands treat the key as absent.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use htr::{Conflict, Never, Read, Timers, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};
use siphasher::sip128::SipHasher13;

use super::command::{Deadline, Lifetime, Requirements, TimeForm};
use super::keyspace::Keyspace;
use super::replies::{Fault, Replies};

pub(super) const TIMERS_NAME: &str = "expire";

/// Milliseconds since 1970.
type UnixMillis = i64;

/// A timer can wait for about 580,000 years. A later deadline counts as this one.
const DEADLINE_MAX: UnixMillis = (u64::MAX / 1000) as UnixMillis - 1;

/// The timers go by a hash of the key, since a key may be longer than a timer's can.
pub(super) type Expiries = Timers<u128, Expire>;

fn timer_key(key: &[u8]) -> u128 {
    SipHasher13::new().hash(key).as_u128()
}

pub fn unix_millis(time: SystemTime) -> UnixMillis {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.map_or(0, |it| it.as_millis() as UnixMillis)
}

/// A run that knows what time it is.
pub trait Timed: Read {
    fn millis(&self) -> UnixMillis;
}

impl Timed for Tx<'_> {
    fn millis(&self) -> UnixMillis {
        unix_millis(self.now())
    }
}

/// A snapshot, read at a given time.
pub(super) struct ViewAt<'r, 'a>(pub(super) &'r View<'a>, pub(super) SystemTime);

impl<'a> Read for ViewAt<'_, 'a> {
    type Source = View<'a>;

    fn source(&self) -> &View<'a> {
        self.0
    }
}

impl Timed for ViewAt<'_, '_> {
    fn millis(&self) -> UnixMillis {
        unix_millis(self.1)
    }
}

/// The transaction of a key's timer.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Expire(Bytes);

impl Update<Keyspace> for Expire {
    const NAME: &str = TIMERS_NAME;
    type Output = bool;
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<bool> {
        Ok(keyspace.delete(tx, &self.0)?)
    }
}

impl Deadline {
    fn resolve(self, run: &impl Timed) -> UnixMillis {
        match self {
            Deadline::In(millis) => run.millis().saturating_add(millis),
            Deadline::At(millis) => millis,
        }
    }
}

impl Keyspace {
    /// The last millisecond in which `key` exists.
    pub(super) fn deadline(
        &self,
        run: &impl Read,
        key: &[u8],
    ) -> Result<Option<UnixMillis>, Conflict> {
        let Some(additions) = &self.additions else {
            return Ok(None);
        };
        let due = run.check(additions.expiries.due(run, &timer_key(key)))?;
        Ok(due.map(|it| unix_millis(it) - 1))
    }

    pub(super) fn has_expired(&self, run: &impl Timed, key: &[u8]) -> Result<bool, Conflict> {
        Ok(self.deadline(run, key)?.is_some_and(|it| it < run.millis()))
    }

    /// Call it before a key that was found absent is created, which must not inherit the timer.
    pub(super) fn delete_if_expired(&self, tx: &mut Tx<'_>, key: &Bytes) -> Result<(), Conflict> {
        if self.has_expired(tx, key)? {
            self.delete(tx, key)?;
        }
        Ok(())
    }

    /// False if `key` had no deadline. The caller touches the key.
    pub(super) fn clear_deadline(&self, tx: &mut Tx<'_>, key: &[u8]) -> Result<bool, Conflict> {
        (self.additions.as_ref()).map_or(Ok(false), |it| it.expiries.cancel(tx, &timer_key(key)))
    }

    /// The caller touches the key.
    pub(super) fn set_deadline(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        deadline: UnixMillis,
    ) -> Result<(), Conflict> {
        let millis = deadline.clamp(0, DEADLINE_MAX) as u64 + 1;
        let due = SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        (self.additions().expiries).schedule(tx, timer_key(key), due, Expire(key.clone()))
    }

    /// Gives `lifetime` to a key that exists. False if that changes nothing.
    pub(super) fn apply_lifetime(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        lifetime: Lifetime,
    ) -> Result<bool, Conflict> {
        let is_changed = match lifetime {
            Lifetime::Keep => false,
            Lifetime::Endless => self.clear_deadline(tx, key)?,
            Lifetime::Until(deadline) => match deadline.resolve(tx) {
                deadline if deadline <= tx.millis() => return self.delete(tx, key),
                deadline => self.set_deadline(tx, key, deadline).map(|()| true)?,
            },
        };
        if is_changed {
            self.touch(tx, key)?;
        }
        Ok(is_changed)
    }

    /// The `EXPIRE` family and `PERSIST`.
    pub(super) fn expire(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        lifetime: Lifetime,
        wanted: Requirements,
    ) -> Result<bool, Conflict> {
        let old = self.deadline(tx, key)?;
        let new = match lifetime {
            Lifetime::Until(deadline) => deadline.resolve(tx).min(DEADLINE_MAX),
            Lifetime::Keep | Lifetime::Endless => UnixMillis::MAX,
        };
        let old_end = old.unwrap_or(UnixMillis::MAX);
        let is_allowed = wanted.has_deadline.is_none_or(|it| it == old.is_some())
            && (wanted.is_later).is_none_or(|it| new != old_end && it == (new > old_end));
        Ok(is_allowed && self.exists(tx, key)? && self.apply_lifetime(tx, key, lifetime)?)
    }

    /// `GETEX`. Redis finds a fault in the lifetime only once it has found the string.
    pub(super) fn get_and_expire(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        lifetime: &Result<Lifetime, Bytes>,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        match (self.string(tx, key)?, lifetime) {
            (None, _) => out.bulk(None)?,
            (Some(_), Err(reply)) => out.raw(reply),
            (Some(value), Ok(lifetime)) => {
                out.bulk(Some(&value))?;
                self.apply_lifetime(tx, key, *lifetime)?;
            }
        }
        Ok(())
    }

    /// The `TTL` family.
    pub(super) fn time_to_live(
        &self,
        run: &impl Timed,
        key: &Bytes,
        form: TimeForm,
    ) -> Result<i64, Conflict> {
        const NO_KEY: i64 = -2;
        const NO_DEADLINE: i64 = -1;

        if !self.exists(run, key)? {
            return Ok(NO_KEY);
        }
        Ok(self.deadline(run, key)?.map_or(NO_DEADLINE, |deadline| {
            let millis = deadline - if form.is_absolute { 0 } else { run.millis() };
            let unit = form.unit_millis();
            (millis + unit / 2) / unit
        }))
    }
}
