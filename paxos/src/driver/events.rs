//! Hands events to the application, a batch at a time and bounded in bytes.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::io_handover::{IoHandover, WATCHDOG_INTERVAL, Watchdog};

/// A replica's I/O loop, which any one thread can run.
pub(super) trait IoLoop<E>: Send {
    /// Runs until it has queued events, or until `due`. False once the replica has ended.
    fn run(&mut self, events: &EventQueue<E>, due: Option<Instant>) -> bool;

    /// Closes a replica that has ended.
    fn finish(self: Box<Self>, events: &EventQueue<E>);
}

/// The queue between an [`EventSender`] and its [`Events`].
pub struct EventQueue<E> {
    state: Mutex<State<E>>,
    /// The receiver waits here for events, or for the I/O loop.
    filled: Condvar,
    /// The network thread waits here after it has handed the I/O loop over.
    released: Condvar,
    /// Called, with no lock held, when a full queue is taken or the receiver is dropped.
    on_room: Box<dyn Fn() + Send + Sync>,
    bytes_max: usize,
    /// How many events the receiver has returned.
    received: AtomicU64,
}

struct State<E> {
    queue: VecDeque<E>,
    len_bytes: usize,
    closed: bool,
    handover: IoHandover<Box<dyn IoLoop<E>>>,
}

impl<E> State<E> {
    fn is_idle(&self) -> bool {
        self.queue.is_empty() && !self.closed
    }
}

impl<E> EventQueue<E> {
    /// How many more bytes the queue should take, or `None` if the receiver is gone.
    pub fn room_bytes(&self) -> Option<usize> {
        let state = self.state.lock();
        (!state.closed).then(|| self.bytes_max.saturating_sub(state.len_bytes))
    }

    pub(super) fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Appends events that together weigh `len_bytes`, whether there is room or not.
    pub fn push(&self, events: impl IntoIterator<Item = E>, len_bytes: usize) {
        let mut state = self.state.lock();
        state.queue.extend(events);
        state.len_bytes += len_bytes;
        drop(state);
        self.filled.notify_one();
    }

    /// Offers the newest event in the queue to `amend`, and returns its answer.
    pub fn amend_last(&self, amend: impl FnOnce(&mut E) -> bool) -> bool {
        self.state.lock().queue.back_mut().is_some_and(amend)
    }

    /// Offers the I/O loop to the receiver, and blocks until the network thread must run it again.
    pub(super) fn hand_over(&self, io: Box<dyn IoLoop<E>>) -> Box<dyn IoLoop<E>> {
        let mut state = self.state.lock();
        if let Some(io) = state.handover.offer(io) {
            return io;
        }
        self.filled.notify_one();
        loop {
            match state.handover.check() {
                Watchdog::Resume(io) => return io,
                Watchdog::Sleep => _ = self.released.wait_for(&mut state, WATCHDOG_INTERVAL),
                Watchdog::Park => self.released.wait(&mut state),
            }
        }
    }

    /// Waits for events, and runs the I/O loop meanwhile if that is on offer.
    fn wait(&self, state: &mut MutexGuard<'_, State<E>>, timeout: Duration) {
        let mut now = Instant::now();
        let due = now.checked_add(timeout);
        state.handover.begin_wait(now, timeout);
        while state.is_idle() && due.is_none_or(|due| now < due) {
            if let Some(mut io) = state.handover.acquire() {
                let goes_on = MutexGuard::unlocked(state, || io.run(self, due));
                if state.handover.release(io, !goes_on) {
                    self.released.notify_one();
                }
            } else if let Some(due) = due {
                self.filled.wait_until(state, due);
            } else {
                self.filled.wait(state);
            }
            now = Instant::now();
        }
        state.handover.end_wait(now);
    }
}

/// A replica's events, in order. They end when the replica has stopped.
///
/// An application that falls behind makes its replica a laggard, which may need a snapshot. Dropping this stops the replica.
///
/// A thread that waits here may serve the replica's sockets meanwhile. A timeout of more than a
/// millisecond is then rounded up to whole ones.
#[doc(alias = "Receiver")]
pub struct Events<E> {
    shared: Arc<EventQueue<E>>,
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
        let event = self.taken.pop_front()?;
        // Only this thread writes it, which spares a locked instruction.
        let received = &self.shared.received;
        received.store(received.load(Relaxed) + 1, Relaxed);
        Some(event)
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
pub struct EventSender<E>(Arc<EventQueue<E>>);

impl<E> EventSender<E> {
    /// A queue that counts as full at `bytes_max`, and calls `on_room` when it no longer is.
    pub fn new(
        bytes_max: usize,
        on_room: impl Fn() + Send + Sync + 'static,
    ) -> (EventSender<E>, Events<E>) {
        let shared = Arc::new(EventQueue {
            state: Mutex::new(State {
                queue: VecDeque::new(),
                len_bytes: 0,
                closed: false,
                handover: IoHandover::new(),
            }),
            filled: Condvar::new(),
            released: Condvar::new(),
            on_room: Box::new(on_room),
            bytes_max,
            received: AtomicU64::new(0),
        });
        (
            EventSender(Arc::clone(&shared)),
            Events {
                shared,
                taken: VecDeque::new(),
            },
        )
    }
}

impl<E> Deref for EventSender<E> {
    type Target = EventQueue<E>;

    fn deref(&self) -> &EventQueue<E> {
        &self.0
    }
}

impl<E> Drop for EventSender<E> {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.filled.notify_one();
    }
}
