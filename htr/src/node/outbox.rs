//! This replica's broadcasts that have not been delivered yet.
//!
//! Own messages come back in the order of sending, so a queue pairs each with its request.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use htr_tob::{Broadcast, SendError, Seq};
use parking_lot::Mutex;

use super::queue::RunQueue;
use super::request::Request;
use super::sweep::Sweep;
use crate::error::{Cause, Error};
use crate::oracle::RunStats;

/// Only the latest notices matter, so older ones give way.
const NOTICES_MAX: usize = 16;

/// A run that awaits its delivery. `stats.now` is when it was sent.
pub(crate) struct InFlight<S> {
    pub(crate) request: Request<S>,
    pub(crate) stats: RunStats,
}

pub(crate) struct Outbox<S>(Mutex<State<S>>);

struct State<S> {
    /// `None` for a notice, and for a request that was given up.
    sent: VecDeque<Option<InFlight<S>>>,
    first: Seq,
    /// Messages of the replica itself that found no room yet.
    notices: VecDeque<Vec<u8>>,
    queue: Arc<CachePadded<RunQueue<S>>>,
    in_flight_max: usize,
}

impl<S> State<S> {
    #[inline]
    fn regulate(&self) {
        self.queue
            .hold_updates(self.sent.len() >= self.in_flight_max);
    }
}

impl<S> Outbox<S> {
    /// It holds back the updates in `queue` while `in_flight_max` messages are under way.
    pub(crate) fn new(queue: Arc<CachePadded<RunQueue<S>>>, in_flight_max: usize) -> Self {
        Outbox(Mutex::new(State {
            sent: VecDeque::new(),
            first: Seq(0),
            notices: VecDeque::new(),
            queue,
            in_flight_max,
        }))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().sent.len()
    }

    /// Broadcasts a run's message. A refusal gives the request back.
    pub(crate) fn send(
        &self,
        tob: &dyn Broadcast,
        message: &[u8],
        run: InFlight<S>,
    ) -> Option<(SendError, Request<S>)> {
        let mut state = self.0.lock();
        if let Err(error) = tob.try_send(message) {
            return Some((error, run.request));
        }
        state.sent.push_back(Some(run));
        state.regulate();
        None
    }

    /// Broadcasts `notice` and those kept from before. False if some must still wait for room.
    pub(crate) fn send_notices(&self, tob: &dyn Broadcast, notice: Option<Vec<u8>>) -> bool {
        let mut state = self.0.lock();
        state.notices.extend(notice);
        if state.notices.len() > NOTICES_MAX {
            state.notices.pop_front();
        }
        while let Some(notice) = state.notices.front() {
            match tob.try_send(notice) {
                Ok(_) => state.sent.push_back(None),
                Err(SendError::Full) => return false,
                Err(_) => {}
            }
            state.notices.pop_front();
        }
        true
    }

    /// Moves the runs of the `len` messages from `first` on into `runs`.
    pub(crate) fn delivered(&self, first: Seq, len: usize, runs: &mut Vec<Option<InFlight<S>>>) {
        let mut state = self.0.lock();
        assert_eq!(first, state.first, "own messages come once, in order");
        state.first.0 += len as u64;
        runs.extend(state.sent.drain(..len));
        state.regulate();
    }

    /// Takes out the requests whose messages are below `next` and will never be delivered.
    pub(crate) fn overtaken(&self, next: Seq) -> Vec<Request<S>> {
        let mut state = self.0.lock();
        let len = next.0.saturating_sub(state.first.0);
        state.first.0 += len;
        let runs = state.sent.drain(..len as usize);
        let requests = runs.flatten().map(|run| run.request).collect();
        state.regulate();
        requests
    }

    pub(crate) fn sweep(&self, sweep: &mut Sweep<S>) {
        for place in &mut self.0.lock().sent {
            if let Some(run) = place.take_if(|run| sweep.reached(run.request.deadline)) {
                sweep
                    .overdue
                    .push((run.request, Error::Unknown(Cause::TimedOut)));
            }
        }
    }
}
