//! A subscribed query with its type erased, so that any worker can run it again.

use std::any::TypeId;
use std::sync::Arc;

use htr_stm_core::View;

use super::end::{End, Sink, discard};
use super::registry::execute;
use crate::api::error::Cause;
use crate::api::transaction::{Access, Portable};
use crate::format::arguments;

/// Queries with equal keys give equal results. A local query need not be registered, so its name
/// would not do.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QueryKey {
    of_type: TypeId,
    pub(crate) arguments: Arc<[u8]>,
}

pub(crate) struct LiveQuery<S> {
    pub(crate) key: QueryKey,
    execute: fn(&S, &[u8], Access<'_, '_>, Sink<'_>) -> End,
}

impl<S> Clone for LiveQuery<S> {
    fn clone(&self) -> Self {
        LiveQuery {
            key: self.key.clone(),
            execute: self.execute,
        }
    }
}

impl<S> LiveQuery<S> {
    /// Refuses arguments that do not decode to a `T`.
    pub(crate) fn new<K, T: Portable<S, K>>(arguments: &[u8]) -> Result<Self, Cause> {
        discard(arguments::receive::<T>(arguments)?);
        let key = QueryKey {
            of_type: TypeId::of::<T>(),
            arguments: arguments.into(),
        };
        let execute = execute::<S, K, T>;
        Ok(LiveQuery { key, execute })
    }

    pub(crate) fn run(&self, state: &S, view: &mut View<'_>, sink: Sink<'_>) -> End {
        (self.execute)(state, &self.key.arguments, Access::Read(view), sink)
    }
}
