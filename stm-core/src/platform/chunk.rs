//! Blocks of raw memory that are aligned to their size, which is that of a huge page.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

pub(crate) const CHUNK_BYTES: usize = 2 << 20;

const LAYOUT: Layout = match Layout::from_size_align(CHUNK_BYTES, CHUNK_BYTES) {
    Ok(layout) => layout,
    Err(_) => panic!("the size is a power of two"),
};

/// A huge page takes one page fault in place of 512, but all of it is resident from the start.
#[derive(Clone, Copy)]
pub(crate) enum PageSize {
    Small,
    Huge,
}

/// Ends the process if the system has no room, as `Vec` does.
pub(crate) fn allocate_chunk(pages: PageSize) -> NonNull<u8> {
    NonNull::new(map(pages)).unwrap_or_else(|| alloc::handle_alloc_error(LAYOUT))
}

#[cfg(target_os = "linux")]
fn map(pages: PageSize) -> *mut u8 {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    let advice = match pages {
        PageSize::Small => libc::MADV_NOHUGEPAGE,
        PageSize::Huge => libc::MADV_HUGEPAGE,
    };
    // SAFETY: an anonymous mapping at an address of the kernel's choice aliases nothing. The other
    // calls are on parts of it, and refused advice only costs speed.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), 2 * CHUNK_BYTES, access, flags, -1, 0);
        if start == libc::MAP_FAILED {
            return std::ptr::null_mut();
        }
        // The higher of two aligned places touches the chunk before, so their mappings merge.
        let before = CHUNK_BYTES - start.addr() % CHUNK_BYTES;
        let chunk = start.add(before);
        libc::munmap(start, before);
        if before < CHUNK_BYTES {
            libc::munmap(chunk.add(CHUNK_BYTES), CHUNK_BYTES - before);
        }
        libc::madvise(chunk, CHUNK_BYTES, advice);
        chunk.cast()
    }
}

#[cfg(not(target_os = "linux"))]
fn map(_pages: PageSize) -> *mut u8 {
    // SAFETY: the layout is not empty.
    unsafe { alloc::alloc(LAYOUT) }
}

/// # Safety
/// `chunk` came from [`allocate_chunk`] and is not used again.
pub(crate) unsafe fn free_chunk(chunk: NonNull<u8>) {
    // SAFETY: the memory goes back where it came from, with its size.
    unsafe {
        #[cfg(target_os = "linux")]
        libc::munmap(chunk.as_ptr().cast(), CHUNK_BYTES);
        #[cfg(not(target_os = "linux"))]
        alloc::dealloc(chunk.as_ptr(), LAYOUT);
    }
}
