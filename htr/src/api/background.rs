//! Runs a blocking call on a thread of its own, so that an async caller can await it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::{io, thread};

use crate::api::error::Never;
use crate::api::pending::{self, InterestWatcher, Reply};

/// The call goes on whether or not anybody waits for it.
struct Unwatched;

impl InterestWatcher for Unwatched {
    fn interest_changed(&self) {}
}

/// Starts `call` at once. It fails if the system refuses a thread, and a panic reaches the caller.
pub(crate) fn spawn<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    builder: thread::Builder,
    call: F,
) -> impl Future<Output = io::Result<T>> + Send + use<T, F> {
    let (promise, pending) = pending::channel::<_, Never>(Arc::new(Unwatched));
    let thread = builder.spawn(|| promise.send(Ok(catch_unwind(AssertUnwindSafe(call)))));
    async {
        thread?;
        let outcome = pending.await.map_err(io::Error::other)?;
        Ok(outcome.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}
