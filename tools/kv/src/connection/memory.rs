//! The memory that all connections hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::limits::CONNECTION_BYTES_FREE;

pub struct Pool {
    used_bytes: AtomicUsize,
    max_bytes: usize,
}

impl Pool {
    pub fn new(max_bytes: usize) -> Arc<Pool> {
        Arc::new(Pool {
            used_bytes: AtomicUsize::new(0),
            max_bytes,
        })
    }
}

/// One connection's part of the [`Pool`].
pub struct Reservation {
    pool: Arc<Pool>,
    held_bytes: usize,
}

impl Reservation {
    pub fn new(pool: Arc<Pool>) -> Reservation {
        let held_bytes = 0;
        Reservation { pool, held_bytes }
    }

    /// Records what the connection holds now. False if it has grown past what the pool has left.
    #[must_use]
    pub fn resize(&mut self, held_bytes: usize) -> bool {
        let new = held_bytes.saturating_sub(CONNECTION_BYTES_FREE);
        let old = std::mem::replace(&mut self.held_bytes, new);
        let used = &self.pool.used_bytes;
        if new <= old {
            used.fetch_sub(old - new, Ordering::Relaxed);
            return true;
        }
        used.fetch_add(new - old, Ordering::Relaxed) + (new - old) <= self.pool.max_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.held_bytes == 0
    }

    /// Whether connections should buffer no more than they must. That begins early, so that the
    /// rest of the pool is left for large requests and replies.
    pub fn is_tight(&self) -> bool {
        self.pool.used_bytes.load(Ordering::Relaxed) > self.pool.max_bytes / 4
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        (self.pool.used_bytes).fetch_sub(self.held_bytes, Ordering::Relaxed);
    }
}
