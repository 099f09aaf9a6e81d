//! The sorted entries of one node, in one allocation.
//!
//! A row is a key and then a word. All keys of a node are padded to its widest, so a row is found
//! by arithmetic, and a search follows no pointer.

#![deny(unsafe_code)]

use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Entry;
use super::span::{Cut, Side, Span};
use crate::value::key::{compare, trimmed};

/// A leaf is split when it has more words than this, unless it has very few rows.
const LEAF_WORDS_MAX: usize = 128;
const LEAF_CAPACITY_MIN: usize = 8;
const LINE_WORDS: usize = 8;

/// Room on the stack for a leaf that is about to be split.
type Buffer = SmallVec<[u64; 2 * LEAF_WORDS_MAX]>;

#[derive(Clone)]
pub(super) struct Block {
    words: Arc<[u64]>,
    stride: usize,
}

/// Some consecutive rows of a block.
#[derive(Clone, Copy)]
pub(super) struct Rows<'t> {
    words: &'t [u64],
    /// The words in a row: two or more.
    stride: usize,
}

fn push_row(words: &mut Buffer, stride: usize, (key, word): Entry<'_>) {
    let end = words.len() + stride;
    words.extend_from_slice(trimmed(key));
    words.resize(end - 1, 0);
    words.push(word);
}

impl Block {
    pub(super) fn of<'e>(entries: impl Iterator<Item = Entry<'e>> + Clone) -> Self {
        let widths = entries.clone().map(|(key, _)| trimmed(key).len());
        let (stride, mut words) = (widths.fold(1, usize::max) + 1, Buffer::new());
        entries.for_each(|entry| push_row(&mut words, stride, entry));
        let words = words[..].into();
        Self { words, stride }
    }

    #[inline(always)]
    pub(super) fn rows(&self) -> Rows<'_> {
        Rows {
            words: &self.words,
            stride: self.stride,
        }
    }

    /// A copy with `entry` in the place of the rows in `range`.
    pub(super) fn spliced(&self, range: Range<usize>, entry: Option<Entry<'_>>) -> Self {
        let (rows, stride) = (self.rows(), self.stride);
        let (before, after) = (rows.split(range.start).0, rows.split(range.end).1);
        if entry.is_some_and(|(key, _)| trimmed(key).len() >= stride) {
            return Self::of(before.iter().chain(entry).chain(after.iter()));
        }
        let mut words = Buffer::from_slice(before.words);
        entry.inspect(|&entry| push_row(&mut words, stride, entry));
        words.extend_from_slice(after.words);
        let words = words[..].into();
        Self { words, stride }
    }

    /// How many rows a leaf of this width may have.
    pub(super) fn capacity(&self) -> usize {
        (LEAF_WORDS_MAX / self.stride).max(LEAF_CAPACITY_MIN)
    }

    /// Its size if another version holds it too, and otherwise zero.
    pub(super) fn shared_bytes(&self) -> usize {
        usize::from(Arc::strong_count(&self.words) > 1) * size_of_val(&*self.words)
    }
}

impl<'t> Rows<'t> {
    pub(super) const NONE: Self = Self {
        words: &[],
        stride: 2,
    };

    #[inline]
    pub(super) fn len(self) -> usize {
        self.words.len() / self.stride
    }

    #[inline]
    pub(super) fn is_empty(self) -> bool {
        self.words.is_empty()
    }

    pub(super) fn iter(mut self) -> impl Iterator<Item = Entry<'t>> + Clone {
        std::iter::from_fn(move || self.pop(false))
    }

    #[inline]
    pub(super) fn split(self, at: usize) -> (Self, Self) {
        let (before, after) = self.words.split_at(at * self.stride);
        let rows = |words| Self { words, ..self };
        (rows(before), rows(after))
    }

    /// Takes off the first row, or the last.
    #[inline(always)]
    pub(super) fn pop(&mut self, backwards: bool) -> Option<Entry<'t>> {
        let row;
        if backwards {
            let at = self.words.len().checked_sub(self.stride)?;
            (self.words, row) = self.words.split_at(at);
        } else {
            (row, self.words) = self.words.split_at_checked(self.stride)?;
        }
        row.split_last().map(|(&word, key)| (key, word))
    }

    /// The first row, or the last.
    #[inline(always)]
    pub(super) fn peek(mut self, backwards: bool) -> Option<Entry<'t>> {
        self.pop(backwards)
    }

    /// Loads from each cache line, so that the misses of a binary search overlap.
    #[inline(always)]
    pub(super) fn touch(self) -> Self {
        let lines = self.words.iter().step_by(LINE_WORDS);
        black_box(lines.fold(0, |sum, word| sum ^ word));
        self
    }

    /// How many rows come before that side of `key`, which must be trimmed.
    #[inline(always)]
    pub(super) fn rank(self, key: &[u64], side: Side) -> usize {
        let limb = |index: usize| key.get(index).copied().unwrap_or(0);
        // A key that is wider than the rows comes after the row that it begins with.
        let counts_equal = side == Side::After || key.len() >= self.stride;
        // Narrow keys are compared as integers, which takes no branch.
        match self.stride {
            2 => {
                let (rows, key) = (self.words.as_chunks::<2>().0, limb(0));
                rows.partition_point(|row| (row[0] < key) | (counts_equal & (row[0] == key)))
            }
            3 => {
                let wide = |high, low| u128::from(high) << 64 | u128::from(low);
                let (rows, key) = (self.words.as_chunks::<3>().0, wide(limb(0), limb(1)));
                rows.partition_point(|&[high, low, _]| {
                    (wide(high, low) < key) | (counts_equal & (wide(high, low) == key))
                })
            }
            _ => self.rank_wide(key, side),
        }
    }

    fn rank_wide(self, key: &[u64], side: Side) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = (low + high) / 2;
            let order = compare(&self.words[middle * self.stride..][..self.stride - 1], key);
            if order.is_lt() || (order.is_eq() && side == Side::After) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }

    /// How many rows come before `cut`.
    #[inline]
    pub(super) fn rank_of(self, cut: &Cut) -> usize {
        match cut {
            Cut::At(key, side) => self.rank(key, *side),
            Cut::End => self.len(),
        }
    }

    /// The place of `key`, which must be trimmed, and its word if it is there.
    #[inline(always)]
    pub(super) fn find(self, key: &[u64]) -> (usize, Option<u64>) {
        let at = self.rank(key, Side::Before);
        let found = self.split(at).1.peek(false);
        let found = found.filter(|row| compare(row.0, key).is_eq());
        (at, found.map(|(_, word)| word))
    }

    /// The rows up to the far end of `span`, for a scan in that direction.
    #[inline]
    pub(super) fn until(self, span: &Span, backwards: bool) -> Self {
        match (backwards, &span.end) {
            (false, Cut::End) => self,
            (false, end) => self.split(self.rank_of(end)).0,
            (true, _) => self.split(self.rank_of(&span.start)).1,
        }
    }
}
