//! One pass over the waiting requests, which fails those whose deadline has passed.

use htr_tob::Time;

use super::context::Context;
use super::reply;
use crate::api::blocking::NoBlocking;
use crate::api::error::{Cause, Error};
use crate::request::{InFlight, Request};

pub(super) struct Sweep<S> {
    /// `Time::NEVER` once the replica has stopped, which makes everything overdue.
    now: Time,
    next: Time,
    overdue: Vec<(Request<S>, Error)>,
}

impl<S> Sweep<S> {
    /// Has `visit` take out what is overdue at `now`, answers that, and sets the alarm for the rest.
    pub(super) fn run(cx: &Context, now: Time, visit: impl FnOnce(&mut Self)) {
        let mut sweep = Sweep {
            now,
            next: Time::NEVER,
            overdue: Vec::new(),
        };
        visit(&mut sweep);
        cx.alarm.lower(sweep.next);
        // After a stop any thread gets here, even one that a callback's `shutdown` would wait for.
        let _no_blocking = NoBlocking::begin();
        for (request, mut error) in sweep.overdue {
            if now == Time::NEVER
                && let Error::NotApplied(cause) | Error::Unknown(cause) = &mut error
            {
                *cause = cx.stop.cause();
            }
            reply::finish(cx, request, Err(error));
        }
    }

    /// Sees to it that a request which was just stored where `visit` looks is given up at `due`.
    #[inline]
    pub(super) fn schedule(cx: &Context, due: Time, visit: impl FnOnce(&mut Self)) {
        cx.alarm.lower(due);
        // The lock that stored the request orders this after a final sweep that missed it.
        if cx.stop.failure().is_some() {
            Sweep::run(cx, Time::NEVER, visit);
        }
    }

    /// Whether `due` has come. If not, the alarm will be set for it.
    pub(super) fn reached(&mut self, due: Time) -> bool {
        if due > self.now {
            self.next = self.next.min(due);
        }
        due <= self.now
    }

    /// Gives up a request that is not in flight.
    pub(super) fn give_up(&mut self, request: Request<S>) {
        let error = Error::NotApplied(request.overdue_cause());
        self.fail(request, error);
    }

    /// Gives up the runs whose deadlines have passed while their messages were under way.
    pub(super) fn in_flight<'a>(
        &mut self,
        runs: impl IntoIterator<Item = &'a mut Option<InFlight<S>>>,
    ) where
        S: 'a,
    {
        for place in runs {
            if let Some(run) = place.take_if(|run| self.reached(run.request.deadline)) {
                self.fail(run.request, Error::Unknown(Cause::TimedOut));
            }
        }
    }

    pub(super) fn fail(&mut self, request: Request<S>, error: Error) {
        self.overdue.push((request, error));
    }
}
