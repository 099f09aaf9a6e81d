//! A list of keys that grows through a shared reference, since reads borrow their run that way.
//!
//! A `RefCell` would do, but would add a load and two stores to every read.

use std::cell::UnsafeCell;

/// A list this long is cleared of repeats before it grows.
const COMPACT_KEYS_MIN: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct ReadLog(UnsafeCell<Vec<u64>>);

impl ReadLog {
    /// Returns whether this was the first key.
    #[inline(always)]
    pub(crate) fn push(&self, key: u64) -> bool {
        // SAFETY: the type is not `Sync`, and nobody pushes while holding the result of `keys`.
        let keys = unsafe { &mut *self.0.get() };
        if keys.is_empty() || keys.len() == keys.capacity() {
            return push_rarely(keys, key);
        }
        keys.push(key);
        false
    }

    /// # Safety
    /// Nothing is pushed while the result is in use.
    #[inline]
    pub(crate) unsafe fn keys(&self) -> &[u64] {
        // SAFETY: so there is no mutable borrow.
        unsafe { &*self.0.get() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        // SAFETY: the slice is used here only.
        unsafe { self.keys() }.len()
    }

    #[inline]
    pub(crate) fn keys_mut(&mut self) -> &mut Vec<u64> {
        self.0.get_mut()
    }
}

#[cold]
fn push_rarely(keys: &mut Vec<u64>, key: u64) -> bool {
    if keys.len() >= COMPACT_KEYS_MIN {
        keys.sort_unstable();
        keys.dedup();
        keys.reserve(keys.len());
    }
    keys.push(key);
    keys.len() == 1
}
