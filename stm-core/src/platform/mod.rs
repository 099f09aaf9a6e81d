//! Everything that the model checker replaces: atomics, cells, raw memory and table sizes.
//!
//! `tests/loom` compiles the rest of the crate, unchanged, over its own copy of this module.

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
/// Undo records are allocated and freed this many at a time.
pub(crate) const CHUNK_RECORDS: usize = 256;
/// Readers' slots are allocated for this many threads at a time.
pub(crate) const BLOCK_THREADS: usize = 8;
/// Snapshots that one thread can hold before it spills into the next thread's slots.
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
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch changes no visible state.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(word.as_ptr().cast());
    }
    // A load whose result nothing waits for does much the same.
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(word.load(std::sync::atomic::Ordering::Relaxed));
}
