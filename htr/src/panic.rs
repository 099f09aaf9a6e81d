//! Turning a panic in a user's code into a value.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Messages travel to clients and into the session table.
const MESSAGE_CHARS_MAX: usize = 512;

/// Runs `code`, and returns the message of its panic, if any.
#[inline]
pub(crate) fn catch_panic<T>(code: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(code)).map_err(|payload| {
        let text = htr_tob::panic_message(&*payload);
        text.chars().take(MESSAGE_CHARS_MAX).collect()
    })
}
