//! A request's body, and its two forms: for a caller in this process, and for a remote one.

use std::marker::PhantomData;

use htr_stm_core::Clock;

use super::end::{End, RunResult, Sink, Verdict, discard};
use crate::api::error::{Cause, Error};
use crate::api::pending::{Interest, Reply};
use crate::api::transaction::{Access, Portable, Transaction};
use crate::format::arguments::Encoded;
use crate::replicated::sessions::Answer;

/// A request's code, its latest result and its caller, with the types erased.
pub(crate) trait Body<S>: Send {
    /// Runs the code on this replica, and keeps the result.
    fn run(&mut self, state: &S, access: Access<'_, '_>) -> End;

    /// The encoded arguments; for a message about a session, the whole message.
    fn arguments(&self) -> &[u8];

    /// The result that a remote request's last run has left.
    fn encoded_result(&self) -> &[u8] {
        &[]
    }

    /// Keeps a result that comes from the log.
    fn keep(&mut self, result: RunResult);

    fn interest(&self) -> Interest;

    /// Tells the caller.
    fn finish(self: Box<Self>, verdict: Verdict, clock: &dyn Fn() -> Clock);
}

pub(crate) struct Local<S, K, T: Transaction<S, K>, R> {
    transaction: T,
    arguments: Encoded,
    result: Option<Result<T::Output, T::Error>>,
    reply: R,
    types: PhantomData<fn(&S, K)>,
}

impl<S, K, T: Transaction<S, K>, R> Local<S, K, T, R> {
    pub(crate) fn new(transaction: T, arguments: Encoded, reply: R) -> Self {
        Local {
            transaction,
            arguments,
            result: None,
            reply,
            types: PhantomData,
        }
    }
}

impl<S, K, T: Transaction<S, K>, R: Reply<T::Output, T::Error>> Body<S> for Local<S, K, T, R> {
    fn run(&mut self, state: &S, access: Access<'_, '_>) -> End {
        let end;
        (end, self.result) = End::of(self.transaction.run_with(state, access));
        end
    }

    fn arguments(&self) -> &[u8] {
        &self.arguments
    }

    fn keep(&mut self, result: RunResult) {
        if let RunResult::Typed(result) = result {
            let result = result.downcast().expect("admission checked the type");
            discard(self.result.replace(*result));
        }
    }

    fn interest(&self) -> Interest {
        self.reply.interest()
    }

    fn finish(self: Box<Self>, verdict: Verdict, _: &dyn Fn() -> Clock) {
        let Local { result, reply, .. } = *self;
        reply.send(verdict.map_err(Error::widen).and_then(|()| {
            let result = result.expect("a finished run left its result");
            result.map_err(Error::RolledBack)
        }));
    }
}

/// The way back to a remote client.
pub(crate) trait Caller: Send {
    fn interest(&self) -> Interest;
    fn answer(self: Box<Self>, answer: Answer, clock: Clock);

    fn conclude(self: Box<Self>, verdict: Verdict, result: Encoded, clock: Clock) {
        self.answer(verdict.map(|()| result).map_err(Box::new), clock);
    }

    fn refuse(self: Box<Self>, cause: Cause) {
        self.answer(Err(Box::new(Error::NotApplied(cause))), Clock::default());
    }
}

pub(crate) struct Remote<K, T> {
    transaction: T,
    arguments: Encoded,
    result: Encoded,
    result_bytes_max: usize,
    caller: Box<dyn Caller>,
    kind: PhantomData<fn(K)>,
}

impl<K, T> Remote<K, T> {
    pub(crate) fn new(
        transaction: T,
        arguments: Encoded,
        result_bytes_max: usize,
        caller: Box<dyn Caller>,
    ) -> Self {
        Remote {
            transaction,
            arguments,
            result: Encoded::new(),
            result_bytes_max,
            caller,
            kind: PhantomData,
        }
    }
}

impl<S, K, T: Portable<S, K>> Body<S> for Remote<K, T> {
    fn run(&mut self, state: &S, access: Access<'_, '_>) -> End {
        let returned = self.transaction.run_with(state, access);
        let (mut result, max_bytes) = (Vec::new(), self.result_bytes_max);
        let buffer = &mut result;
        let end = Sink::Encoded { buffer, max_bytes }.take(returned, None);
        self.result = result.into();
        end
    }

    fn arguments(&self) -> &[u8] {
        &self.arguments
    }

    fn encoded_result(&self) -> &[u8] {
        &self.result
    }

    fn keep(&mut self, result: RunResult) {
        if let RunResult::Encoded(result) = result {
            self.result = result;
        }
    }

    fn interest(&self) -> Interest {
        self.caller.interest()
    }

    fn finish(self: Box<Self>, verdict: Verdict, clock: &dyn Fn() -> Clock) {
        self.caller.conclude(verdict, self.result, clock());
    }
}
