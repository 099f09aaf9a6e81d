//! The last stage: a request's caller is told how it ended.

use std::sync::atomic::Ordering::Relaxed;

use super::context::Context;
use crate::api::error::{Cause, Error};
use crate::panic::catch_panic;
use crate::request::Request;
use crate::request::end::Verdict;

/// Every request that was admitted ends here, once.
pub(super) fn finish<S>(cx: &Context, request: Request<S>, verdict: Verdict) {
    cx.unfinished.fetch_sub(1, Relaxed);
    if let Err(panic) = catch_panic(|| request.body.finish(verdict, &|| cx.clock())) {
        tracing::error!(panic, "a request's callback panicked");
    }
}

/// Ends a request that has had no effect.
pub(super) fn refuse<S>(cx: &Context, request: Request<S>, cause: Cause) {
    finish(cx, request, Err(Error::NotApplied(cause)));
}
