//! The keys that one connection watches.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::limits::WATCHED_KEYS_MAX;
use crate::resp::reply;
use crate::store::{KeyHash, Mark};

/// A pipelined `EXEC` is sent before its client knows whether the `WATCH` worked. So a `WATCH` that
/// fails leaves a trace here, which makes the `EXEC` fail too.
#[derive(Default)]
pub struct Watches {
    /// A key has no mark until its `WATCH` has succeeded.
    marks: BTreeMap<KeyHash, Option<Mark>>,
    has_overflowed: bool,
}

impl Watches {
    pub fn held_bytes(&self) -> usize {
        self.marks.len() * size_of::<(KeyHash, Option<Mark>)>()
    }

    /// Gives those of `keys` that need a mark.
    pub fn add(&mut self, keys: &[Bytes]) -> Result<Vec<KeyHash>, Bytes> {
        let mut unmarked = Vec::new();
        for key in keys.iter().map(|it| KeyHash::of(it)) {
            if self.marks.len() == WATCHED_KEYS_MAX && !self.marks.contains_key(&key) {
                self.has_overflowed = true;
                return Err(reply::error(format!(
                    "ERR not applied: a connection may watch {WATCHED_KEYS_MAX} keys"
                )));
            }
            if self.marks.entry(key).or_default().is_none() {
                unmarked.push(key);
            }
        }
        unmarked.sort_unstable();
        unmarked.dedup();
        Ok(unmarked)
    }

    pub fn confirm(&mut self, marks: Vec<Mark>) {
        (self.marks).extend(marks.into_iter().map(|it| (it.key, Some(it))));
    }

    /// The marks that an `EXEC` must find, or `None` if it must fail.
    pub fn into_marks(self) -> Option<Vec<Mark>> {
        let marks: Option<_> = self.marks.into_values().collect();
        marks.filter(|_| !self.has_overflowed)
    }
}
