//! A request, as it moves between the queues of the replica that took it.

use std::any::Any;

use htr_stm_core::Clock;
use htr_tob::Time;

use crate::api::options::Options;
use crate::api::pending::Interest;
use crate::api::transaction::{Access, Data, Kind};
use crate::api::tx::{Abort, Reason, TxResult};
use crate::codec::encode;
use crate::error::{Cause, Error};
use crate::message::Ticket;
use crate::oracle::{Class, Mode, Outcome, Stage};
use crate::panic::contain;

/// How a transaction's code ended.
#[derive(Debug)]
pub(crate) enum End {
    Commit,
    Rollback,
    Retry,
    Conflict,
    /// It ran to its end, but its result cannot be sent.
    BadResult(Cause),
    /// The same, for an irrevocable transaction, which commits all the same.
    CommitWithoutResult(Cause),
    Refused(Cause),
}

impl End {
    /// Splits what a transaction returned into its end and the result for its caller.
    #[inline]
    pub(crate) fn of<O, E>(returned: TxResult<O, E>) -> (End, Option<Result<O, E>>) {
        match returned {
            Ok(output) => (End::Commit, Some(Ok(output))),
            Err(Abort(Reason::Rollback(error))) => (End::Rollback, Some(Err(error))),
            Err(Abort(Reason::Retry)) => (End::Retry, None),
            Err(Abort(Reason::Conflict)) => (End::Conflict, None),
        }
    }

    /// The end of code that may have panicked. Whether it met a conflict is for the store to say,
    /// so one that it merely returns is taken for one kept from another run.
    pub(crate) fn local(caught: Result<End, String>) -> End {
        let panic = match caught {
            Ok(End::Conflict) => "it returned a conflict that came from another run".to_owned(),
            Ok(end) => return end,
            Err(panic) => panic,
        };
        End::Refused(Cause::Panicked(panic))
    }

    pub(crate) fn outcome(&self) -> Outcome {
        match self {
            End::Commit | End::CommitWithoutResult(_) => Outcome::Committed,
            End::Retry => Outcome::Retried,
            End::Conflict => Outcome::Aborted(Stage::Global),
            End::Rollback | End::BadResult(_) | End::Refused(_) => Outcome::RolledBack,
        }
    }

    /// What the caller is told, or `None` if the request goes on. `Ok` stands for the result.
    pub(crate) fn verdict(self) -> Option<Result<(), Error>> {
        match self {
            End::Commit | End::Rollback => Some(Ok(())),
            End::Retry | End::Conflict => None,
            End::CommitWithoutResult(cause) => Some(Err(Error::ResultLost(cause))),
            End::BadResult(cause) | End::Refused(cause) => Some(Err(Error::NotApplied(cause))),
        }
    }
}

/// Where a run leaves its result.
pub(crate) enum Sink<'a> {
    /// An `Option<Result<Output, Error>>` of a caller in this process.
    Typed(&'a mut dyn Any),
    Encoded {
        buffer: &'a mut Vec<u8>,
        max_bytes: usize,
    },
    Nobody,
}

impl<'a> Sink<'a> {
    /// The result that a remote request's run has left.
    pub(crate) fn encoded(self) -> &'a [u8] {
        match self {
            Sink::Encoded { buffer, .. } => buffer,
            Sink::Typed(_) | Sink::Nobody => &[],
        }
    }

    /// Gives a remote request a result that is encoded already.
    pub(crate) fn adopt(self, result: Vec<u8>) {
        if let Sink::Encoded { buffer, .. } = self {
            *buffer = result;
        }
    }

    pub(crate) fn take<O: Data, E: Data>(self, returned: TxResult<O, E>) -> End {
        let (end, result) = End::of(returned);
        let Some(result) = result else { return end };
        match self {
            Sink::Typed(slot) => {
                let slot: &mut Option<_> = slot.downcast_mut().expect("admission checked the type");
                discard(slot.replace(result));
            }
            Sink::Encoded { buffer, max_bytes } => {
                buffer.clear();
                if let Err(error) = encode(&result, buffer) {
                    return End::BadResult(Cause::encoding("cannot encode the result", error));
                }
                let len_bytes = buffer.len();
                if len_bytes > max_bytes {
                    *buffer = Vec::new();
                    return End::BadResult(Cause::ResultTooLarge {
                        len_bytes,
                        max_bytes,
                    });
                }
            }
            Sink::Nobody => discard(result),
        }
        end
    }
}

/// Only some replicas drop a result during the run, so its destructor must decide nothing. Nor
/// must that of the arguments, which may share a value with the result.
#[inline]
pub(super) fn discard<T>(value: T) {
    let _ = contain(|| drop(value));
}

/// A request's code, its latest result and its caller, with the types erased.
pub(crate) trait Body<S>: Send {
    /// Runs the code on this replica, and keeps the result.
    fn run(&mut self, state: &S, access: Access<'_, '_>) -> End;

    /// Appends the arguments; for a [`Kind::Control`], the whole message.
    fn encode(&self, buffer: &mut Vec<u8>) -> Result<(), Cause>;

    /// Where the latest result is kept, and where the applier puts that of an SM run.
    fn sink(&mut self) -> Sink<'_>;

    fn interest(&self) -> Interest;

    /// Tells the caller. `Ok` stands for the kept result.
    fn finish(self: Box<Self>, verdict: Result<(), Error>, clock: &dyn Fn() -> Clock);
}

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

pub(crate) struct Request<S> {
    pub(crate) label: Label,
    pub(crate) options: Options,
    pub(crate) ticket: Option<Ticket>,
    pub(crate) deadline: Time,
    /// When its allowance for suspension ends, once it has begun.
    suspension_ends: Option<Time>,
    /// Whether a result that does not come from the log must first pass a barrier.
    pub(crate) needs_barrier: bool,
    pub(crate) aborts: u32,
    /// A mode in which its message proved too large.
    pub(crate) too_large_in: Option<Mode>,
    pub(crate) body: Box<dyn Body<S>>,
}

impl<S> Request<S> {
    pub(crate) fn new(now: Time, label: Label, options: Options, body: Box<dyn Body<S>>) -> Self {
        Request {
            label,
            options,
            ticket: None,
            deadline: now + options.patience(),
            suspension_ends: None,
            needs_barrier: options.linearizable,
            aborts: 0,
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

    pub(crate) fn suspend(&mut self, now: Time) {
        if let Some(allowance) = self.options.allowance() {
            self.deadline = *self.suspension_ends.get_or_insert(now + allowance);
        }
    }

    pub(crate) fn wake(&mut self, now: Time) {
        if self.options.allowance().is_some() {
            self.deadline = now + self.options.patience();
        }
        self.aborts = 0;
        self.too_large_in = None;
    }
}
