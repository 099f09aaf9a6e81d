//! The fourth stage: this replica's messages on their way through the log.
//!
//! The log delivers a replica's messages in the order in which it sent them, so a FIFO queue is
//! enough to match each delivered message with its request.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use htr_tob::{SendError, Seq};
use parking_lot::Mutex;

use super::context::Context;
use super::sweep::Sweep;
use super::window::Window;
use crate::api::transaction::Kind;
use crate::format::codec::to_bytes;
use crate::format::message::Header;
use crate::request::{InFlight, Request};

/// Room comes with own deliveries; this only covers a queue that is full for another reason.
pub(super) const ROOM_RECHECK: Duration = Duration::from_millis(50);

/// Only the latest notices matter, so older ones give way.
const NOTICES_MAX: usize = 16;

pub(crate) struct Outbox<S> {
    cx: Arc<Context>,
    state: Mutex<State<S>>,
}

struct State<S> {
    /// `None` for a notice, and for a request that was given up.
    sent: VecDeque<Option<InFlight<S>>>,
    first: Seq,
    window: Window,
    /// Messages of the replica itself that found no room yet.
    notices: VecDeque<Vec<u8>>,
}

impl<S> Outbox<S> {
    pub(super) fn new(cx: Arc<Context>) -> Self {
        let state = Mutex::new(State {
            sent: VecDeque::new(),
            first: Seq(0),
            window: Window::new(cx.limits.in_flight_max),
            notices: VecDeque::new(),
        });
        Outbox { cx, state }
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().sent.len()
    }

    /// This replica's messages that are still on their way.
    pub(super) fn undelivered(&self) -> Range<Seq> {
        let state = self.state.lock();
        state.first..Seq(state.first.0 + state.sent.len() as u64)
    }

    /// Broadcasts a run's message. A refusal gives the request back.
    pub(super) fn send(&self, message: &[u8], run: InFlight<S>) -> Option<(SendError, Request<S>)> {
        let (len_bytes, max_bytes) = (message.len(), self.cx.limits.transaction_bytes_max);
        if len_bytes > max_bytes && run.request.label.kind != Kind::Session {
            let error = SendError::TooLarge {
                len_bytes,
                max_bytes,
            };
            return Some((error, run.request));
        }
        let deadline = run.request.deadline;
        let mut state = self.state.lock();
        if let Err(error) = self.cx.tob.try_send(message) {
            return Some((error, run.request));
        }
        state.sent.push_back(Some(run));
        self.set_backpressure(&state);
        drop(state);
        self.cx.tob.flush();
        Sweep::schedule(&self.cx, deadline, |sweep| self.sweep(sweep));
        None
    }

    /// Broadcasts a message of the replica itself, as soon as there is room.
    pub(super) fn send_notice(&self, header: &Header<'_>) {
        self.send_notice_bytes(to_bytes(header));
    }

    pub(crate) fn send_notice_bytes(&self, notice: Vec<u8>) {
        let mut state = self.state.lock();
        state.notices.push_back(notice);
        if state.notices.len() > NOTICES_MAX {
            state.notices.pop_front();
        }
        drop(state);
        self.send_kept_notices();
    }

    /// Broadcasts a message of the replica itself if there is room now. It must be flushed.
    pub(super) fn try_send_notice(&self, notice: &[u8]) -> bool {
        let mut state = self.state.lock();
        let is_sent = self.cx.tob.try_send(notice).is_ok();
        state.sent.extend(is_sent.then_some(None));
        is_sent
    }

    pub(super) fn send_kept_notices(&self) {
        let mut state = self.state.lock();
        while let Some(notice) = state.notices.front() {
            match self.cx.tob.try_send(notice) {
                Ok(_) => state.sent.push_back(None),
                Err(SendError::Full) => break,
                Err(_) => {}
            }
            state.notices.pop_front();
        }
        let is_full = !state.notices.is_empty();
        drop(state);
        if is_full {
            self.cx.alarm.lower(self.cx.now() + ROOM_RECHECK);
        }
        self.cx.tob.flush();
    }

    /// Moves the runs of the `len` messages from `first` on into `runs`.
    pub(super) fn delivered(&self, first: Seq, len: usize, runs: &mut Vec<Option<InFlight<S>>>) {
        let mut state = self.state.lock();
        assert_eq!(first, state.first, "own messages come once, in order");
        state.first.0 += len as u64;
        runs.extend(state.sent.drain(..len));
        let link = || {
            (
                self.cx.tob.conditions().commit_delay,
                self.cx.tob.network_load(),
            )
        };
        state.window.on_delivered(self.cx.now(), len, link);
        self.set_backpressure(&state);
    }

    /// Takes out the requests whose messages are below `next` and will never be delivered.
    pub(super) fn overtaken(&self, next: Seq) -> Vec<Request<S>> {
        let mut state = self.state.lock();
        let len = next.0.saturating_sub(state.first.0);
        state.first.0 += len;
        let runs = state.sent.drain(..len as usize);
        let requests = runs.flatten().map(|run| run.request).collect();
        self.set_backpressure(&state);
        requests
    }

    #[inline]
    fn set_backpressure(&self, state: &State<S>) {
        let is_full = state.sent.len() >= state.window.size();
        self.cx.backpressure.set(is_full);
    }

    pub(super) fn sweep(&self, sweep: &mut Sweep<S>) {
        sweep.in_flight(&mut self.state.lock().sent);
    }
}
