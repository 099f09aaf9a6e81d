//! Strings and lists as transactional maps, and each command's effect on them.

use bytes::Bytes;
use htr::{Conflict, Map, Queue, Read, Schema, Tx, Value};
use serde::{Deserialize, Serialize};

use super::command::{Command, Condition, Lookup};
use super::replies::{Fault, Replies};
use crate::resp::{self, reply};

const WRONG_TYPE: Fault =
    Fault::Refused("WRONGTYPE Operation against a key holding the wrong kind of value");

/// The elements that one deletion, or one step of freeing the garbage, removes.
const FREED_AT_ONCE_MAX: u64 = 2048;

/// A key is in `strings` or in `lists`, never in both. They are apart so that a plain `SET` need
/// not read what it overwrites, and two of them never conflict.
pub struct Keyspace {
    strings: Map<Bytes, Bytes>,
    lists: Map<Bytes, ListId>,
    spans: Map<ListId, Span>,
    /// Each element is an object of its own, so a push or a pop touches no other.
    elements: Map<(ListId, u64), Bytes>,
    /// Long lists that have lost their keys. Freeing one at once would stall every replica.
    garbage: Queue<ListId>,
}

/// Stands for a list's key, which may be long, beside each of its elements.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct ListId(u64);

/// The positions that a list's elements have.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Span {
    head: u64,
    len: u64,
}

type List = (ListId, Span);

/// Reads an entry in a query or in an update.
fn get<K: Value + Eq, V: Value + Clone>(run: &impl Read, map: &Map<K, V>, key: &K) -> Found<V> {
    run.check(map.get(run, key))
}

type Found<V> = Result<Option<V>, Conflict>;

impl Keyspace {
    pub(super) fn declare(schema: &mut Schema) -> Keyspace {
        Keyspace {
            strings: schema.map("strings"),
            lists: schema.map("lists"),
            spans: schema.map("spans"),
            elements: schema.map("elements"),
            garbage: schema.queue("garbage"),
        }
    }

    pub(super) fn read(
        &self,
        run: &impl Read,
        lookup: &Lookup,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        match lookup {
            Lookup::Reply(reply) => out.raw(reply),
            Lookup::Get(key) => out.bulk(self.string(run, key)?.as_deref())?,
            Lookup::MGet(keys) => {
                out.array(keys.len() as u64);
                for key in keys {
                    out.bulk(get(run, &self.strings, key)?.as_deref())?;
                }
            }
            Lookup::LLen(key) => out.integer(self.list(run, key)?.map_or(0, |it| it.1.len)),
            Lookup::LRange(key, first, last) => match self.list(run, key)? {
                None => out.array(0),
                Some((id, span)) => {
                    let span = span.range(*first, *last);
                    out.array(span.len);
                    self.put_elements(run, (id, span), out)?;
                }
            },
        }
        Ok(())
    }

    pub(super) fn write(
        &self,
        tx: &mut Tx<'_>,
        command: &Command,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        match command {
            Command::Read(lookup) => self.read(tx, lookup, out)?,
            Command::Set {
                key,
                value,
                condition,
                get,
            } => {
                let allowed = *condition == Condition::Always
                    || self.exists(tx, key)? == (*condition == Condition::IfPresent);
                match (get, allowed) {
                    (true, _) => out.bulk(self.string(tx, key)?.as_deref())?,
                    (false, true) => out.raw(&reply::OK),
                    (false, false) => out.raw(&reply::NIL),
                }
                if allowed {
                    self.set(tx, key, value)?;
                }
            }
            Command::MSet(pairs) => {
                (pairs.iter()).try_for_each(|(key, value)| self.set(tx, key, value))?;
                out.raw(&reply::OK);
            }
            Command::Del(keys) => {
                let mut removed = 0_u64;
                for key in keys {
                    removed += u64::from(self.strings.remove(tx, key)? || self.drop_list(tx, key)?);
                }
                out.integer(removed);
            }
            Command::IncrBy(key, amount) => out.integer(self.increment(tx, key, *amount)?),
            Command::RPush(key, values) => out.integer(self.push(tx, key, values)?),
            Command::LPop(key, count) => self.pop(tx, key, *count, out)?,
            Command::PopFirst(keys) => self.pop_first(tx, keys, out)?,
        }
        Ok(())
    }

    /// Pops from the first of `keys` that is a list, whatever the others are.
    pub(super) fn pop_any(&self, tx: &mut Tx<'_>, keys: &[Bytes]) -> Found<(Bytes, Bytes)> {
        for key in keys {
            if let Some((id, span)) = self.find_list(tx, key)? {
                let element = self.elements.get(tx, &(id, span.head))?;
                self.drop_front(tx, key, (id, span), 1)?;
                return Ok(element.map(|element| (key.clone(), element)));
            }
        }
        Ok(None)
    }

    /// Frees part of a deleted list. False if there is none.
    pub(super) fn free_garbage(&self, tx: &mut Tx<'_>) -> Result<bool, Conflict> {
        let Some(id) = self.garbage.pop(tx)? else {
            return Ok(false);
        };
        let span = self.spans.get(tx, &id)?.unwrap_or_default();
        self.discard(tx, (id, span))?;
        Ok(true)
    }

    fn exists(&self, run: &impl Read, key: &Bytes) -> Result<bool, Conflict> {
        Ok(get(run, &self.strings, key)?.is_some() || get(run, &self.lists, key)?.is_some())
    }

    fn string(&self, run: &impl Read, key: &Bytes) -> Result<Option<Bytes>, Fault> {
        match get(run, &self.strings, key)? {
            None if get(run, &self.lists, key)?.is_some() => Err(WRONG_TYPE),
            found => Ok(found),
        }
    }

    fn list(&self, run: &impl Read, key: &Bytes) -> Result<Option<List>, Fault> {
        match self.find_list(run, key)? {
            None if get(run, &self.strings, key)?.is_some() => Err(WRONG_TYPE),
            found => Ok(found),
        }
    }

    fn find_list(&self, run: &impl Read, key: &Bytes) -> Found<List> {
        let Some(id) = get(run, &self.lists, key)? else {
            return Ok(None);
        };
        Ok(get(run, &self.spans, &id)?.map(|span| (id, span)))
    }

    fn put_elements(&self, run: &impl Read, list: List, out: &mut Replies) -> Result<(), Fault> {
        let (id, span) = list;
        (span.head..span.head + span.len).try_for_each(|position| {
            out.bulk(get(run, &self.elements, &(id, position))?.as_deref())
        })
    }

    fn set(&self, tx: &mut Tx<'_>, key: &Bytes, value: &Bytes) -> Result<(), Conflict> {
        self.drop_list(tx, key)?;
        self.strings.insert(tx, key.clone(), value.clone());
        Ok(())
    }

    fn increment(&self, tx: &mut Tx<'_>, key: &Bytes, amount: i64) -> Result<i64, Fault> {
        let old = self
            .string(tx, key)?
            .map_or(Some(0), |it| resp::integer(&it));
        let old = old.ok_or(Fault::Refused(reply::NOT_AN_INTEGER))?;
        let overflow = Fault::Refused("ERR increment or decrement would overflow");
        let new = old.checked_add(amount).ok_or(overflow)?;
        self.strings.insert(tx, key.clone(), new.to_string().into());
        Ok(new)
    }

    fn push(&self, tx: &mut Tx<'_>, key: &Bytes, values: &[Bytes]) -> Result<u64, Fault> {
        let (id, mut span) = match self.list(tx, key)? {
            Some(list) => list,
            None => (self.create_list(tx, key)?, Span::default()),
        };
        for value in values {
            (self.elements).insert(tx, (id, span.head + span.len), value.clone());
            span.len += 1;
        }
        self.spans.insert(tx, id, span);
        Ok(span.len)
    }

    /// The id is drawn, not counted: a counter would make all new lists conflict.
    fn create_list(&self, tx: &mut Tx<'_>, key: &Bytes) -> Result<ListId, Conflict> {
        loop {
            let id = ListId(tx.random());
            if !self.spans.contains_key(tx, &id)? {
                self.lists.insert(tx, key.clone(), id);
                return Ok(id);
            }
        }
    }

    fn pop(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        count: Option<u64>,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        let Some((id, span)) = self.list(tx, key)? else {
            out.raw(&count.map_or(reply::NIL, |_| reply::NIL_ARRAY));
            return Ok(());
        };
        let len = count.unwrap_or(1).min(span.len);
        if count.is_some() {
            out.array(len);
        }
        self.put_elements(tx, (id, Span { len, ..span }), out)?;
        Ok(self.drop_front(tx, key, (id, span), len)?)
    }

    fn pop_first(&self, tx: &mut Tx<'_>, keys: &[Bytes], out: &mut Replies) -> Result<(), Fault> {
        for key in keys {
            if self.list(tx, key)?.is_some() {
                out.array(2);
                out.bulk(Some(key))?;
                return self.pop(tx, key, None, out);
            }
        }
        out.raw(&reply::NIL_ARRAY);
        Ok(())
    }

    /// False if `key` is no list.
    fn drop_list(&self, tx: &mut Tx<'_>, key: &Bytes) -> Result<bool, Conflict> {
        let Some((id, span)) = self.find_list(tx, key)? else {
            return Ok(false);
        };
        self.lists.remove(tx, key)?;
        self.discard(tx, (id, span))?;
        Ok(true)
    }

    /// Frees a list that has no key, or begins to.
    fn discard(&self, tx: &mut Tx<'_>, (id, span): List) -> Result<(), Conflict> {
        if span.len > FREED_AT_ONCE_MAX {
            self.garbage.push(tx, id);
        }
        self.free_front(tx, (id, span), span.len.min(FREED_AT_ONCE_MAX))
    }

    /// Removes the first `count` elements, and the key with the last.
    fn drop_front(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        list: List,
        count: u64,
    ) -> Result<(), Conflict> {
        if count == list.1.len {
            self.lists.remove(tx, key)?;
        }
        self.free_front(tx, list, count)
    }

    fn free_front(&self, tx: &mut Tx<'_>, (id, span): List, count: u64) -> Result<(), Conflict> {
        let (head, len) = (span.head + count, span.len - count);
        for position in span.head..head {
            self.elements.remove(tx, &(id, position))?;
        }
        if len == 0 {
            self.spans.remove(tx, &id)?;
        } else if count > 0 {
            self.spans.insert(tx, id, Span { head, len });
        }
        Ok(())
    }
}

impl Span {
    /// The part from index `first` through `last`. A negative index counts from the end.
    fn range(self, first: i64, last: i64) -> Span {
        let len = i128::from(self.len);
        let absolute = |index: i64| i128::from(index) + if index < 0 { len } else { 0 };
        let start = absolute(first).clamp(0, len);
        let end = (absolute(last) + 1).clamp(start, len);
        Span {
            head: self.head + start as u64,
            len: (end - start) as u64,
        }
    }
}

#[cfg(test)]
mod tests {
    use htr::Replica;

    use super::*;
    use crate::store::{FreeGarbage, Step, WriteBurst, service};

    #[test]
    fn a_list_leaves_nothing_behind_however_it_ends() {
        let replica = Replica::local(service()).unwrap();
        let run = |command| {
            replica
                .execute(WriteBurst(vec![Step::One(command)]))
                .unwrap()
        };
        let objects = || {
            replica.read(|it, view| it.lists.len(view) + it.spans.len(view) + it.elements.len(view))
        };
        let key = Bytes::from("k");
        for end in [
            Command::Del(vec![key.clone()]),
            Command::LPop(key.clone(), Some(9)),
            Command::MSet(vec![(key.clone(), key.clone())]),
        ] {
            run(Command::RPush(key.clone(), vec![key.clone(); 4]));
            run(Command::LPop(key.clone(), None));
            assert_eq!(objects(), 5);
            run(end);
            assert_eq!(objects(), 0);
        }

        let key = Bytes::from("long");
        run(Command::RPush(
            key.clone(),
            vec![key.clone(); 2 * FREED_AT_ONCE_MAX as usize + 1],
        ));
        run(Command::Del(vec![key]));
        for _ in 0..2 {
            assert!(objects() > 0);
            replica.execute(FreeGarbage).unwrap();
        }
        assert_eq!(objects(), 0);
        assert!(replica.read(|it, view| it.garbage.is_empty(view)));
    }
}
