//! Reading a whole array as it was at a snapshot, however fast the writer is.
//!
//! A reader that corrects word by word has to keep up with the log at every step, and never ends if
//! the writer outpaces it. A sweep copies a block of words and corrects them afterwards, so it
//! looks at the log only a few dozen times, and at each record once.

use std::sync::atomic::Ordering::Acquire;

use super::collection::Collection;
use super::stripes::Walk;
use crate::id::Clock;

const BLOCKS_MAX: usize = 32;
const BLOCK_WORDS_MIN: usize = 1 << 14;

/// An index, and a word that it held before an update.
type Undo = (usize, u64);

/// Yields the dense words in order.
pub(crate) struct Sweep<'a> {
    collection: &'a Collection,
    clock: Clock,
    /// Blocks have two to this power words.
    block_bits: u32,
    /// What is left of the present block, and the index after it.
    words: std::vec::IntoIter<u64>,
    next_index: usize,
    /// For each stripe, the newest record that has been filed.
    seen: Vec<u64>,
    /// For each block to come, its undo records, oldest first.
    filed: Vec<Vec<Undo>>,
}

impl<'a> Sweep<'a> {
    /// # Safety
    /// `clock` is a snapshot that is held during `'a`.
    pub(crate) unsafe fn new(collection: &'a Collection, clock: Clock, from: usize) -> Self {
        let len = collection.dense.len();
        let block_bits = (len / BLOCKS_MAX)
            .max(BLOCK_WORDS_MIN)
            .next_power_of_two()
            .ilog2();
        Self {
            collection,
            clock,
            block_bits,
            words: Default::default(),
            next_index: from,
            seen: vec![0; collection.dense_stripes.len()],
            filed: vec![Vec::new(); (len >> block_bits) + 1],
        }
    }

    #[inline(never)]
    fn load_block(&mut self) {
        let (start, block) = (self.next_index, self.next_index >> self.block_bits);
        let end = self
            .collection
            .dense
            .len()
            .min((block + 1) << self.block_bits);
        // Acquire: whoever sees an update sees its undo record.
        let newest = self.collection.dense[start..end]
            .iter()
            .map(|word| word.load(Acquire));
        let mut words: Vec<_> = newest.collect();
        for undo in self.unseen_records().into_iter().rev() {
            self.filed[undo.0 >> self.block_bits].push(undo);
        }
        for (index, old) in std::mem::take(&mut self.filed[block]).into_iter().rev() {
            words[index - start] = old;
        }
        (self.words, self.next_index) = (words.into_iter(), end);
    }

    /// The new records of indexes that are still to come. Those of one index are newest first.
    fn unseen_records(&mut self) -> Vec<Undo> {
        let stripes = &self.collection.dense_stripes;
        let mut walks: Vec<(Walk, u64)> = Vec::new();
        for (stripe, seen) in self.seen.iter_mut().enumerate() {
            // SAFETY: `new` was promised a snapshot.
            let walk = unsafe { stripes.walk(stripe, self.clock) };
            if let Some(newest) = walk.next_address().filter(|newest| newest != seen) {
                walks.push((walk, std::mem::replace(seen, newest)));
            }
        }
        let mut records = Vec::new();
        // One step of each walk in turn, so that their cache misses overlap.
        while !walks.is_empty() {
            walks.retain_mut(|(walk, seen)| {
                records.extend(walk.next().and_then(|r| Some((r.key as usize, r.old()?))));
                walk.next_address().is_some_and(|address| address != *seen)
            });
        }
        records.retain(|&(index, _)| index >= self.next_index);
        records
    }
}

impl Iterator for Sweep<'_> {
    type Item = u64;

    #[inline]
    fn next(&mut self) -> Option<u64> {
        if self.words.len() == 0 && self.next_index < self.collection.dense.len() {
            self.load_block();
        }
        self.words.next()
    }
}
