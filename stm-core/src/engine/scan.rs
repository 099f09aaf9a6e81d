//! Iterating a table as it was at a snapshot.
//!
//! Entries come in the order of their hashes, which owes nothing to the table's history or layout.
//! A shard is read whole, and then corrected by the undo records of its stripes, which also bring
//! back the keys that have been removed since.

use std::cmp::Reverse;

use super::collection::Sparse;
use super::table::{SHARDS, hash_of, shard_of};
use crate::hash::GOLDEN_INVERSE;
use crate::id::Clock;

/// One claim about a key. Of those for the same key, the one with the highest rank is right.
struct Claim {
    hash: u64,
    rank: u64,
    word: Option<u64>,
}

/// Yields keys and their words.
pub(crate) struct Scan<'a> {
    sparse: &'a Sparse,
    clock: Clock,
    next_shard: usize,
    /// The run's own updates, last in order first.
    own: Vec<Claim>,
    /// What is left of the present shard, last in order first.
    claims: Vec<Claim>,
}

impl<'a> Scan<'a> {
    /// # Safety
    /// `clock` is a snapshot that is held during `'a`.
    pub(crate) unsafe fn new(
        sparse: &'a Sparse,
        clock: Clock,
        own: impl Iterator<Item = (u64, Option<u64>)>,
    ) -> Self {
        let claim = |(key, word)| Claim {
            hash: hash_of(key),
            rank: u64::MAX,
            word,
        };
        let mut own: Vec<_> = own.map(claim).collect();
        own.sort_unstable_by_key(|claim| Reverse(claim.hash));
        Self {
            sparse,
            clock,
            next_shard: 0,
            own,
            claims: Vec::new(),
        }
    }

    #[inline]
    fn load(&mut self, shard: usize) {
        let Sparse { table, stripes } = self.sparse;
        // SAFETY: `new` was promised a snapshot.
        if let Some(entries) = unsafe { table.entries(shard) } {
            self.claims.extend(entries.map(|(hash, word)| Claim {
                hash,
                rank: 0,
                word: Some(word),
            }));
        }
        if stripes.any_after(self.clock) {
            let per_shard = stripes.len() / SHARDS;
            for stripe in shard * per_shard..(shard + 1) * per_shard {
                // SAFETY: `new` was promised a snapshot.
                for (rank, record) in (1..).zip(unsafe { stripes.walk(stripe, self.clock) }) {
                    self.claims.push(Claim {
                        hash: hash_of(record.key),
                        rank,
                        word: record.old(),
                    });
                }
            }
        }
        while let Some(claim) = self.own.pop_if(|claim| shard_of(claim.hash) == shard) {
            self.claims.push(claim);
        }
        if self.claims.len() > 1 {
            self.claims
                .sort_unstable_by_key(|claim| Reverse((claim.hash, claim.rank)));
            self.claims.dedup_by_key(|claim| claim.hash);
        }
    }
}

impl Iterator for Scan<'_> {
    type Item = (u64, u64);

    fn next(&mut self) -> Option<(u64, u64)> {
        loop {
            match self.claims.pop() {
                Some(Claim {
                    hash,
                    word: Some(word),
                    ..
                }) => {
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
