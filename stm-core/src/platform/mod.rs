//! Everything that the model checker replaces: atomics, cells, raw memory and table sizes.
//!
//! `tests/loom` compiles the rest of the crate, unchanged, over its own copy of this module.

pub(crate) mod chunk;
mod thread_number;
mod words;

use std::hash::{BuildHasher, RandomState};

pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU64, fence};
pub(crate) use thread_number::thread_number;
pub use words::Words;

/// An array has a stripe for each element, up to two to this power.
pub(crate) const ARRAY_STRIPE_BITS_MAX: u32 = 14;
/// A growable collection has two to this power stripes.
pub(crate) const TABLE_STRIPE_BITS: u32 = 12;
/// A growable collection has two to this power shards.
pub(crate) const SHARD_BITS: u32 = 10;
/// A large shard is made of pages of this many cache lines.
pub(crate) const PAGE_LINES: usize = 64;
/// A collection boxes this many values before it begins a pool, so a small one maps no memory.
pub(crate) const UNPOOLED_VALUES: u32 = 32;
/// Undo records are allocated and freed this many at a time.
pub(crate) const CHUNK_RECORDS: usize = 256;
/// The first block of readers' slots is for this many threads. Each further one is twice as large.
pub(crate) const BLOCK_THREADS: usize = 8;
/// Snapshots that one thread can hold before it looks for vacant slots elsewhere.
pub(crate) const THREAD_SLOTS: usize = 4;

/// A secret that places keys inside a shard. Nothing observable depends on it.
pub(crate) fn placement_seed() -> u64 {
    RandomState::new().hash_one(0_u8)
}

/// `std::cell::UnsafeCell` with loom's interface.
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    #[inline]
    pub(crate) fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub(crate) fn with<R>(&self, read: impl FnOnce(*const T) -> R) -> R {
        read(self.0.get())
    }

    #[inline]
    pub(crate) fn with_mut<R>(&self, write: impl FnOnce(*mut T) -> R) -> R {
        write(self.0.get())
    }
}

/// Starts to bring `word` into the cache.
#[inline(always)]
pub fn prefetch(word: &AtomicU64) {
    prefetch_address(word.as_ptr().addr() as u64);
    // A load whose result nothing waits for does much the same.
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(word.load(std::sync::atomic::Ordering::Relaxed));
}

/// The same for any address, valid or not, on a processor that has an instruction for it.
#[inline(always)]
pub(crate) fn prefetch_address(_address: u64) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE. A prefetch changes no visible state, and never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(_address as usize));
    }
}
