//! Wakes a thread that waits for sockets, with a system call only if it really sleeps.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use mio::{Events, Poll, Token};

pub(super) const WAKER_TOKEN: Token = Token(usize::MAX);

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const NOTIFIED: u8 = 2;

/// Ends the present or the next wait of a network thread. Any thread may use it.
#[derive(Clone, Debug)]
pub struct Waker(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// Changed by acquire-release swaps alone, so the sleeper sees what preceded every wake.
    state: AtomicU8,
    waker: mio::Waker,
}

impl Waker {
    pub(super) fn new(poll: &Poll) -> io::Result<Waker> {
        let waker = mio::Waker::new(poll.registry(), WAKER_TOKEN)?;
        Ok(Waker(Arc::new(Shared {
            state: AtomicU8::new(AWAKE),
            waker,
        })))
    }

    /// Makes the thread look at its queues again. Fill the queue first.
    pub fn wake(&self) {
        if self.0.state.swap(NOTIFIED, Ordering::AcqRel) == ASLEEP
            && let Err(error) = self.0.waker.wake()
        {
            tracing::error!(%error, "cannot wake the network thread");
        }
    }

    /// Waits for sockets, a wake or the timeout, and says whether `wake` was called.
    /// The caller must look at its queues before it waits again.
    pub(super) fn wait(
        &self,
        poll: &mut Poll,
        events: &mut Events,
        timeout: Duration,
    ) -> io::Result<bool> {
        let state = &self.0.state;
        let next = if timeout.is_zero() { AWAKE } else { ASLEEP };
        let notified_before = state.swap(next, Ordering::AcqRel) == NOTIFIED;
        let mut result = poll.poll(
            events,
            Some(if notified_before {
                Duration::ZERO
            } else {
                timeout
            }),
        );
        // A process that is continued after a pause must see its sockets before its timers.
        while result
            .as_ref()
            .is_err_and(|error| error.kind() == io::ErrorKind::Interrupted)
        {
            result = poll.poll(events, Some(Duration::ZERO));
        }
        let notified_since = state.swap(AWAKE, Ordering::AcqRel) == NOTIFIED;
        result.map(|()| notified_before || notified_since)
    }
}
