//! A client's request with its types erased, and the conversion of its reply to a typed result.

use std::any::TypeId;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::api::error::{Cause, Error};
use crate::api::options::Options;
use crate::api::transaction::{Data, Kind, Portable};
use crate::format::arguments::{self, Encoded, MakeConverter};
use crate::format::codec::decode;
use crate::panic::catch_panic;
use crate::replicated::sessions::Answer;
use crate::request::registry::CallShapes;

/// A request, ready to be sent.
pub struct Submission {
    pub(super) types: Arc<Types>,
    pub(super) arguments: Encoded,
    pub(super) options: Options,
}

/// What a client knows of one transaction type.
pub(super) struct Types {
    pub(super) id: TypeId,
    pub(super) name: &'static str,
    pub(super) is_query: bool,
    pub(super) shapes: CallShapes,
    /// Makes what turns a replica's result of another shape into this program's.
    pub(super) result_converter: MakeConverter,
}

impl Types {
    /// Tracing a type takes far longer than sending a request, so each thread does it once.
    fn of<S, K, T: Portable<S, K>>() -> Arc<Types> {
        type Key = (TypeId, &'static str);
        thread_local!(static KNOWN: RefCell<BTreeMap<Key, Arc<Types>>> = RefCell::default());
        let id = TypeId::of::<(T, T::Output, T::Error)>();
        let known = KNOWN.try_with(|it| it.borrow().get(&(id, T::WIRE_NAME)).cloned());
        known.ok().flatten().unwrap_or_else(|| {
            let types = Arc::new(Types {
                id,
                name: T::WIRE_NAME,
                is_query: T::KIND == Kind::Query,
                shapes: CallShapes::of::<S, K, T>(),
                result_converter: arguments::converter::<Result<T::Output, T::Error>>,
            });
            let _ = KNOWN.try_with(|it| it.borrow_mut().insert((id, T::WIRE_NAME), types.clone()));
            types
        })
    }
}

impl Submission {
    /// Encodes a transaction.
    pub fn new<S, K, T: Portable<S, K>>(transaction: T, options: Options) -> Result<Self, Cause> {
        Ok(Submission {
            arguments: arguments::encode(transaction)?,
            types: Types::of::<S, K, T>(),
            options,
        })
    }
}

impl fmt::Debug for Submission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Submission").field(&self.types.name).finish()
    }
}

/// Gives an answer the types of its transaction.
pub fn decode_answer<O: Data, E: Data>(answer: Answer) -> Result<O, Error<E>> {
    let bytes = answer.map_err(|error| error.widen())?;
    let decoded = catch_panic(|| decode::<Result<O, E>>(&bytes)).map_err(result_lost)?;
    decoded.map_err(result_lost)?.map_err(Error::RolledBack)
}

pub(super) fn result_lost<E>(error: impl fmt::Display) -> Error<E> {
    Error::ResultLost(Cause::encoding("cannot decode the result", error))
}
