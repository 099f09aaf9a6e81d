//! A client's request with its types erased, and the way back to them.

use crate::api::error::{Cause, Error};
use crate::api::options::Options;
use crate::api::transaction::{Data, Kind, Portable};
use crate::format::codec::decode;
use crate::panic::catch_panic;
use crate::replicated::sessions::Answer;

/// A request, ready to be sent.
#[derive(Debug)]
pub struct Submission {
    pub(super) name: &'static str,
    pub(super) arguments: Vec<u8>,
    pub(super) query: bool,
    pub(super) options: Options,
}

impl Submission {
    /// Encodes a transaction.
    pub fn new<S, K, T: Portable<S, K>>(transaction: &T, options: Options) -> Result<Self, Cause> {
        let mut arguments = Vec::new();
        transaction.encode_arguments(&mut arguments)?;
        Ok(Submission {
            name: T::WIRE_NAME,
            arguments,
            query: T::KIND == Kind::Query,
            options,
        })
    }
}

/// Gives an answer the types of its transaction.
pub fn decode_answer<O: Data, E: Data>(answer: Answer) -> Result<O, Error<E>> {
    let bytes = answer.map_err(|error| error.widen())?;
    let lost = |error: &dyn std::fmt::Display| {
        Error::ResultLost(Cause::encoding("cannot decode the result", error))
    };
    let decoded = catch_panic(|| decode::<Result<O, E>>(&bytes)).map_err(|panic| lost(&panic))?;
    decoded
        .map_err(|error| lost(&error))?
        .map_err(Error::RolledBack)
}
