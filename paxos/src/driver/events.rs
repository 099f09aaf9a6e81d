//! Hands events to the application, a batch at a time and bounded in bytes.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::loan::{Loan, Sighting, WATCH_INTERVAL, Watch, Work};

struct Shared<E> {
    state: Mutex<State<E>>,
    /// The receiver waits here for events, or for the network work.
    filled: Condvar,
    /// The network thread waits here while its work is on loan.
    returned: Condvar,
    /// Called, with no lock held, when a full queue is taken or the receiver is dropped.
    on_room: Box<dyn Fn() + Send + Sync>,
    bytes_max: usize,
}

struct State<E> {
    queue: VecDeque<E>,
    len_bytes: usize,
    closed: bool,
    loan: Loan,
}

impl<E> State<E> {
    fn is_idle(&self) -> bool {
        self.queue.is_empty() && !self.closed
    }
}

impl<E> Shared<E> {
    /// Waits for events, and does the network work meanwhile if that is on offer.
    fn wait(&self, state: &mut MutexGuard<'_, State<E>>, timeout: Duration) {
        let mut now = Instant::now();
        let due = now.checked_add(timeout);
        state.loan.arrive(now, timeout);
        while state.is_idle() && due.is_none_or(|due| now < due) {
            if let Some(mut work) = state.loan.borrow() {
                let goes_on = MutexGuard::unlocked(state, || work.run(due));
                if state.loan.lay_down(work, !goes_on) {
                    self.returned.notify_one();
                }
            } else if let Some(due) = due {
                self.filled.wait_until(state, due);
            } else {
                self.filled.wait(state);
            }
            now = Instant::now();
        }
        state.loan.leave(now);
    }
}

/// A replica's events, in order. They end when the replica has stopped.
///
/// An application that falls behind slows the cluster's senders. Dropping this stops the replica.
///
/// A thread that waits here may do the replica's network work meanwhile. A timeout of more than a
/// millisecond is then rounded up to whole ones.
pub struct Events<E> {
    shared: Arc<Shared<E>>,
    /// Taken from the queue in one go.
    taken: VecDeque<E>,
}

impl<E> Events<E> {
    /// Waits for the next event. `None` means that the replica has stopped.
    pub fn recv(&mut self) -> Option<E> {
        self.recv_timeout(Duration::MAX)
    }

    /// The next event, if one is ready.
    pub fn try_recv(&mut self) -> Option<E> {
        self.recv_timeout(Duration::ZERO)
    }

    /// Waits up to `timeout` for the next event. [`has_ended`](Self::has_ended) tells a timeout
    /// from the end.
    #[inline]
    pub fn recv_timeout(&mut self, timeout: Duration) -> Option<E> {
        if self.taken.is_empty() {
            self.refill(timeout);
        }
        self.taken.pop_front()
    }

    /// Whether the replica has stopped and all its events have been received.
    pub fn has_ended(&self) -> bool {
        let state = self.shared.state.lock();
        self.taken.is_empty() && state.queue.is_empty() && state.closed
    }

    fn refill(&mut self, timeout: Duration) {
        let mut state = self.shared.state.lock();
        if !timeout.is_zero() {
            self.shared.wait(&mut state, timeout);
        }
        std::mem::swap(&mut state.queue, &mut self.taken);
        let was_full = std::mem::take(&mut state.len_bytes) >= self.shared.bytes_max;
        drop(state);
        if was_full {
            (self.shared.on_room)();
        }
    }
}

impl<E> Iterator for Events<E> {
    type Item = E;

    fn next(&mut self) -> Option<E> {
        self.recv()
    }
}

impl<E> Drop for Events<E> {
    fn drop(&mut self) {
        self.shared.state.lock().closed = true;
        (self.shared.on_room)();
    }
}

impl<E> fmt::Debug for Events<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}

/// The producer's end of [`Events`]. Dropping it ends them.
pub struct Outlet<E>(Arc<Shared<E>>);

impl<E> Outlet<E> {
    /// A queue that counts as full at `bytes_max`, and calls `on_room` when it no longer is.
    pub fn new(
        bytes_max: usize,
        on_room: impl Fn() + Send + Sync + 'static,
    ) -> (Outlet<E>, Events<E>) {
        let shared = Arc::new(Shared {
            state: Mutex::new(State {
                queue: VecDeque::new(),
                len_bytes: 0,
                closed: false,
                loan: Loan::new(),
            }),
            filled: Condvar::new(),
            returned: Condvar::new(),
            on_room: Box::new(on_room),
            bytes_max,
        });
        (
            Outlet(Arc::clone(&shared)),
            Events {
                shared,
                taken: VecDeque::new(),
            },
        )
    }

    /// How many more bytes the queue should take, or `None` if the receiver is gone.
    pub fn room_bytes(&self) -> Option<usize> {
        let state = self.0.state.lock();
        (!state.closed).then(|| self.0.bytes_max.saturating_sub(state.len_bytes))
    }

    /// Appends events that together weigh `len_bytes`, whether there is room or not.
    pub fn push(&self, events: impl IntoIterator<Item = E>, len_bytes: usize) {
        let mut state = self.0.state.lock();
        state.queue.extend(events);
        state.len_bytes += len_bytes;
        drop(state);
        self.0.filled.notify_one();
    }

    /// Offers the newest event in the queue to `amend`, and returns its verdict.
    pub fn amend_last(&self, amend: impl FnOnce(&mut E) -> bool) -> bool {
        self.0.state.lock().queue.back_mut().is_some_and(amend)
    }
}

/// The network thread's means to lend its work to the receiver.
pub(super) struct Lender<E>(Arc<Shared<E>>);

impl<E> Lender<E> {
    pub fn new(outlet: &Outlet<E>) -> Lender<E> {
        Lender(Arc::clone(&outlet.0))
    }

    /// Returns the work at once if the receiver should not have it, and else when it is due back.
    pub fn lend(&self, work: Box<dyn Work>) -> Box<dyn Work> {
        let mut state = self.0.state.lock();
        if let Some(work) = state.loan.offer(work) {
            return work;
        }
        self.0.filled.notify_one();
        let mut last = Sighting::default();
        loop {
            match state.loan.watch(&mut last) {
                Watch::Resume(work) => return work,
                Watch::Again => _ = self.0.returned.wait_for(&mut state, WATCH_INTERVAL),
                Watch::Park => self.0.returned.wait(&mut state),
            }
        }
    }
}

impl<E> Drop for Outlet<E> {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.filled.notify_one();
    }
}
