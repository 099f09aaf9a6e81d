//! Walks over stored data, which may nest deeper than a new value may.
//!
//! The first release had no limit on nesting. A walk that meets a deep value is repeated on a thread
//! with a large stack, so its verdict does not depend on the stack of its caller.

use std::panic::resume_unwind;
use std::thread;

use super::depth::{Depth, STORED_LEVELS_MAX, TooDeep};
use super::error::ValueError;

const TOO_DEEP: &str = "a value nests more than 32768 levels deep";
const NO_THREAD: &str = "a value nests deeply, and no thread with a large stack could be started";

/// A level takes a few KiB in a debug build. Only the part that is used takes memory.
const STACK_BYTES: usize = STORED_LEVELS_MAX as usize * (16 << 10);

/// A `walk` that fails must leave nothing behind, since it may be called again.
#[inline]
pub(super) fn walk_stored<T: Send>(
    mut walk: impl FnMut(Depth) -> Result<T, ValueError> + Send,
) -> Result<T, ValueError> {
    match walk(Depth::SHALLOW) {
        Err(error) if error == TooDeep.into() => on_large_stack(walk),
        result => result,
    }
}

#[cold]
fn on_large_stack<T: Send>(
    walk: impl FnOnce(Depth) -> Result<T, ValueError> + Send,
) -> Result<T, ValueError> {
    let walked = thread::scope(|scope| {
        let thread = thread::Builder::new().stack_size(STACK_BYTES);
        let thread = thread.spawn_scoped(scope, || walk(Depth::STORED));
        let thread = thread.map_err(|_| ValueError::limit(NO_THREAD))?;
        thread.join().unwrap_or_else(|panic| resume_unwind(panic))
    });
    walked.map_err(|error| match error == TooDeep.into() {
        true => ValueError::limit(TOO_DEEP),
        false => error,
    })
}
