//! Reading many array elements a group at a time.
//!
//! A loop that only loads words keeps far more cache misses in flight than one that also checks
//! and uses each. So a group's words are loaded first, and checked together afterwards.

use super::access::Reader;
use crate::error::Conflict;
use crate::schema::Elements;
use crate::value::encoding::Value;
use crate::value::reference::Ref;

const GROUP_WORDS: usize = 128;

pub(crate) struct Gather<'r, T> {
    reader: Reader<'r, T, Elements>,
    indexes: &'r [usize],
    position: usize,
    /// What the last `load_group` gave, for the group that `position` is in.
    words: [u64; GROUP_WORDS],
}

impl<'r, T: Value> Gather<'r, T> {
    #[inline]
    pub(crate) fn new(reader: Reader<'r, T, Elements>, indexes: &'r [usize]) -> Self {
        Gather {
            reader,
            indexes,
            position: 0,
            words: [0; GROUP_WORDS],
        }
    }
}

impl<'r, T: Value> Iterator for Gather<'r, T> {
    type Item = Result<Ref<'r, T>, Conflict>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (&index, place) = (
            self.indexes.get(self.position)?,
            self.position % GROUP_WORDS,
        );
        if place == 0 {
            self.reader
                .load_group(&self.indexes[self.position..], &mut self.words);
        }
        self.position += 1;
        // SAFETY: the word is what `load_group` gave for this index.
        Some(unsafe { self.reader.loaded_element(index, self.words[place]) })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.indexes.len() - self.position;
        (left, Some(left))
    }

    /// Gives the compiler a plain loop over each group.
    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(mut self, mut folded: B, mut step: F) -> B {
        for group in self.indexes[self.position..].chunks(GROUP_WORDS) {
            self.reader.load_group(group, &mut self.words);
            for (&index, &word) in group.iter().zip(&self.words) {
                // SAFETY: the word is what `load_group` gave for this index.
                folded = step(folded, unsafe { self.reader.loaded_element(index, word) });
            }
        }
        folded
    }
}

impl<T: Value> ExactSizeIterator for Gather<'_, T> {}
