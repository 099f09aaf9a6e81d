//! The memory of one shard of a [`Table`](super::table::Table): a run of cache lines.
//!
//! A small shard is one allocation. A large one is a directory of pages from its table's pool, so
//! shards of any size share huge pages, and the pages of a replaced shard serve the next copy.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ptr;

use crate::platform::{AtomicU64, PAGE_LINES, UnsafeCell};
use crate::pool::Pool;

pub(super) const LINE_SLOTS: usize = 4;

/// A shard's word is the address of its directory, which holds its length and then its pages. Or it
/// has this bit, and is the address of the lines, with their number less one in the next five bits.
const SMALL: u64 = 1;
const SMALL_LINES_MAX: usize = PAGE_LINES / 2;
const _: () = assert!(2 * SMALL_LINES_MAX <= align_of::<Line>());

#[repr(C, align(64))]
pub(super) struct Line {
    pub(super) tags: [AtomicU64; LINE_SLOTS],
    pub(super) words: [AtomicU64; LINE_SLOTS],
    /// Takes no room. The model checker sees through it whether a line is read after it is freed.
    alive: UnsafeCell<()>,
}

type Page = [Line; PAGE_LINES];

impl Line {
    #[inline]
    fn empty() -> Self {
        Self {
            tags: std::array::from_fn(|_| AtomicU64::new(0)),
            words: std::array::from_fn(|_| AtomicU64::new(0)),
            alive: UnsafeCell::new(()),
        }
    }
}

/// Where a table gets the pages of its large shards.
pub(super) struct Pages(Pool);

impl Pages {
    pub(super) fn new() -> Self {
        Self(Pool::new(Layout::new::<Page>()))
    }
}

/// A shard that stays alive during `'a`.
#[derive(Clone, Copy)]
pub(super) struct Shard<'a> {
    word: u64,
    len: usize,
    lines: PhantomData<&'a Line>,
}

#[inline(always)]
fn at<T>(address: u64) -> *mut T {
    ptr::with_exposed_provenance_mut(address as usize)
}

impl<'a> Shard<'a> {
    /// # Safety
    /// `word` is that of an [`OwnedShard`] that is not dropped during `'a`.
    #[inline(always)]
    pub(super) unsafe fn new(word: u64) -> Self {
        let len = match word & SMALL {
            // SAFETY: the directory is alive, and is never written again.
            0 => unsafe { *at::<u64>(word) as usize },
            _ => word as usize % align_of::<Line>() / 2 + 1,
        };
        Self {
            word,
            len,
            lines: PhantomData,
        }
    }

    /// The number of lines, which is at least one.
    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.len
    }

    /// The line at which `place` points, as a fraction of 2^64, and its number.
    #[inline(always)]
    pub(super) fn home(self, place: u64) -> (usize, &'a Line) {
        let number = ((u128::from(place) * self.len as u128) >> 64) as usize;
        // SAFETY: a fraction of the length is less than it.
        (number, unsafe { self.line(number) })
    }

    /// All the lines once, beginning at `first` and going round.
    #[inline(always)]
    pub(super) fn lines_from(self, first: usize) -> impl Iterator<Item = &'a Line> {
        assert!(first <= self.len);
        (first..first + self.len).map(move |number| {
            let number = number.checked_sub(self.len).unwrap_or(number);
            // SAFETY: the number was less than twice the length.
            unsafe { self.line(number) }
        })
    }

    /// # Safety
    /// `number` is less than the length.
    #[inline(always)]
    unsafe fn line(self, number: usize) -> &'a Line {
        // SAFETY: the shard is alive, and has that line.
        let line = unsafe {
            match self.word & SMALL {
                0 => &*self
                    .page(number / PAGE_LINES)
                    .cast::<Line>()
                    .add(number % PAGE_LINES),
                _ => &*self.small_lines().add(number),
            }
        };
        line.alive.with(|_| line)
    }

    /// # Safety
    /// The shard is a large one, and has that page.
    #[inline(always)]
    unsafe fn page(self, number: usize) -> *mut Page {
        // SAFETY: so its directory has the entry.
        at(unsafe { *at::<u64>(self.word).add(1 + number) })
    }

    #[inline(always)]
    fn small_lines(self) -> *mut Line {
        at(self.word & !(align_of::<Line>() as u64 - 1))
    }
}

/// Frees a shard when it is dropped, which only the owner of its table may do.
pub(crate) struct OwnedShard(u64);

impl OwnedShard {
    /// An empty shard of at least so many lines.
    ///
    /// # Safety
    /// The caller is the owner of the pages' pool.
    pub(super) unsafe fn new(lines: usize, pages: &Pages) -> Self {
        let len = lines.max(1);
        if len <= SMALL_LINES_MAX {
            let lines: Box<[Line]> = (0..len).map(|_| Line::empty()).collect();
            let address = Box::into_raw(lines).expose_provenance() as u64;
            return Self(address | (len as u64 - 1) << 1 | SMALL);
        }
        // SAFETY: we are the owner, and the pool's cells have the layout of a page.
        let take_page = |_| unsafe {
            let page = pages.0.take().cast::<Line>();
            (0..PAGE_LINES).for_each(|line| page.add(line).write(Line::empty()));
            page.expose_provenance() as u64
        };
        let count = len.div_ceil(PAGE_LINES);
        let len = std::iter::once((count * PAGE_LINES) as u64);
        let directory: Box<[u64]> = len.chain((0..count).map(take_page)).collect();
        Self(Box::into_raw(directory).expose_provenance() as u64)
    }

    /// # Safety
    /// `word` came from [`OwnedShard::into_word`], and nobody else will free the shard. The owner
    /// of its table drops the result, once no reader can be inside it.
    pub(super) unsafe fn from_word(word: u64) -> Self {
        Self(word)
    }

    pub(super) fn into_word(self) -> u64 {
        std::mem::ManuallyDrop::new(self).0
    }

    pub(super) fn shard(&self) -> Shard<'_> {
        // SAFETY: the result borrows us.
        unsafe { Shard::new(self.0) }
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        (self.shard().len() * size_of::<Line>()) as u64
    }
}

impl Drop for OwnedShard {
    fn drop(&mut self) {
        let shard = self.shard();
        // SAFETY: each part goes back where `new` took it from, and nobody reads it any more.
        unsafe {
            if self.0 & SMALL != 0 {
                let lines = ptr::slice_from_raw_parts_mut(shard.small_lines(), shard.len);
                return drop(Box::from_raw(lines));
            }
            let count = shard.len / PAGE_LINES;
            for page in (0..count).map(|number| shard.page(number)) {
                page.drop_in_place();
                Pool::give_back(page.cast());
            }
            let directory = ptr::slice_from_raw_parts_mut(at::<u64>(self.0), 1 + count);
            drop(Box::from_raw(directory));
        }
    }
}
