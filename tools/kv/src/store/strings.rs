//! The commands on strings.

use bytes::Bytes;
use htr::{Conflict, Tx};

use super::command::{Condition, Lifetime};
use super::expiry::Timed;
use super::keyspace::{Keyspace, WRONG_TYPE};
use super::replies::{Fault, Replies};
use crate::limits::STRING_BYTES_MAX;
use crate::resp::{self, reply};

const TOO_LONG: Fault =
    Fault::Refused("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

/// A key, its value and its lifetime.
type Entry<'a> = (&'a Bytes, &'a Bytes, Lifetime);

impl Keyspace {
    pub(super) fn string(&self, run: &impl Timed, key: &Bytes) -> Result<Option<Bytes>, Fault> {
        match self.live(run, &self.strings, key)? {
            None if self.live(run, &self.lists, key)?.is_some() => Err(WRONG_TYPE),
            found => Ok(found),
        }
    }

    /// Keeps the key's deadline. It must not be a list, unless that has expired.
    fn put(&self, tx: &mut Tx<'_>, key: &Bytes, value: Bytes) -> Result<(), Conflict> {
        self.delete_if_expired(tx, key)?;
        self.strings.insert(tx, key.clone(), value);
        self.touch(tx, key)
    }

    fn set(&self, tx: &mut Tx<'_>, (key, value, lifetime): Entry<'_>) -> Result<(), Conflict> {
        self.drop_list(tx, key)?;
        self.put(tx, key, value.clone())?;
        self.apply_lifetime(tx, key, lifetime).map(drop)
    }

    pub(super) fn set_all(&self, tx: &mut Tx<'_>, all: &[(Bytes, Bytes)]) -> Result<(), Conflict> {
        (all.iter()).try_for_each(|(key, value)| self.set(tx, (key, value, Lifetime::Endless)))
    }

    pub(super) fn set_if(
        &self,
        tx: &mut Tx<'_>,
        entry @ (key, ..): Entry<'_>,
        condition: Condition,
        get: bool,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let allowed = condition == Condition::Always
            || self.exists(tx, key)? == (condition == Condition::IfPresent);
        match (get, allowed) {
            (true, _) => out.bulk(self.string(tx, key)?.as_deref())?,
            (false, true) => out.raw(&reply::OK),
            (false, false) => out.raw(&reply::NIL),
        }
        if allowed {
            self.set(tx, entry)?;
        }
        Ok(())
    }

    pub(super) fn increment(&self, tx: &mut Tx<'_>, key: &Bytes, by: i64) -> Result<i64, Fault> {
        let old = self.string(tx, key)?;
        let old = old.map_or(Some(0), |it| resp::integer(&it));
        let old = old.ok_or(Fault::Refused(reply::NOT_AN_INTEGER))?;
        let overflow = Fault::Refused("ERR increment or decrement would overflow");
        let new = old.checked_add(by).ok_or(overflow)?;
        self.put(tx, key, new.to_string().into())?;
        Ok(new)
    }

    pub(super) fn get_range(
        &self,
        run: &impl Timed,
        key: &Bytes,
        first: i64,
        last: i64,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let value = self.string(run, key)?.unwrap_or_default();
        if last < first && first < 0 {
            return out.bulk(Some(b""));
        }
        // Unlike in a list, an index before the start stands for the first byte.
        let len = value.len() as i64;
        let absolute = |index: i64| (index + if index < 0 { len } else { 0 }).max(0);
        let end = absolute(last).saturating_add(1).min(len);
        let start = absolute(first).min(end);
        out.bulk(Some(&value[start as usize..end as usize]))
    }

    /// Writes `part` at `offset`, or else at the end.
    pub(super) fn set_range(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        offset: Option<u64>,
        part: &[u8],
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let old = self.string(tx, key)?.unwrap_or_default();
        if offset.is_some() && part.is_empty() {
            out.integer(old.len());
            return Ok(());
        }
        let start = offset.map_or(old.len(), |it| usize::try_from(it).unwrap_or(usize::MAX));
        let end = start.saturating_add(part.len());
        if end > STRING_BYTES_MAX {
            return Err(TOO_LONG);
        }
        let len = end.max(old.len());
        out.charge_bytes(len)?;
        let mut new = vec![0; len];
        new[..old.len()].copy_from_slice(&old);
        new[start..end].copy_from_slice(part);
        out.integer(len);
        Ok(self.put(tx, key, new.into())?)
    }
}
