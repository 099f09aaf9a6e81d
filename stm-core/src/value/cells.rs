//! Where a collection keeps values that do not fit a word, if they own no other memory.
//!
//! Such a value takes just its own size in a pool. Any other value is boxed, behind an estimate of
//! the memory that it holds.

use std::alloc::Layout;
use std::mem::needs_drop;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::platform::UNPOOLED_VALUES;
use crate::pool::Pool;

const POOLED_BYTES_MAX: usize = 1024;

/// The layout of a `T` in a pool, if it belongs in one. Its `Parts` say whether it owns memory.
pub(super) fn cell_of<T, Parts>() -> Option<Layout> {
    let is_small = size_of::<T>().max(align_of::<T>()) <= POOLED_BYTES_MAX;
    (is_small && !needs_drop::<Parts>()).then(Layout::new::<T>)
}

pub(crate) struct Cells {
    pool: Option<Pool>,
    /// Only the pool's owner uses it.
    unpooled: AtomicU32,
}

impl Cells {
    pub(crate) fn new(cell: Option<Layout>) -> Self {
        Self {
            pool: cell.map(Pool::new),
            unpooled: AtomicU32::new(0),
        }
    }

    /// Room for one value, or `None` if it is to be boxed.
    ///
    /// # Safety
    /// The caller is the owner of the pool.
    #[inline]
    pub(super) unsafe fn take(&self) -> Option<*mut u8> {
        let (pool, unpooled) = (self.pool.as_ref()?, self.unpooled.load(Relaxed));
        if unpooled != UNPOOLED_VALUES {
            self.unpooled.store(unpooled + 1, Relaxed);
            return None;
        }
        // SAFETY: the same contract.
        Some(unsafe { pool.take() })
    }
}
