//! The replicated part of `WATCH`.
//!
//! `WATCH` stores a mark with a random token for a key, or reuses the mark that the key has. Any
//! change to the key removes the mark, so an `EXEC` that still finds its token knows that the key
//! is unchanged. Unwatched keys therefore need no version, and deleted keys need no tombstone.
//!
//! A client can vanish without removing its marks, so the table is a set-associative cache of
//! bounded size. Evicting a mark makes an `EXEC` fail, which is always safe.

use htr::{Conflict, Map, Read, Schema, Tx};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::keyspace::get;

const SET_BITS: u32 = 16;
const MARKS_PER_SET_MAX: usize = 8;

/// A hash that is the same on every replica and in every version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyHash(u64);

impl KeyHash {
    pub fn of(key: &[u8]) -> KeyHash {
        KeyHash(SipHasher13::new().hash(key))
    }

    pub(super) fn top_bits(self, count: u32) -> u64 {
        self.0 >> (u64::BITS - count)
    }

    fn set(self) -> u64 {
        self.top_bits(SET_BITS)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub key: KeyHash,
    token: u64,
}

/// In each set, the mark that was last asked for comes last.
pub(super) struct Marks(Map<u64, Vec<Mark>>);

impl Marks {
    pub(super) fn declare(schema: &mut Schema) -> Marks {
        Marks(schema.map("marks"))
    }

    pub(super) fn place(&self, tx: &mut Tx<'_>, key: KeyHash) -> Result<Mark, Conflict> {
        let mut set = self.0.get(tx, &key.set())?.unwrap_or_default();
        let mark = match set.iter().position(|it| it.key == key) {
            Some(index) if index + 1 == set.len() => return Ok(set[index]),
            Some(index) => set.remove(index),
            None => Mark {
                key,
                token: tx.random(),
            },
        };
        if set.len() == MARKS_PER_SET_MAX {
            set.remove(0);
        }
        set.push(mark);
        self.0.insert(tx, key.set(), set);
        Ok(mark)
    }

    pub(super) fn clear(&self, tx: &mut Tx<'_>, key: &[u8]) -> Result<(), Conflict> {
        let key = KeyHash::of(key);
        let mut set = self.0.get(tx, &key.set())?.unwrap_or_default();
        if let Some(index) = set.iter().position(|it| it.key == key) {
            set.remove(index);
            if set.is_empty() {
                self.0.remove(tx, &key.set())?;
            } else {
                self.0.insert(tx, key.set(), set);
            }
        }
        Ok(())
    }

    pub(super) fn has_all(&self, run: &impl Read, marks: &[Mark]) -> Result<bool, Conflict> {
        for mark in marks {
            if !get(run, &self.0, &mark.key.set())?.is_some_and(|it| it.contains(mark)) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use htr::Replica;

    use super::*;
    use crate::store::{Watch, service};

    #[test]
    fn a_full_set_loses_the_mark_that_was_asked_for_longest_ago() {
        let replica = Replica::local(service()).unwrap();
        let watch = |hash| replica.execute(Watch(vec![KeyHash(hash)])).unwrap()[0];
        let holds = |mark| replica.read(|it, view| it.is_untouched(view, &[mark]).unwrap());
        let marks: Vec<_> = (0..MARKS_PER_SET_MAX as u64).map(watch).collect();
        assert_eq!(watch(0), marks[0]);
        watch(100);
        let lost = marks.iter().filter(|&&it| !holds(it));
        assert!(lost.eq([&marks[1]]));
        assert_ne!(watch(1), marks[1]);
    }
}
