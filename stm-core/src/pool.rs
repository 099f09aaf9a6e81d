//! A slab allocator: cells of one size, cut from chunks of 2 MiB.
//!
//! Only the writer adds values and shards to a store, and only the writer frees them. So a pool
//! needs no lock and no header for each cell, and its chunks can be huge pages. A chunk is aligned
//! to its size and begins with a [`Header`], so a cell is given back by its address alone.
//!
//! The *owner* of a pool is the writer of its store, or whoever has the store to themselves.

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use crate::platform::chunk::{CHUNK_BYTES, PageSize, allocate_chunk, free_chunk};

pub(crate) struct Pool(NonNull<State>);

// SAFETY: a pool owns its state and its chunks, like a box.
unsafe impl Send for Pool {}
// SAFETY: whatever touches the state through a shared reference is unsafe, and for the owner only.
unsafe impl Sync for Pool {}

struct State {
    cell: Layout,
    /// The chunks that have room. The last one is filled first.
    open: Vec<NonNull<Header>>,
    chunks: usize,
    /// An empty chunk is kept, so that a pool at the edge of one does not map it over and over.
    spare: Option<NonNull<Header>>,
}

struct Header {
    pool: NonNull<State>,
    cell_bytes: usize,
    /// The last cell that was given back. It holds the address of the one before.
    returned: *mut u8,
    /// The offset of the first cell that has never been taken.
    fresh: usize,
    taken: usize,
}

impl Header {
    #[inline]
    fn is_full(&self) -> bool {
        self.returned.is_null() && self.fresh + self.cell_bytes > CHUNK_BYTES
    }

    #[inline]
    fn of(cell: *mut u8) -> *mut Self {
        cell.map_addr(|address| address & !(CHUNK_BYTES - 1)).cast()
    }
}

impl Pool {
    /// Cells are aligned to at least eight bytes. No memory is mapped until the first is taken.
    pub(crate) fn new(item: Layout) -> Self {
        let cell = Layout::from_size_align(item.size().max(8), item.align().max(8));
        let cell = cell.expect("the item is small").pad_to_align();
        assert!(cell.size() <= CHUNK_BYTES / 4);
        Self(NonNull::from(Box::leak(Box::new(State {
            cell,
            open: Vec::new(),
            chunks: 0,
            spare: None,
        }))))
    }

    /// Uninitialised room for one item.
    ///
    /// # Safety
    /// The caller is the owner.
    #[inline]
    pub(crate) unsafe fn take(&self) -> *mut u8 {
        // SAFETY: only the owner touches the state and the headers. An open chunk has a returned
        // cell, which holds a link, or else a fresh one.
        unsafe {
            let state = &mut *self.0.as_ptr();
            let chunk = match state.open.last() {
                Some(&chunk) => chunk,
                None => state.open_chunk(self.0),
            };
            let header = &mut *chunk.as_ptr();
            let mut cell = header.returned;
            if cell.is_null() {
                cell = chunk.as_ptr().cast::<u8>().add(header.fresh);
                header.fresh += header.cell_bytes;
            } else {
                header.returned = cell.cast::<*mut u8>().read();
            }
            header.taken += 1;
            if header.is_full() {
                state.open.pop();
            }
            cell
        }
    }

    /// # Safety
    /// `cell` came from [`Pool::take`] and is not used again. The caller is the owner of that pool.
    #[inline]
    pub(crate) unsafe fn give_back(cell: *mut u8) {
        // SAFETY: a chunk and its pool's state live while any cell is taken, and only the owner
        // touches them. A cell has room for a link.
        unsafe {
            let chunk = NonNull::new_unchecked(Header::of(cell));
            let header = &mut *chunk.as_ptr();
            if header.is_full() {
                (*header.pool.as_ptr()).open.push(chunk);
            }
            cell.cast::<*mut u8>().write(header.returned);
            header.returned = cell;
            header.taken -= 1;
            if header.taken == 0 {
                (*header.pool.as_ptr()).close_chunk(chunk);
            }
        }
    }

    /// # Safety
    /// `cell` is taken, and the caller is the owner of its pool.
    #[inline]
    pub(crate) unsafe fn cell_bytes(cell: *mut u8) -> usize {
        // SAFETY: so its chunk is alive, and nobody else writes to the header.
        unsafe { (*Header::of(cell)).cell_bytes }
    }
}

impl State {
    #[cold]
    fn open_chunk(&mut self, pool: NonNull<Self>) -> NonNull<Header> {
        let chunk = self.spare.take().unwrap_or_else(|| {
            self.chunks += 1;
            // A small pool pays only for the pages that it touches.
            let is_first = self.chunks == 1;
            allocate_chunk(if is_first {
                PageSize::Small
            } else {
                PageSize::Huge
            })
            .cast()
        });
        let header = Header {
            pool,
            cell_bytes: self.cell.size(),
            returned: ptr::null_mut(),
            // The header has a cache line to itself, since readers load the cells beside it.
            fresh: size_of::<Header>().next_multiple_of(self.cell.align().max(64)),
            taken: 0,
        };
        // SAFETY: the chunk is aligned, and none of it is in use.
        unsafe { chunk.write(header) };
        self.open.push(chunk);
        chunk
    }

    /// # Safety
    /// The chunk is an open one of this pool, and none of its cells is taken.
    #[cold]
    unsafe fn close_chunk(&mut self, chunk: NonNull<Header>) {
        self.open.retain(|&open| open != chunk);
        if self.spare.is_none() {
            self.spare = Some(chunk);
            return;
        }
        self.chunks -= 1;
        // SAFETY: nothing leads to the chunk any more.
        unsafe { free_chunk(chunk.cast()) };
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: we are the owner. A cell that has been leaked keeps its chunk and the state.
        unsafe {
            let state = &mut *self.0.as_ptr();
            if let Some(spare) = state.spare.take() {
                state.chunks -= 1;
                free_chunk(spare.cast());
            }
            debug_assert!(
                state.chunks == 0 || std::thread::panicking(),
                "a cell has leaked"
            );
            if state.chunks == 0 {
                drop(Box::from_raw(self.0.as_ptr()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_never_overlap_and_empty_chunks_go_back() {
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[repr(align(128))]
        struct Item([u64; 80]);

        let pool = Pool::new(Layout::new::<Item>());
        let (mut rng, mut held) = (fastrand::Rng::with_seed(1), Vec::new());
        // SAFETY: this thread owns the pool, and uses each cell only while it is taken.
        unsafe {
            let chunks = || pool.0.as_ref().chunks;
            for wanted in [10_000, 100, 7_000, 6_000, 10_000, 0] {
                while held.len() < wanted {
                    let (cell, item) = (pool.take().cast::<Item>(), Item([rng.u64(..); 80]));
                    assert!(cell.is_aligned());
                    cell.write(item);
                    held.push((cell, item));
                }
                while held.len() > wanted {
                    let (cell, item) = held.swap_remove(rng.usize(..held.len()));
                    assert_eq!(cell.read(), item);
                    Pool::give_back(cell.cast());
                }
                assert!(chunks() <= 4, "returned cells are taken again");
            }
            assert_eq!(chunks(), 1);
        }
    }
}
