//! The sorted entries of one node.
//!
//! A row is a key and then a word. All keys of a node are padded to its widest, so a row is found
//! by arithmetic, and a search follows no pointer.

#![deny(unsafe_code)]

use super::Entry;
use super::span::{Cut, Side, Span};
use crate::value::key::compare;

/// Some consecutive rows of a node.
#[derive(Clone, Copy)]
pub(super) struct Rows<'t> {
    words: &'t [u64],
    /// The words in a row: two or more.
    stride: usize,
}

impl<'t> Rows<'t> {
    pub(super) const NONE: Self = Self {
        words: &[],
        stride: 2,
    };

    #[inline(always)]
    pub(super) fn new(words: &'t [u64], stride: usize) -> Self {
        Self { words, stride }
    }

    #[inline(always)]
    pub(super) fn words(self) -> &'t [u64] {
        self.words
    }

    #[inline(always)]
    pub(super) fn stride(self) -> usize {
        self.stride
    }

    /// The word of one row.
    #[inline(always)]
    pub(super) fn word(self, row: usize) -> u64 {
        self.words[(row + 1) * self.stride - 1]
    }

    #[inline]
    pub(super) fn is_single(self) -> bool {
        self.words.len() == self.stride
    }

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

    /// Like a loop of [`Rows::pop`], but for narrow keys the compiler knows where each part is.
    #[inline(always)]
    pub(super) fn fold<B>(self, init: B, mut add: impl FnMut(B, Entry<'t>) -> B) -> B {
        match self.stride {
            2 => (self.words.as_chunks::<2>().0.iter())
                .fold(init, |sum, row| add(sum, (&row[..1], row[1]))),
            3 => (self.words.as_chunks::<3>().0.iter())
                .fold(init, |sum, row| add(sum, (&row[..2], row[2]))),
            _ => self.iter().fold(init, add),
        }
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
