//! Zeroed runs of atomic words.
//!
//! On Linux long runs are mapped directly: they go back to the system when dropped, and the
//! longest get huge pages, which spare a random read its page walk.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

/// A run of atomic words that begin as zeroes.
pub struct Words {
    start: NonNull<AtomicU64>,
    len: usize,
    mapped: bool,
}

// SAFETY: `Words` owns its memory, like a `Box<[AtomicU64]>`.
unsafe impl Send for Words {}
// SAFETY: shared access is to atomics only.
unsafe impl Sync for Words {}

impl Words {
    /// `None` if the system has no room.
    pub(crate) fn try_zeroed(len: usize) -> Option<Self> {
        let layout = layout(len)?;
        let mapping = pages::map(layout.size());
        // SAFETY: the layout is never empty.
        let start = mapping.or_else(|| NonNull::new(unsafe { alloc::alloc_zeroed(layout) }))?;
        Some(Self {
            start: start.cast(),
            len,
            mapped: mapping.is_some(),
        })
    }

    /// Ends the process if the system has no room, as `Vec` does.
    pub fn zeroed(len: usize) -> Self {
        Self::try_zeroed(len).unwrap_or_else(|| {
            alloc::handle_alloc_error(layout(len).unwrap_or(Layout::new::<AtomicU64>()))
        })
    }
}

fn layout(len: usize) -> Option<Layout> {
    Layout::array::<AtomicU64>(len.max(1)).ok()
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline(always)]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: `start` heads `len` words that began as zeroes and live as long as `self`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        let layout = layout(self.len).expect("it was allocated with this layout");
        // SAFETY: the memory goes back where it came from, with its size, and nothing borrows it.
        unsafe {
            if self.mapped {
                pages::unmap(self.start.cast(), layout.size());
            } else {
                alloc::dealloc(self.start.as_ptr().cast(), layout);
            }
        }
    }
}

#[cfg(target_os = "linux")]
mod pages {
    use std::ptr::{self, NonNull};

    const MAPPED_BYTES_MIN: usize = 64 << 10;
    const HUGE_PAGE_BYTES: usize = 2 << 20;

    /// Linux aligns a mapping to huge pages when its length is a multiple of their size.
    fn rounded(bytes: usize) -> usize {
        if bytes < HUGE_PAGE_BYTES {
            bytes
        } else {
            bytes.next_multiple_of(HUGE_PAGE_BYTES)
        }
    }

    pub(super) fn map(bytes: usize) -> Option<NonNull<u8>> {
        if bytes < MAPPED_BYTES_MIN {
            return None;
        }
        let bytes = rounded(bytes);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: an anonymous mapping at an address of the kernel's choice aliases nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return None;
        }
        if bytes >= HUGE_PAGE_BYTES {
            // SAFETY: the range is ours, and the advice changes no contents. A refusal costs speed.
            unsafe { libc::madvise(start, bytes, libc::MADV_HUGEPAGE) };
        }
        NonNull::new(start.cast())
    }

    /// # Safety
    /// `start` came from `map(bytes)` and is not used again.
    pub(super) unsafe fn unmap(start: NonNull<u8>, bytes: usize) {
        // SAFETY: by the contract this is a whole mapping of ours.
        unsafe { libc::munmap(start.as_ptr().cast(), rounded(bytes)) };
    }
}

#[cfg(not(target_os = "linux"))]
mod pages {
    use std::ptr::NonNull;

    pub(super) fn map(_bytes: usize) -> Option<NonNull<u8>> {
        None
    }

    pub(super) unsafe fn unmap(_start: NonNull<u8>, _bytes: usize) {}
}
