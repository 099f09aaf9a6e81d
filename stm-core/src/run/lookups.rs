//! Reading many keys of a map, a batch at a time, so that their cache misses overlap.
//!
//! The table's lines for a whole batch are fetched, then searched, and then the values that they
//! point to are fetched. A key joins the read set only when its entry is yielded.

use super::access::Reader;
use crate::engine::table::BATCH_KEYS;
use crate::error::Conflict;
use crate::id::Space;
use crate::platform::prefetch_address;
use crate::schema::Keyed;
use crate::value::encoding::Value;
use crate::value::inline::is_inline;
use crate::value::reference::Ref;

/// Each item of the `source` is an object's key, and something to yield beside its entry.
pub(crate) struct Lookups<'r, T, I, X> {
    reader: Reader<'r, T, Keyed>,
    source: std::iter::Fuse<I>,
    keys: [u64; BATCH_KEYS],
    extras: [Option<X>; BATCH_KEYS],
    /// The words at the snapshot.
    words: [Option<u64>; BATCH_KEYS],
    /// The part of the batch that is still to be yielded.
    left: std::ops::Range<usize>,
}

impl<'r, T: Value, I: Iterator<Item = (u64, X)>, X> Lookups<'r, T, I, X> {
    #[inline(always)]
    pub(crate) fn new(reader: Reader<'r, T, Keyed>, source: I) -> Self {
        Self {
            reader,
            source: source.fuse(),
            keys: [0; BATCH_KEYS],
            extras: std::array::from_fn(|_| None),
            words: [None; BATCH_KEYS],
            left: 0..0,
        }
    }

    /// False if there are no more keys.
    #[inline]
    fn next_batch(&mut self) -> bool {
        let mut len = 0;
        while len < BATCH_KEYS
            && let Some((key, extra)) = self.source.next()
        {
            (self.keys[len], self.extras[len]) = (key, Some(extra));
            len += 1;
        }
        let (reader, words) = (&self.reader, &mut self.words[..len]);
        (reader.snapshot).sparse_batch(reader.collection, &self.keys[..len], words);
        if !is_inline::<T>() {
            // A harmless address for an absent key saves a branch.
            let harmless = words.as_ptr().addr() as u64;
            (words.iter()).for_each(|word| prefetch_address(word.unwrap_or(harmless)));
        }
        self.left = 0..len;
        len > 0
    }

    #[inline(always)]
    fn read(&mut self, at: usize) -> <Self as Iterator>::Item {
        let extra = self.extras[at].take().expect("each key is yielded once");
        let (reader, key, mut word) = (&self.reader, self.keys[at], self.words[at]);
        match reader.scratch {
            None => (reader.snapshot).record(reader.handle.index, Space::Sparse, key),
            Some(run) => match reader.certify(run, Space::Sparse, key) {
                Ok(()) => word = run.1.own(key).unwrap_or(word),
                Err(conflict) => return (extra, Err(conflict)),
            },
        }
        // SAFETY: the sparse words are values, and this one is the snapshot's or the run's own.
        (extra, Ok(word.map(|word| unsafe { reader.lend(word) })))
    }
}

impl<'r, T: Value, I: Iterator<Item = (u64, X)>, X> Iterator for Lookups<'r, T, I, X> {
    type Item = (X, Result<Option<Ref<'r, T>>, Conflict>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.left.is_empty() {
            self.next_batch();
        }
        self.left.next().map(|at| self.read(at))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let (held, (least, most)) = (self.left.len(), self.source.size_hint());
        let most = most.and_then(|most| most.checked_add(held));
        (least.saturating_add(held), most)
    }

    /// The same steps, in a loop that has no branch on whether a key is present.
    #[inline(always)]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(mut self, mut folded: B, mut step: F) -> B {
        loop {
            for at in self.left.start..self.left.end.min(BATCH_KEYS) {
                folded = step(folded, self.read(at));
            }
            if !self.next_batch() {
                return folded;
            }
        }
    }
}
