//! A request, as it moves between the stages of the replica that took it.

pub(crate) mod body;
pub(crate) mod compatibility;
pub(crate) mod end;
pub(crate) mod firing;
pub(crate) mod live_query;
pub(crate) mod program;
pub(crate) mod registry;
pub(crate) mod service;

use body::Body;
use htr_tob::Time;

use crate::api::error::Cause;
use crate::api::options::Options;
use crate::api::oracle::{Class, Mode, RunStats};
use crate::api::pending::Interest;
use crate::api::transaction::Kind;
use crate::format::message::Ticket;

/// What the registry knows of a request.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    pub(crate) kind: Kind,
    pub(crate) name: &'static str,
    pub(crate) class: Class,
    pub(crate) subclass: usize,
}

impl Label {
    /// For a request that is neither broadcast by name nor shown to the oracle.
    pub(crate) fn unnamed(kind: Kind) -> Label {
        Label {
            kind,
            name: "",
            class: Class::new(0),
            subclass: 0,
        }
    }
}

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Local,
    Client,
    /// A client that has not said which shapes its types have.
    FirstReleaseClient,
}

pub(crate) struct Request<S> {
    pub(crate) label: Label,
    pub(crate) origin: Origin,
    pub(crate) options: Options,
    pub(crate) ticket: Option<Ticket>,
    pub(crate) deadline: Time,
    /// When its allowance for suspension ends, once it has begun.
    suspension_ends: Option<Time>,
    /// Whether a result that does not come from the log must first pass a barrier.
    pub(crate) needs_barrier: bool,
    pub(crate) aborts: u32,
    /// When the last run began that had no abort before it.
    pub(crate) first_run: Time,
    /// A mode in which its message proved too large.
    pub(crate) too_large_in: Option<Mode>,
    pub(crate) body: Box<dyn Body<S>>,
}

impl<S> Request<S> {
    pub(crate) fn new(now: Time, label: Label, options: Options, body: Box<dyn Body<S>>) -> Self {
        Request {
            label,
            origin: Origin::Local,
            options,
            ticket: None,
            deadline: now + options.time_limit(),
            suspension_ends: None,
            needs_barrier: options.linearizable,
            aborts: 0,
            first_run: now,
            too_large_in: None,
            body,
        }
    }

    /// The mode of the next run, if the oracle has no say in it.
    pub(crate) fn forced_mode(&self) -> Option<Mode> {
        match (self.label.kind, self.too_large_in) {
            (Kind::Closure, _) | (Kind::Update, Some(Mode::Sm)) => Some(Mode::Du),
            (Kind::Update, None) => None,
            _ => Some(Mode::Sm),
        }
    }

    /// From when on it should be given up, if it is not in flight.
    pub(crate) fn due(&self) -> Time {
        match self.body.interest() {
            Interest::Cancelled => Time::ZERO,
            Interest::Waiting | Interest::Gone => self.deadline,
        }
    }

    /// Why it is given up once it is [`due`](Self::due).
    pub(crate) fn overdue_cause(&self) -> Cause {
        match self.body.interest() {
            Interest::Cancelled => Cause::Cancelled,
            Interest::Waiting | Interest::Gone => Cause::TimedOut,
        }
    }

    /// The refusal for a lack of space, in a form that the caller can decode.
    pub(crate) fn no_space(&self) -> Cause {
        match self.origin {
            Origin::FirstReleaseClient => Cause::Encoding(Cause::NoSpace.to_string()),
            Origin::Local | Origin::Client => Cause::NoSpace,
        }
    }

    pub(crate) fn suspend(&mut self, now: Time) {
        if let Some(allowance) = self.options.allowance() {
            self.deadline = *self.suspension_ends.get_or_insert(now + allowance);
        }
    }

    pub(crate) fn wake(&mut self, now: Time) {
        if self.options.allowance().is_some() {
            self.deadline = now + self.options.time_limit();
        }
        self.aborts = 0;
        self.too_large_in = None;
    }
}

/// A run that awaits its delivery. `stats.now` is when it was sent.
pub(crate) struct InFlight<S> {
    pub(crate) request: Request<S>,
    pub(crate) stats: RunStats,
}
