//! Timers: transactions that are scheduled to run at a later time.

use std::borrow::Borrow;
use std::fmt;
use std::time::{Duration, SystemTime};

use htr_stm_core::{Conflict, Map, OrderedMap, Read, ReadResult, Schema, Source, Value, Write};
use serde::Serialize;

/// Begins the name of the collection that finds a timer by its key.
pub(crate) const KEYS_PREFIX: &str = "htr.timers.";

/// Microseconds since 1970. It is a plain integer, which the store keeps in a word.
pub(crate) type UnixMicros = u64;

pub(crate) fn system_time(micros: UnixMicros) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(micros)
}

/// It rounds up, so that no timer is early.
fn unix_micros(time: SystemTime) -> UnixMicros {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    let micros = since.unwrap_or_default().as_nanos().div_ceil(1000);
    micros.try_into().unwrap_or(UnixMicros::MAX)
}

/// A collection of timers. Each has a key, a time, and an [`Update`](crate::Update) of type `T` that
/// the cluster runs once when that time has come.
///
/// ```
/// use std::time::Duration;
/// use htr::{Map, Never, Replica, Service, Timers, Tx, TxResult, Update};
///
/// struct Cache {
///     values: Map<String, u32>,
///     expiries: Timers<String, Expire>,
/// }
///
/// #[derive(Clone, serde::Serialize, serde::Deserialize)]
/// struct Expire(String);
///
/// impl Update<Cache> for Expire {
///     const NAME: &str = "expire";
///     type Output = bool;
///     type Error = Never;
///
///     fn run(&self, cache: &Cache, tx: &mut Tx) -> TxResult<bool> {
///         Ok(cache.values.remove(tx, &self.0)?)
///     }
/// }
///
/// let service = Service::new(|schema| Cache {
///     values: schema.map("values"),
///     expiries: Timers::new(schema, "expiries"),
/// });
/// let replica = Replica::local(service.timers(|cache| cache.expiries))?;
///
/// replica.execute_fn(|cache, tx| -> TxResult<()> {
///     cache.values.insert(tx, "a".into(), 1);
///     let due = tx.now() + Duration::from_millis(20);
///     Ok(cache.expiries.schedule(tx, "a".into(), due, Expire("a".into()))?)
/// })?;
/// replica.execute_fn(|cache, tx| -> TxResult<()> {
///     if cache.values.is_empty(tx)? { Ok(()) } else { tx.retry() }
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[doc(alias = "schedule", alias = "expiry", alias = "lease", alias = "ttl")]
pub struct Timers<K, T> {
    pub(crate) name: &'static str,
    pub(crate) by_due: OrderedMap<(UnixMicros, K), T>,
    by_key: Map<K, UnixMicros>,
}

impl<K: Value + Ord + Clone, T: Value> Timers<K, T> {
    /// Declares an empty collection of timers. Give it to
    /// [`Service::timers`](crate::Service::timers) too. No transaction may have the same name.
    pub fn new(schema: &mut Schema, name: &'static str) -> Self {
        Timers {
            name,
            by_due: schema.ordered_map(name),
            by_key: schema.map(&format!("{KEYS_PREFIX}{name}")),
        }
    }

    /// Has `transaction` run at `due`, in place of any timer that `key` has. A time in the past
    /// means as soon as possible. This conflicts only with changes to the timer of the same key.
    pub fn schedule<W: Write>(
        &self,
        run: &mut W,
        key: K,
        due: SystemTime,
        transaction: T,
    ) -> ReadResult<W, ()> {
        W::Source::finish_read(self.put(run, key, unix_micros(due), transaction))
    }

    /// Removes the timer of `key`. False if there is none, as when it has already run.
    pub fn cancel<W: Write, Q>(&self, run: &mut W, key: &Q) -> ReadResult<W, bool>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        W::Source::finish_read(self.take(run, key))
    }

    /// Reads the time of the timer of `key`, if that is still waiting.
    pub fn due<R: Read, Q>(&self, run: &R, key: &Q) -> ReadResult<R, Option<SystemTime>>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ?Sized + 'static,
    {
        let due = run.check(self.by_key.get(run, key));
        R::Source::finish_read(due.map(|it| it.map(system_time)))
    }

    /// Reads the number of waiting timers. This conflicts with any commit that changes it.
    pub fn len<R: Read>(&self, run: &R) -> ReadResult<R, usize> {
        self.by_key.len(run)
    }

    /// Reads whether no timer is waiting. It conflicts as [`Timers::len`] does.
    pub fn is_empty<R: Read>(&self, run: &R) -> ReadResult<R, bool> {
        self.by_key.is_empty(run)
    }

    pub(crate) fn put(
        &self,
        run: &mut impl Write,
        key: K,
        due: UnixMicros,
        transaction: T,
    ) -> Result<(), Conflict> {
        self.take(run, &key)?;
        self.by_key.insert(run, key.clone(), due);
        self.by_due.insert(run, (due, key), transaction);
        Ok(())
    }

    pub(crate) fn take<Q>(&self, run: &mut impl Write, key: &Q) -> Result<bool, Conflict>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ToOwned<Owned = K> + ?Sized + 'static,
    {
        let Some(due) = run.check(self.by_key.get(run, key))? else {
            return Ok(false);
        };
        let removed = self.by_key.remove(run, key);
        run.check(removed)?;
        let removed = self.by_due.remove(run, &(due, key.to_owned()));
        run.check(removed)
    }
}

impl<K, T> Clone for Timers<K, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, T> Copy for Timers<K, T> {}

impl<K, T> fmt::Debug for Timers<K, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Timers").field(&self.name).finish()
    }
}
