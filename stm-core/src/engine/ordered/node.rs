//! A node of a tree: a header and its [`Rows`], in one allocation.

use std::ptr;

use super::Entry;
use super::rows::Rows;
use super::spares::{Spares, block_words};
use crate::platform::prefetch_address;

/// A node is split when its rows have more words than this, unless there are very few of them.
/// With the header that is 1 KiB.
const WORDS_MAX: usize = 126;
const CAPACITY_MIN: usize = 8;
const LINE_BYTES: usize = 64;

/// Counts the versions of a tree. A node bears the number of the version that made it.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct Generation(u64);

impl Generation {
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// The generation, and then the number of words in the rows beside the number in each.
const HEADER_WORDS: usize = 2;

/// The address of a node, as the word of a row in its parent.
///
/// # Safety
/// The unsafe methods need a node that [`Node::new`] has made and that has not been freed.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Node(pub(super) u64);

impl Node {
    /// Its rows have `stride` words each, which must be wide enough for the `entries` that go
    /// between the rows `before` and `after`.
    #[inline]
    pub(super) fn new<'e>(
        (generation, spares): (Generation, &mut Spares),
        stride: usize,
        [before, after]: [&[u64]; 2],
        entries: impl Iterator<Item = Entry<'e>> + Clone,
    ) -> Self {
        let middle_len = stride * entries.clone().count();
        let len = before.len() + middle_len + after.len();
        let mut block = spares.take(HEADER_WORDS + len);
        let (header, rows) = block.split_at_mut(HEADER_WORDS);
        header.copy_from_slice(&[generation.0, (len as u64) << 32 | stride as u64]);
        let (first, rest) = rows[..len].split_at_mut(before.len());
        let (middle, last) = rest.split_at_mut(middle_len);
        first.copy_from_slice(before);
        for (row, (key, word)) in middle.chunks_exact_mut(stride).zip(entries) {
            let mut limbs = key.iter().copied();
            row.fill_with(|| limbs.next().unwrap_or(0));
            row[stride - 1] = word;
        }
        last.copy_from_slice(after);
        Self(Box::into_raw(block).expose_provenance() as u64)
    }

    #[inline(always)]
    fn header(self) -> *mut u64 {
        ptr::with_exposed_provenance_mut(self.0 as usize)
    }

    /// # Safety
    /// It is neither freed nor changed during `'t`.
    #[inline(always)]
    pub(super) unsafe fn rows<'t>(self) -> Rows<'t> {
        // SAFETY: `new` wrote the header, and as many words after it as that says.
        unsafe {
            let sizes = *self.header().add(1);
            let words =
                std::slice::from_raw_parts(self.header().add(HEADER_WORDS), (sizes >> 32) as usize);
            Rows::new(words, sizes as u32 as usize)
        }
    }

    #[inline]
    pub(super) unsafe fn generation(self) -> Generation {
        // SAFETY: `new` wrote the header.
        Generation(unsafe { *self.header() })
    }

    #[inline]
    pub(super) unsafe fn size_bytes(self) -> usize {
        // SAFETY: the same contract.
        size_of::<u64>() * block_words(HEADER_WORDS + unsafe { self.rows() }.words().len())
    }

    /// # Safety
    /// Nobody else can see the node, and no rows of it are in use.
    #[inline]
    pub(super) unsafe fn set_word(self, row: usize, word: u64) {
        // SAFETY: the place is checked to be among the rows.
        unsafe {
            let (stride, len) = (self.rows().stride(), self.rows().words().len());
            let place = (row + 1) * stride - 1;
            assert!(place < len);
            *self.header().add(HEADER_WORDS + place) = word;
        }
    }

    /// # Safety
    /// Nobody uses it afterwards.
    #[inline]
    pub(super) unsafe fn into_block(self) -> Box<[u64]> {
        // SAFETY: this is the box that `new` made.
        unsafe {
            let len = self.size_bytes() / size_of::<u64>();
            Box::from_raw(ptr::slice_from_raw_parts_mut(self.header(), len))
        }
    }

    /// Fetches as much as a node can take, so that no cache miss waits for that of the header.
    #[inline(always)]
    pub(super) fn prefetch(self) -> Self {
        for offset in (0..size_of::<u64>() * (HEADER_WORDS + WORDS_MAX)).step_by(LINE_BYTES) {
            prefetch_address(self.0 + offset as u64);
        }
        self
    }
}

impl Rows<'_> {
    /// How many words a node of this width may have.
    #[inline]
    pub(super) fn words_max(self) -> usize {
        WORDS_MAX.max(CAPACITY_MIN * self.stride())
    }

    #[inline]
    pub(super) fn is_overfull(self) -> bool {
        self.words().len() > self.words_max()
    }

    /// That is so with one row, whatever the width.
    #[inline]
    pub(super) fn is_underfull(self) -> bool {
        4 * self.words().len() < self.words_max()
    }
}
