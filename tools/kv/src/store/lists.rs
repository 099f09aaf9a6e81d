//! How a list is stored, grows, shrinks and is freed.

use bytes::Bytes;
use htr::{Conflict, Read, Tx};
use serde::{Deserialize, Serialize};

use super::command::End;
use super::expiry::Timed;
use super::keyspace::{Found, Keyspace, WRONG_TYPE, get};
use super::replies::Fault;

/// The elements that one deletion, or one step of freeing the garbage, removes.
const FREED_AT_ONCE_MAX: u64 = 2048;

/// Stands for a list's key, which may be long, beside each of its elements.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ListId(u64);

/// The positions that a list's elements have. They wrap around.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Span {
    head: u64,
    pub(super) len: u64,
}

/// A copy of where a list is. The methods that change the list keep it up to date.
#[derive(Clone, Copy)]
pub(super) struct List {
    id: ListId,
    pub(super) span: Span,
}

impl List {
    /// The key in `elements` of the element that has `index` others between it and `end`.
    pub(super) fn place(&self, end: End, index: u64) -> (ListId, u64) {
        let from_left = match end {
            End::Left => index,
            End::Right => self.span.len - 1 - index,
        };
        (self.id, self.span.head.wrapping_add(from_left))
    }
}

impl Keyspace {
    pub(super) fn list(&self, run: &impl Timed, key: &Bytes) -> Result<Option<List>, Fault> {
        match self.find_list(run, key)? {
            None if self.live(run, &self.strings, key)?.is_some() => Err(WRONG_TYPE),
            found => Ok(found),
        }
    }

    /// The first of `keys` that is a list, whatever the others are.
    pub(super) fn first_list<'k>(
        &self,
        run: &impl Timed,
        keys: &'k [Bytes],
    ) -> Found<(&'k Bytes, List)> {
        for key in keys {
            if let Some(list) = self.find_list(run, key)? {
                return Ok(Some((key, list)));
            }
        }
        Ok(None)
    }

    fn find_list(&self, run: &impl Timed, key: &Bytes) -> Found<List> {
        self.locate(run, self.live(run, &self.lists, key)?)
    }

    fn locate(&self, run: &impl Read, id: Option<ListId>) -> Found<List> {
        let Some(id) = id else { return Ok(None) };
        Ok(get(run, &self.spans, &id)?.map(|span| List { id, span }))
    }

    pub(super) fn element(
        &self,
        run: &impl Read,
        list: &List,
        end: End,
        index: u64,
    ) -> Result<Bytes, Conflict> {
        let element = get(run, &self.elements, &list.place(end, index))?;
        Ok(element.expect("a list has an element at each position of its span"))
    }

    /// Gives the list's new length.
    pub(super) fn push(
        &self,
        tx: &mut Tx<'_>,
        key: &Bytes,
        end: End,
        values: &[Bytes],
    ) -> Result<u64, Fault> {
        let mut list = match self.list(tx, key)? {
            Some(list) => list,
            None => self.create_list(tx, key)?,
        };
        self.grow(tx, &mut list, end, values);
        self.save(tx, key, list)?;
        Ok(list.span.len)
    }

    /// The id is drawn, not counted: a counter would make all new lists conflict.
    fn create_list(&self, tx: &mut Tx<'_>, key: &Bytes) -> Result<List, Conflict> {
        self.delete_if_expired(tx, key)?;
        loop {
            let (id, span) = (ListId(tx.random()), Span::default());
            if !self.spans.contains_key(tx, &id)? {
                self.lists.insert(tx, key.clone(), id);
                return Ok(List { id, span });
            }
        }
    }

    /// Adds `values` at `end`, one after the other. [`save`](Self::save) must follow.
    pub(super) fn grow<'v>(
        &self,
        tx: &mut Tx<'_>,
        list: &mut List,
        end: End,
        values: impl IntoIterator<Item = &'v Bytes>,
    ) {
        for value in values {
            if end == End::Left {
                if list.span.head == 0 {
                    self.additions().has_wrapped.set(tx, true);
                }
                list.span.head = list.span.head.wrapping_sub(1);
            }
            list.span.len += 1;
            self.elements.insert(tx, list.place(end, 0), value.clone());
        }
    }

    /// Removes `count` elements at `end`. [`save`](Self::save) must follow.
    pub(super) fn shrink(
        &self,
        tx: &mut Tx<'_>,
        list: &mut List,
        end: End,
        count: u64,
    ) -> Result<(), Conflict> {
        for index in 0..count {
            self.elements.remove(tx, &list.place(end, index))?;
        }
        if end == End::Left {
            list.span.head = list.span.head.wrapping_add(count);
        }
        list.span.len -= count;
        Ok(())
    }

    /// Ends a change to a list. One that has become empty loses its key.
    pub(super) fn save(&self, tx: &mut Tx<'_>, key: &Bytes, list: List) -> Result<(), Conflict> {
        if list.span.len == 0 {
            self.lists.remove(tx, key)?;
            self.clear_deadline(tx, key)?;
        }
        self.save_span(tx, list)?;
        self.touch(tx, key)
    }

    fn save_span(&self, tx: &mut Tx<'_>, List { id, span }: List) -> Result<(), Conflict> {
        if span.len == 0 {
            self.spans.remove(tx, &id)?;
        } else {
            self.spans.insert(tx, id, span);
        }
        Ok(())
    }

    /// False if `key` is no list. The caller sees to its deadline, and touches it.
    pub(super) fn drop_list(&self, tx: &mut Tx<'_>, key: &Bytes) -> Result<bool, Conflict> {
        let Some(list) = self.locate(tx, self.lists.get(tx, key)?)? else {
            return Ok(false);
        };
        self.lists.remove(tx, key)?;
        self.discard(tx, list)?;
        Ok(true)
    }

    /// Frees part of a deleted list. False if there is none.
    pub(super) fn free_garbage(&self, tx: &mut Tx<'_>) -> Result<bool, Conflict> {
        let Some(id) = self.garbage.pop(tx)? else {
            return Ok(false);
        };
        let span = self.spans.get(tx, &id)?.unwrap_or_default();
        self.discard(tx, List { id, span })?;
        Ok(true)
    }

    /// Frees a list that has no key, or begins to.
    fn discard(&self, tx: &mut Tx<'_>, mut list: List) -> Result<(), Conflict> {
        if list.span.len > FREED_AT_ONCE_MAX {
            self.garbage.push(tx, list.id);
        }
        let count = list.span.len.min(FREED_AT_ONCE_MAX);
        self.shrink(tx, &mut list, End::Left, count)?;
        self.save_span(tx, list)
    }
}

#[cfg(test)]
mod tests {
    use htr::Replica;

    use super::*;
    use crate::store::{Command, FreeGarbage, Step, WriteBurst, service};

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
            Command::RPop(key.clone(), Some(9)),
            Command::LRem(key.clone(), 0, key.clone()),
            Command::LTrim(key.clone(), 1, 0),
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

        run(Command::RPush(Bytes::new(), vec![Bytes::new()]));
        run(Command::Flush);
        replica.execute(FreeGarbage).unwrap();
        assert_eq!(objects(), 0);
    }
}
