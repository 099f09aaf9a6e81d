//! Counts what each thread allocates.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub allocations: u64,
    pub frees: u64,
    pub net_bytes: i64,
    pub peak_bytes: i64,
}

thread_local! {
    static USAGE: Cell<Usage> =
        const { Cell::new(Usage { allocations: 0, frees: 0, net_bytes: 0, peak_bytes: 0 }) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut usage = USAGE.get();
        usage.allocations += 1;
        usage.net_bytes += layout.size() as i64;
        usage.peak_bytes = usage.peak_bytes.max(usage.net_bytes);
        USAGE.set(usage);
        // SAFETY: the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let mut usage = USAGE.get();
        usage.frees += 1;
        usage.net_bytes -= layout.size() as i64;
        USAGE.set(usage);
        // SAFETY: the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// What this thread allocates and frees during `work`. Calls do not nest.
pub fn measure(work: impl FnOnce()) -> Usage {
    USAGE.set(Usage::default());
    work();
    USAGE.get()
}
