//! `src/platform` for loom, with tables so small that a few commits reach every path.
//!
//! Freeing memory counts as a write to it, so loom reports a read that is not ordered before it.

#[path = "../../src/platform/chunk.rs"]
pub(crate) mod chunk;

use std::ops::Deref;

pub(crate) use loom::sync::Arc;
pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU64, fence};

pub(crate) const ARRAY_STRIPE_BITS_MAX: u32 = 1;
pub(crate) const TABLE_STRIPE_BITS: u32 = 2;
pub(crate) const SHARD_BITS: u32 = 2;
pub(crate) const PAGE_LINES: usize = 2;
pub(crate) const UNPOOLED_VALUES: u32 = 0;
pub(crate) const CHUNK_RECORDS: usize = 1;
pub(crate) const BLOCK_THREADS: usize = 1;
pub(crate) const THREAD_SLOTS: usize = 1;

/// All threads compete for one slot.
pub(crate) fn thread_number() -> usize {
    0
}

pub(crate) fn placement_seed() -> u64 {
    0
}

pub(crate) fn prefetch(_word: &AtomicU64) {}

pub(crate) fn prefetch_address(_address: u64) {}

pub(crate) struct UnsafeCell<T>(loom::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::cell::UnsafeCell::new(value))
    }
}

impl<T> Deref for UnsafeCell<T> {
    type Target = loom::cell::UnsafeCell<T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> Drop for UnsafeCell<T> {
    fn drop(&mut self) {
        self.0.with_mut(|_| ());
    }
}

pub(crate) struct Words {
    words: Box<[AtomicU64]>,
    memory: UnsafeCell<()>,
}

// SAFETY: the cell holds nothing.
unsafe impl Sync for Words {}

impl Words {
    pub(crate) fn try_zeroed(len: usize) -> Option<Self> {
        Some(Self::zeroed(len))
    }

    pub(crate) fn zeroed(len: usize) -> Self {
        Self {
            words: (0..len).map(|_| AtomicU64::new(0)).collect(),
            memory: UnsafeCell::new(()),
        }
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        self.memory.with(|_| &self.words)
    }
}
