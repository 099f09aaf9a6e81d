//! A small number for each live thread, so that each announces its snapshots in its own cache line.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

static NEVER_USED: AtomicUsize = AtomicUsize::new(0);
static RELEASED: Mutex<Vec<usize>> = Mutex::new(Vec::new());

thread_local!(static NUMBER: ThreadNumber = ThreadNumber::take());

struct ThreadNumber(usize);

impl ThreadNumber {
    fn take() -> Self {
        let released = RELEASED
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .pop();
        Self(released.unwrap_or_else(|| NEVER_USED.fetch_add(1, Ordering::Relaxed)))
    }
}

impl Drop for ThreadNumber {
    fn drop(&mut self) {
        RELEASED
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(self.0);
    }
}

/// This thread's number. Sharing one is slow but safe, so a thread that is ending borrows zero.
#[inline]
pub(crate) fn thread_number() -> usize {
    NUMBER.try_with(|number| number.0).unwrap_or(0)
}
