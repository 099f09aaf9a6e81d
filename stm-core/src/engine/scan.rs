//! Iterating a table as it was at a snapshot.
//!
//! Entries come in the order of their hashes, which owes nothing to the table's history or layout.
//! A shard is read whole, and then corrected by the undo records of its stripes, which also bring
//! back the keys that have been removed since.

use std::cmp::Reverse;

use super::collection::{Collection, Sparse};
use super::table::{SHARDS, hash_of, shard_of};
use crate::hash::GOLDEN_INVERSE;
use crate::id::{Clock, Space};
use crate::platform::prefetch_address;

/// How many entries ahead a value is fetched. Their order has nothing to do with their addresses.
const AHEAD: usize = 16;

/// One version of a key. Of those for the same key, the one with the highest rank is right.
struct Version {
    hash: u64,
    rank: u64,
    word: Option<u64>,
}

/// Yields keys and their words.
pub(crate) struct Scan<'a> {
    sparse: &'a Sparse,
    is_boxed: bool,
    clock: Clock,
    next_shard: usize,
    /// The run's own updates, last in order first.
    own: Vec<Version>,
    /// What is left of the present shard, last in order first.
    versions: Vec<Version>,
}

impl<'a> Scan<'a> {
    /// # Safety
    /// `clock` is a snapshot that is held during `'a`.
    pub(crate) unsafe fn new(
        collection: &'a Collection,
        clock: Clock,
        own: impl Iterator<Item = (u64, Option<u64>)>,
    ) -> Self {
        let version = |(key, word)| Version {
            hash: hash_of(key),
            rank: u64::MAX,
            word,
        };
        let mut own: Vec<_> = own.map(version).collect();
        own.sort_unstable_by_key(|version| Reverse(version.hash));
        Self {
            sparse: collection.sparse(),
            is_boxed: collection.is_boxed(Space::Sparse),
            clock,
            next_shard: 0,
            own,
            versions: Vec::new(),
        }
    }

    #[inline]
    fn load(&mut self, shard: usize) {
        let Sparse { table, stripes } = self.sparse;
        let newest = |hash, word| Version {
            hash,
            rank: 0,
            word: Some(word),
        };
        // SAFETY: `new` was promised a snapshot.
        unsafe { table.each_entry(shard, |hash, word| self.versions.push(newest(hash, word))) };
        if stripes.any_after(self.clock) {
            let per_shard = stripes.len() / SHARDS;
            for stripe in shard * per_shard..(shard + 1) * per_shard {
                // SAFETY: `new` was promised a snapshot.
                for (rank, record) in (1..).zip(unsafe { stripes.walk(stripe, self.clock) }) {
                    self.versions.push(Version {
                        hash: hash_of(record.key),
                        rank,
                        word: record.old(),
                    });
                }
            }
        }
        while let Some(version) = self.own.pop_if(|version| shard_of(version.hash) == shard) {
            self.versions.push(version);
        }
        if self.versions.len() > 1 {
            self.versions
                .sort_unstable_by_key(|version| Reverse((version.hash, version.rank)));
            self.versions.dedup_by_key(|version| version.hash);
        }
    }
}

impl Iterator for Scan<'_> {
    type Item = (u64, u64);

    fn next(&mut self) -> Option<(u64, u64)> {
        loop {
            match self.versions.pop() {
                Some(Version {
                    hash,
                    word: Some(word),
                    ..
                }) => {
                    let later = self.versions.get(self.versions.len().wrapping_sub(AHEAD));
                    if let Some(word) = later.and_then(|it| it.word).filter(|_| self.is_boxed) {
                        prefetch_address(word);
                    }
                    return Some((hash.wrapping_mul(GOLDEN_INVERSE), word));
                }
                Some(_absent) => {}
                None if self.next_shard == SHARDS => return None,
                None => {
                    self.load(self.next_shard);
                    self.next_shard += 1;
                }
            }
        }
    }
}
