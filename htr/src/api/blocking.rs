//! Marks the threads that process requests. A blocking call on one of them could deadlock.

use std::cell::Cell;

thread_local! {
    static DRIVES_REQUESTS: Cell<bool> = const { Cell::new(false) };
}

/// Marks this thread as one that requests need in order to finish.
pub(crate) fn forbid_blocking() {
    DRIVES_REQUESTS.set(true);
}

/// Marks this thread in that way until it is dropped.
pub(crate) struct NoBlocking(bool);

impl NoBlocking {
    pub(crate) fn begin() -> Self {
        NoBlocking(DRIVES_REQUESTS.replace(true))
    }
}

impl Drop for NoBlocking {
    fn drop(&mut self) {
        DRIVES_REQUESTS.set(self.0);
    }
}

pub(crate) fn drives_requests() -> bool {
    DRIVES_REQUESTS.get()
}

pub(crate) fn assert_may_block() {
    assert!(
        !drives_requests(),
        "a transaction or a callback must not wait for another request"
    );
}
