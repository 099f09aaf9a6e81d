//! A small number for each live thread, so that each announces its snapshots in its own cache line.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

static NEVER_USED: AtomicUsize = AtomicUsize::new(0);
static VACATED: Mutex<Vec<usize>> = Mutex::new(Vec::new());

thread_local!(static SEAT: Seat = Seat::take());

struct Seat(usize);

impl Seat {
    fn take() -> Self {
        let vacated = VACATED.lock().unwrap_or_else(PoisonError::into_inner).pop();
        Self(vacated.unwrap_or_else(|| NEVER_USED.fetch_add(1, Ordering::Relaxed)))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        VACATED
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(self.0);
    }
}

/// This thread's number. Sharing one is slow but safe, so a thread that is ending borrows zero.
#[inline]
pub(crate) fn seat() -> usize {
    SEAT.try_with(|seat| seat.0).unwrap_or(0)
}
