//! The caller's end of a request that is under way.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use parking_lot::{Condvar, Mutex};

use crate::api::blocking::assert_may_block;
use crate::api::error::{Cause, Error};

/// Whether the caller still wants a request to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Interest {
    Waiting,
    /// Nobody will take the result: the request may run, but is not kept suspended.
    Gone,
    Cancelled,
}

/// Where a request's result goes.
pub(crate) trait Reply<O, E>: Send + 'static {
    fn interest(&self) -> Interest {
        Interest::Waiting
    }

    fn send(self, result: Result<O, Error<E>>);
}

pub(crate) struct Callback<F>(pub(crate) F);

impl<O, E, F: FnOnce(Result<O, Error<E>>) + Send + 'static> Reply<O, E> for Callback<F> {
    fn send(self, result: Result<O, Error<E>>) {
        (self.0)(result);
    }
}

/// Makes whoever holds requests look at their [`Interest`] again.
pub(crate) trait InterestWatcher: Send + Sync {
    fn interest_changed(&self);
}

struct Slot<O, E> {
    state: Mutex<State<O, E>>,
    finished: Condvar,
    cancelled: AtomicBool,
    dropped: AtomicBool,
}

struct State<O, E> {
    result: Option<Result<O, Error<E>>>,
    finished: bool,
    waker: Option<Waker>,
}

/// A request that is under way. [`wait`](Pending::wait) for it, or await it under any executor.
///
/// Dropping it does not cancel the request, but a request that nobody waits for is not kept
/// suspended in `retry`.
#[must_use = "only the result tells whether the request was applied"]
pub struct Pending<O, E = crate::api::error::Never> {
    slot: Arc<Slot<O, E>>,
    holder: Arc<dyn InterestWatcher>,
}

/// The other end of a [`Pending`].
pub(crate) struct Promise<O, E>(Option<Arc<Slot<O, E>>>);

pub(crate) fn channel<O, E>(holder: Arc<dyn InterestWatcher>) -> (Promise<O, E>, Pending<O, E>) {
    let state = State {
        result: None,
        finished: false,
        waker: None,
    };
    let slot = Arc::new(Slot {
        state: Mutex::new(state),
        finished: Condvar::new(),
        cancelled: AtomicBool::new(false),
        dropped: AtomicBool::new(false),
    });
    (Promise(Some(Arc::clone(&slot))), Pending { slot, holder })
}

impl<O, E> Promise<O, E> {
    fn keep(&mut self, result: impl FnOnce() -> Result<O, Error<E>>) {
        let Some(slot) = self.0.take() else { return };
        let mut state = slot.state.lock();
        state.result = Some(result());
        state.finished = true;
        let waker = state.waker.take();
        drop(state);
        slot.finished.notify_one();
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl<O: Send + 'static, E: Send + 'static> Reply<O, E> for Promise<O, E> {
    fn interest(&self) -> Interest {
        match &self.0 {
            Some(slot) if slot.cancelled.load(Ordering::SeqCst) => Interest::Cancelled,
            Some(slot) if !slot.dropped.load(Ordering::SeqCst) => Interest::Waiting,
            _ => Interest::Gone,
        }
    }

    fn send(mut self, result: Result<O, Error<E>>) {
        self.keep(|| result);
    }
}

/// A thread that unwinds drops the requests that it holds; their callers must not wait for ever.
impl<O, E> Drop for Promise<O, E> {
    fn drop(&mut self) {
        let reason = "the thread that held the request has stopped";
        self.keep(|| Err(Error::Unknown(Cause::Stopped(reason.to_owned()))));
    }
}

impl<O, E> Pending<O, E> {
    /// Blocks until the request finishes.
    ///
    /// # Panics
    ///
    /// Inside a callback or a transaction on a replica's own threads, where it could deadlock.
    pub fn wait(self) -> Result<O, Error<E>> {
        assert_may_block();
        let mut state = self.slot.state.lock();
        loop {
            if let Some(result) = state.result.take() {
                return result;
            }
            assert!(!state.finished, "the result was taken by an earlier poll");
            self.slot.finished.wait(&mut state);
        }
    }

    /// Whether the result is ready.
    pub fn is_finished(&self) -> bool {
        self.slot.state.lock().finished
    }

    /// Asks to stop the request. A run that is already broadcast cannot be recalled, so the
    /// result still tells what happened: `NotApplied(Cancelled)`, or the outcome of that run.
    pub fn cancel(&self) {
        self.slot.cancelled.store(true, Ordering::SeqCst);
        self.holder.interest_changed();
    }
}

impl<O, E> Future for Pending<O, E> {
    type Output = Result<O, Error<E>>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.slot.state.lock();
        if let Some(result) = state.result.take() {
            return Poll::Ready(result);
        }
        state.waker = Some(context.waker().clone());
        Poll::Pending
    }
}

impl<O, E> Drop for Pending<O, E> {
    fn drop(&mut self) {
        if !self.is_finished() {
            self.slot.dropped.store(true, Ordering::SeqCst);
            self.holder.interest_changed();
        }
    }
}

impl<O, E> fmt::Debug for Pending<O, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let finished = self.is_finished();
        f.debug_struct("Pending")
            .field("finished", &finished)
            .finish()
    }
}
