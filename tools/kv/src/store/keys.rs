//! The commands on keys of either type, and on all keys.

use bytes::Bytes;
use htr::{Conflict, Read, Tx};

use super::command::Scan;
use super::expiry::Timed;
use super::keyspace::{Keyspace, NO_SUCH_KEY};
use super::marks::KeyHash;
use super::pattern::Pattern;
use super::replies::{Fault, Replies};
use crate::limits::{ITEM_WORK_BYTES, SCAN_CALLS_MAX, WORK_BYTES_MAX};
use crate::resp::reply;

const STRING: &str = "string";
const LIST: &str = "list";

/// A cursor is this many top bits of a key's hash. Some clients hold it in a float.
const CURSOR_BITS: u32 = 32;
const CURSOR_END: u64 = 1 << CURSOR_BITS;

impl Keyspace {
    pub(super) fn exists(&self, run: &impl Timed, key: &Bytes) -> Result<bool, Conflict> {
        Ok(self.live(run, &self.strings, key)?.is_some()
            || self.live(run, &self.lists, key)?.is_some())
    }

    pub(super) fn count_existing<'k>(
        &self,
        run: &impl Timed,
        keys: impl IntoIterator<Item = &'k Bytes>,
    ) -> Result<u64, Conflict> {
        let each = keys.into_iter().map(|key| self.exists(run, key));
        each.map(|exists| exists.map(u64::from)).sum()
    }

    pub(super) fn type_name(&self, run: &impl Timed, key: &Bytes) -> Result<&str, Conflict> {
        Ok(match self.live(run, &self.strings, key)? {
            Some(_) => STRING,
            None => self.live(run, &self.lists, key)?.map_or("none", |_| LIST),
        })
    }

    pub(super) fn len(&self, run: &impl Read) -> Result<u64, Conflict> {
        Ok((run.check(self.strings.len(run))? + run.check(self.lists.len(run))?) as u64)
    }

    /// False if there was no such key.
    pub(super) fn delete(&self, tx: &mut Tx<'_>, key: &Bytes) -> Result<bool, Conflict> {
        let existed = self.strings.remove(tx, key)? || self.drop_list(tx, key)?;
        if !existed {
            return Ok(false);
        }
        let had_expired = self.has_expired(tx, key)?;
        self.clear_deadline(tx, key)?;
        self.touch(tx, key)?;
        Ok(!had_expired)
    }

    pub(super) fn rename(
        &self,
        tx: &mut Tx<'_>,
        from: &Bytes,
        to: &Bytes,
        replace: bool,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        if !self.exists(tx, from)? {
            return Err(NO_SUCH_KEY);
        }
        let moves = from != to && (replace || !self.exists(tx, to)?);
        if moves {
            let string = self.strings.get(tx, from)?;
            out.charge_bytes(string.as_ref().map_or(0, Bytes::len))?;
            self.delete(tx, to)?;
            if let Some(value) = string {
                self.strings.remove(tx, from)?;
                self.strings.insert(tx, to.clone(), value);
            } else if let Some(id) = self.lists.get(tx, from)? {
                self.lists.remove(tx, from)?;
                self.lists.insert(tx, to.clone(), id);
            }
            if let Some(deadline) = self.deadline(tx, from)? {
                self.clear_deadline(tx, from)?;
                self.set_deadline(tx, to, deadline)?;
            }
            self.touch(tx, from)?;
            self.touch(tx, to)?;
        }
        match replace {
            true => out.raw(&reply::OK),
            false => out.integer(u8::from(moves)),
        }
        Ok(())
    }

    pub(super) fn flush(&self, tx: &mut Tx<'_>, out: &mut Replies) -> Result<(), Fault> {
        out.charge_items(self.len(tx)?)?;
        for key in self.select(tx, |_, _| true)? {
            // The elements are freed in the background, since they may be many more than the keys.
            if let Some(id) = self.lists.get(tx, &key)? {
                self.lists.remove(tx, &key)?;
                self.garbage.push(tx, id);
            }
            self.strings.remove(tx, &key)?;
            self.clear_deadline(tx, &key)?;
            self.touch(tx, &key)?;
        }
        out.raw(&reply::OK);
        Ok(())
    }

    pub(super) fn keys(
        &self,
        run: &impl Timed,
        pattern: &[u8],
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let pattern = Pattern::new(pattern);
        self.put_keys(run, |key, _| pattern.matches(key), out)
    }

    /// Gives the keys whose hashes lie in a range that begins at the cursor. So a cursor means the
    /// same on every replica, whatever has been written since.
    pub(super) fn scan(
        &self,
        run: &impl Timed,
        scan: &Scan,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let len = self.len(run)?.max(1);
        let width = u128::from(CURSOR_END) * u128::from(scan.count.min(len)) / u128::from(len);
        let width = (width as u64).max(CURSOR_END / SCAN_CALLS_MAX);
        let page = scan.cursor..scan.cursor.saturating_add(width);
        let next = if page.end < CURSOR_END { page.end } else { 0 };
        out.array(2);
        out.bulk(Some(itoa::Buffer::new().format(next).as_bytes()))?;

        let pattern = scan.pattern.as_deref().map(Pattern::new);
        let is_wanted = |key: &[u8], type_name: &str| {
            page.contains(&KeyHash::of(key).top_bits(CURSOR_BITS))
                && (scan.type_name.as_ref())
                    .is_none_or(|it| it.eq_ignore_ascii_case(type_name.as_bytes()))
                && pattern.as_ref().is_none_or(|it| it.matches(key))
        };
        self.put_keys(run, is_wanted, out)
    }

    fn put_keys(
        &self,
        run: &impl Timed,
        is_wanted: impl Fn(&[u8], &str) -> bool,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        // One walk is allowed however many keys there are.
        let items_max = (WORK_BYTES_MAX / ITEM_WORK_BYTES) as u64;
        out.charge_items(self.len(run)?.min(items_max))?;
        let mut keys = Vec::new();
        for key in self.select(run, is_wanted)? {
            if !self.has_expired(run, &key)? {
                keys.push(key);
            }
        }
        out.array(keys.len() as u64);
        keys.iter().try_for_each(|key| out.bulk(Some(key)))
    }

    /// `is_wanted` is given each key and the name of its type.
    fn select(
        &self,
        run: &impl Read,
        is_wanted: impl Fn(&[u8], &str) -> bool,
    ) -> Result<Vec<Bytes>, Conflict> {
        let strings = run.check(self.strings.iter(run))?.map(|it| (it.0, STRING));
        let lists = run.check(self.lists.iter(run))?.map(|it| (it.0, LIST));
        let wanted = strings.chain(lists).filter(|it| is_wanted(&it.0, it.1));
        Ok(wanted.map(|it| Bytes::clone(&it.0)).collect())
    }
}
