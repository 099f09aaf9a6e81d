//! The commands on lists. Each makes all its checks before its first write.

use std::ops::Range;

use bytes::Bytes;
use htr::Tx;

use super::command::{End, Search, Target};
use super::expiry::Timed;
use super::keyspace::{Keyspace, NO_SUCH_KEY};
use super::lists::List;
use super::replies::{Fault, Replies};
use crate::resp::reply;

/// The indexes from `first` through `last`. A negative one counts from the right.
fn range(list: &List, first: i64, last: i64) -> Range<u64> {
    let len = i128::from(list.span.len);
    let absolute = |index: i64| i128::from(index) + if index < 0 { len } else { 0 };
    let start = absolute(first).clamp(0, len);
    start as u64..(absolute(last) + 1).clamp(start, len) as u64
}

/// `None` if the list has no such index.
fn absolute(list: &List, index: Option<i64>) -> Result<Option<u64>, Fault> {
    let index = index.ok_or(Fault::Refused(reply::NOT_AN_INTEGER))?;
    Ok(range(list, index, index).next())
}

/// Where a search begins whose count or rank is `signed`.
fn origin(signed: i64) -> End {
    if signed < 0 { End::Right } else { End::Left }
}

fn zero_is_all(limit: u64) -> u64 {
    if limit == 0 { u64::MAX } else { limit }
}

impl Keyspace {
    pub(super) fn lrange(
        &self,
        run: &impl Timed,
        key: &Bytes,
        first: i64,
        last: i64,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let Some(list) = self.list(run, key)? else {
            out.array(0);
            return Ok(());
        };
        let mut range = range(&list, first, last);
        out.array(range.end - range.start);
        range.try_for_each(|index| out.bulk(Some(&self.element(run, &list, End::Left, index)?)))
    }

    pub(super) fn lindex(
        &self,
        run: &impl Timed,
        key: &Bytes,
        index: Option<i64>,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        if let Some(list) = self.list(run, key)?
            && let Some(index) = absolute(&list, index)?
        {
            return out.bulk(Some(&self.element(run, &list, End::Left, index)?));
        }
        out.bulk(None)
    }

    /// The indexes from `end` of the first `count` elements that equal `value`.
    fn find(
        &self,
        run: &impl Timed,
        (list, end, len_max): (&List, End, u64),
        value: &Bytes,
        count: u64,
        out: &mut Replies,
    ) -> Result<Vec<u64>, Fault> {
        let mut found = Vec::new();
        for index in 0..list.span.len.min(len_max) {
            if found.len() as u64 == count {
                break;
            }
            out.charge_items(1)?;
            if self.element(run, list, end, index)? == value {
                found.push(index);
            }
        }
        Ok(found)
    }

    pub(super) fn lpos(
        &self,
        run: &impl Timed,
        key: &Bytes,
        search: &Search,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let mut found = Vec::new();
        let skipped = search.rank.unsigned_abs().saturating_sub(1);
        if let Some(list) = self.list(run, key)? {
            let end = origin(search.rank);
            let count = search.count.map_or(1, zero_is_all).saturating_add(skipped);
            let stretch = (&list, end, zero_is_all(search.len_max));
            found = self.find(run, stretch, &search.value, count, out)?;
            found.drain(..skipped.min(found.len() as u64) as usize);
            if end == End::Right {
                (found.iter_mut()).for_each(|it| *it = list.span.len - 1 - *it);
            }
        }
        match search.count {
            Some(_) => out.array(found.len() as u64),
            None if found.is_empty() => out.raw(&reply::NIL),
            None => {}
        }
        found.into_iter().for_each(|index| out.integer(index));
        Ok(())
    }

    pub(super) fn pop(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        end: End,
        count: Option<u64>,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let Some(mut list) = self.list(tx, key)? else {
            out.raw(&count.map_or(reply::NIL, |_| reply::NIL_ARRAY));
            return Ok(());
        };
        let len = count.unwrap_or(1).min(list.span.len);
        if count.is_some() {
            out.array(len);
        }
        for index in 0..len {
            out.bulk(Some(&self.element(tx, &list, end, index)?))?;
        }
        if len > 0 {
            self.shrink(tx, &mut list, end, len)?;
            self.save(tx, key, list)?;
        }
        Ok(())
    }

    pub(super) fn take(
        &self,
        tx: &mut Tx<'_>,
        keys: &[Bytes],
        end: End,
        target: &Target,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        for key in keys {
            let Some(list) = self.list(tx, key)? else {
                continue;
            };
            let count = match target {
                Target::One => None,
                Target::Many(count) => Some(*count),
                Target::List(to, to_end) => {
                    self.list(tx, to)?;
                    let element = self.element(tx, &list, end, 0)?;
                    self.pop(tx, key, end, None, out)?;
                    return self.push(tx, to, *to_end, &[element]).map(drop);
                }
            };
            out.array(2);
            out.bulk(Some(key))?;
            return self.pop(tx, key, end, count, out);
        }
        out.raw(&match target {
            Target::List(..) => reply::NIL,
            Target::One | Target::Many(_) => reply::NIL_ARRAY,
        });
        Ok(())
    }

    pub(super) fn lset(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        index: Option<i64>,
        value: &Bytes,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let list = self.list(tx, key)?.ok_or(NO_SUCH_KEY)?;
        let index = absolute(&list, index)?.ok_or(Fault::Refused("ERR index out of range"))?;
        (self.elements).insert(tx, list.place(End::Left, index), value.clone());
        out.raw(&reply::OK);
        Ok(self.touch(tx, key)?)
    }

    pub(super) fn ltrim(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        first: i64,
        last: i64,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        if let Some(mut list) = self.list(tx, key)? {
            let kept = range(&list, first, last);
            if kept.is_empty() {
                self.delete(tx, key)?;
            } else {
                let (left, right) = (kept.start, list.span.len - kept.end);
                out.charge_items(left + right)?;
                self.shrink(tx, &mut list, End::Left, left)?;
                self.shrink(tx, &mut list, End::Right, right)?;
                self.save(tx, key, list)?;
            }
        }
        out.raw(&reply::OK);
        Ok(())
    }

    pub(super) fn lrem(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        count: i64,
        value: &Bytes,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let mut found = Vec::new();
        if let Some(list) = self.list(tx, key)? {
            let (end, count) = (origin(count), zero_is_all(count.unsigned_abs()));
            found = self.find(tx, (&list, end, u64::MAX), value, count, out)?;
            if let Some(last) = found.last() {
                let edit = |elements: &mut Vec<Bytes>| elements.retain(|it| it != value);
                self.splice(tx, (key, list), (end, last + 1), edit, out)?;
            }
        }
        out.integer(found.len());
        Ok(())
    }

    pub(super) fn linsert(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        (pivot, after): (&Bytes, bool),
        value: &Bytes,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let Some(list) = self.list(tx, key)? else {
            out.integer(0);
            return Ok(());
        };
        let [index] = self.find(tx, (&list, End::Left, u64::MAX), pivot, 1, out)?[..] else {
            out.integer(-1);
            return Ok(());
        };
        let edit = |elements: &mut Vec<Bytes>| elements.push(value.clone());
        let stretch = (End::Left, index + u64::from(after));
        self.splice(tx, (key, list), stretch, edit, out)?;
        out.integer(list.span.len + 1);
        Ok(())
    }

    /// Takes `count` elements off `end`, outermost first, and puts back what `edit` makes of them.
    /// The rest of the list stays in place.
    fn splice(
        &self,
        tx: &mut Tx<'_>,
        (key, mut list): (&Bytes, List),
        (end, count): (End, u64),
        edit: impl FnOnce(&mut Vec<Bytes>),
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let elements = (0..count).map(|index| self.element(tx, &list, end, index));
        let mut elements = elements.collect::<Result<Vec<_>, _>>()?;
        edit(&mut elements);
        out.charge_bytes(elements.iter().map(Bytes::len).sum())?;
        self.shrink(tx, &mut list, end, count)?;
        self.grow(tx, &mut list, end, elements.iter().rev());
        Ok(self.save(tx, key, list)?)
    }
}
