//! How a run ends, and where it leaves its result.

use std::any::Any;

use htr_stm_core::shape::Projection;

use crate::api::error::{Cause, Error};
use crate::api::oracle::{Outcome, Stage};
use crate::api::transaction::Data;
use crate::api::tx::{Abort, Reason, TxResult};
use crate::format::arguments::{Encoded, Unreadable};
use crate::format::codec::encode;
use crate::panic::catch_panic;

/// What a caller is told. `Ok` stands for the result that the request's last run has left.
pub(crate) type Verdict = Result<(), Error>;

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
    /// Its arguments, which are in the log, do not decode. It has not run.
    Unreadable(Unreadable),
    /// It wrote something that the catalogue in force cannot hold.
    NeedsSwitch,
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

    /// Runs code that may panic. Whether it met a conflict is for the store to say,
    /// so one that it merely returns is taken for one kept from another run.
    #[inline]
    pub(crate) fn catch(code: impl FnOnce() -> End) -> End {
        let panic = match catch_panic(code) {
            Ok(End::Conflict) => "it returned a conflict that came from another run".to_owned(),
            Ok(end) => return end,
            Err(panic) => panic,
        };
        End::Refused(Cause::Panicked(panic))
    }

    pub(crate) fn outcome(&self) -> Outcome {
        match self {
            End::Commit | End::CommitWithoutResult(_) => Outcome::Committed,
            End::Retry | End::NeedsSwitch => Outcome::Retried,
            End::Conflict => Outcome::Aborted(Stage::Global),
            End::Rollback | End::BadResult(_) | End::Refused(_) | End::Unreadable(_) => {
                Outcome::RolledBack
            }
        }
    }

    /// What the caller is told, or `None` if the request goes on.
    pub(crate) fn verdict(self) -> Option<Verdict> {
        match self {
            End::Commit | End::Rollback => Some(Ok(())),
            End::Retry | End::Conflict | End::NeedsSwitch => None,
            End::Unreadable(it) => Some(Err(Error::NotApplied(it.cause()))),
            End::CommitWithoutResult(cause) => Some(Err(Error::ResultLost(cause))),
            End::BadResult(cause) | End::Refused(cause) => Some(Err(Error::NotApplied(cause))),
        }
    }
}

/// The result of an SM run, for the request on the replica that took it.
pub(crate) enum RunResult {
    /// A `Result<Output, Error>` for a caller in this process.
    Typed(Box<dyn Any + Send>),
    Encoded(Encoded),
}

/// Where a run leaves its result.
pub(crate) enum Sink<'a> {
    Typed(&'a mut Option<Box<dyn Any + Send>>),
    Encoded {
        buffer: &'a mut Vec<u8>,
        max_bytes: usize,
    },
    Nobody,
}

impl Sink<'_> {
    /// With a `projection`, an encoded result has the shape of an older program's.
    pub(crate) fn take<O: Data, E: Data>(
        self,
        returned: TxResult<O, E>,
        projection: Option<&Projection>,
    ) -> End {
        let (end, result) = End::of(returned);
        let Some(result) = result else { return end };
        match self {
            Sink::Typed(place) => *place = Some(Box::new(result)),
            Sink::Encoded { buffer, max_bytes } => {
                buffer.clear();
                let encoded = match projection {
                    Some(it) => it.write(&result, buffer).map_err(|it| it.to_string()),
                    None => encode(&result, buffer).map_err(|it| it.to_string()),
                };
                if let Err(error) = encoded {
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
pub(crate) fn discard<T>(value: T) {
    let _ = catch_panic(|| drop(value));
}
