//! One pass over the stored requests, which takes out those that are overdue.

use htr_tob::Time;

use super::request::Request;
use crate::error::Error;

pub(crate) struct Sweep<S> {
    /// `Time::NEVER` once the replica has stopped, which makes everything overdue.
    now: Time,
    pub(crate) next: Time,
    pub(crate) overdue: Vec<(Request<S>, Error)>,
}

impl<S> Sweep<S> {
    pub(crate) fn new(now: Time) -> Self {
        Sweep {
            now,
            next: Time::NEVER,
            overdue: Vec::new(),
        }
    }

    /// Whether `due` has come. If not, the alarm will be set for it.
    pub(crate) fn reached(&mut self, due: Time) -> bool {
        if due > self.now {
            self.next = self.next.min(due);
        }
        due <= self.now
    }

    /// Gives up a request that is not in flight.
    pub(crate) fn give_up(&mut self, request: Request<S>) {
        let error = Error::NotApplied(request.overdue_cause());
        self.overdue.push((request, error));
    }
}
