//! What happens to a replica with time: deadlines, digest comparisons, and its stop.

use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use htr_tob::Time;

use super::request::Request;
use super::shared::Node;
use super::sweep::Sweep;
use crate::api::pending::{Interest, Promise, Reply};
use crate::error::{Error, Failure, Never};
use crate::message::Header;
use crate::waiting::NoWaiting;

/// Room comes with own deliveries; this only covers a queue that is full for another reason.
const ROOM_RECHECK: Duration = Duration::from_millis(50);

/// A stopped replica votes this much longer, so that the others also learn what stopped it.
const LINGER: Duration = Duration::from_secs(1);

impl<S> Node<S> {
    /// Sees to it that a request which was just stored is given up at `due`.
    #[inline]
    pub(super) fn watch(&self, due: Time) {
        self.alarm.lower(due);
        // The lock that stored the request orders this after a final sweep that missed it.
        if self.stopped.get().is_some() {
            self.give_up_overdue(Time::NEVER);
        }
    }

    /// Does what is due. False once the replica has stopped for good.
    pub(crate) fn handle_alarm(&self) -> bool {
        self.alarm.clear();
        fence(Ordering::SeqCst);
        let now = self.now();
        if let Some(&(_, since)) = self.stopped.get() {
            if now < since + LINGER {
                self.alarm.lower(since + LINGER);
                return true;
            }
            self.tob.shutdown();
            return false;
        }
        self.begin_audit(now);
        self.make_room();
        self.give_up_overdue(now);
        true
    }

    fn give_up_overdue(&self, now: Time) {
        let mut sweep = Sweep::new(now);
        self.queue.sweep(&mut sweep);
        self.outbox.sweep(&mut sweep);
        self.suspended.sweep(&mut sweep);
        self.await_clock.sweep(&mut sweep);
        self.await_barrier.sweep(&mut sweep);
        self.await_room.sweep(&mut sweep);
        self.alarm.lower(sweep.next);
        // After a stop any thread gets here, even one that a callback's `shutdown` would wait for.
        let _no_waiting = NoWaiting::begin();
        for (request, mut error) in sweep.overdue {
            if now == Time::NEVER
                && let Error::NotApplied(cause) | Error::Unknown(cause) = &mut error
            {
                *cause = self.stop_cause();
            }
            self.finish(request, Err(error));
        }
    }

    fn begin_audit(&self, now: Time) {
        let mut planned = self.audit_due.lock();
        let due = planned.take_if(|(due, _)| *due <= now);
        self.alarm
            .lower(planned.map_or(Time::NEVER, |(due, _)| due));
        drop(planned);
        let Some((_, round)) = due else { return };
        let members = self.tob.status().members;
        if members.len() > 1 {
            let voters = members
                .iter()
                .filter(|it| it.voter)
                .map(|it| it.id)
                .collect();
            self.send_notice(&Header::Audit { round, voters });
        }
    }

    /// Broadcasts a message of the replica itself, as soon as there is room.
    pub(super) fn send_notice(&self, header: &Header<'_>) {
        let mut message = Vec::new();
        header.encode(&mut message);
        self.send_notices(Some(message));
    }

    fn send_notices(&self, notice: Option<Vec<u8>>) {
        if !self.outbox.send_notices(&*self.tob, notice) {
            self.alarm.lower(self.now() + ROOM_RECHECK);
        }
        self.tob.flush();
    }

    /// Holds a request, without its message, until the send queue may have room.
    pub(super) fn wait_for_room(&self, request: Request<S>) {
        let due = self.await_room.hold(request, || ());
        self.watch(due.min(self.now() + ROOM_RECHECK));
    }

    pub(super) fn make_room(&self) {
        self.send_notices(None);
        for request in self.await_room.release(()) {
            self.enqueue(request);
        }
        self.queue.resume();
    }

    /// Stops the replica and fails every request. The first failure stands.
    pub(crate) fn stop(&self, failure: Failure) {
        let now = self.now();
        if self.stopped.set((failure.clone(), now)).is_err() {
            return;
        }
        if !matches!(failure, Failure::ShutDown) {
            tracing::error!(%failure, "the replica stops");
        }
        self.closing.store(true, Ordering::Relaxed);
        self.queue.close();
        self.give_up_overdue(Time::NEVER);
        self.alarm.lower(now + LINGER);
        self.announce_stop(None);
    }

    /// Adds `promise` to those that wait for the stop, and keeps them all if it has come.
    pub(crate) fn announce_stop(&self, promise: Option<Promise<Failure, Never>>) {
        let mut waiting = self.await_stop.lock();
        waiting.retain(|it| it.interest() == Interest::Waiting);
        waiting.extend(promise);
        if let Some((failure, _)) = self.stopped.get() {
            let promises = std::mem::take(&mut *waiting);
            drop(waiting);
            promises
                .into_iter()
                .for_each(|it| it.send(Ok(failure.clone())));
        }
    }

    /// How much longer a replica that has failed must vote.
    pub(crate) fn linger_left(&self) -> Duration {
        match self.stopped.get() {
            None | Some((Failure::ShutDown | Failure::Log(_), _)) => Duration::ZERO,
            Some((_, since)) => *since + LINGER - self.now(),
        }
    }
}
