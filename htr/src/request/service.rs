//! A service's definition: its collections and the transactions that it knows by name.

use std::fmt;

use htr_stm_core::{Schema, Writer};

use crate::api::error::StartError;
use crate::api::transaction::{Irrevocable, Portable, Query, Update, marker};
use crate::request::registry::{Entry, Registry};

/// The collections and transactions of a replicated service.
///
/// `S` holds the handles of the collections. Every replica of a cluster must be given the same
/// collections, with the same first contents, and the same transactions.
#[must_use]
pub struct Service<S> {
    schema: Schema,
    state: S,
    entries: Vec<Entry<S>>,
}

impl<S> fmt::Debug for Service<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Service");
        out.field("schema", &self.schema).finish_non_exhaustive()
    }
}

impl<S: Send + Sync + 'static> Service<S> {
    /// Declares the collections.
    pub fn new(declare: impl FnOnce(&mut Schema) -> S) -> Self {
        let mut schema = Schema::new();
        let state = declare(&mut schema);
        Service {
            schema,
            state,
            entries: Vec::new(),
        }
    }

    /// Registers an update, as one oracle class.
    pub fn update<T: Update<S>>(self) -> Self {
        self.add::<T, marker::Update>(vec![T::NAME.to_owned()], |_| 0)
    }

    /// Registers an update whose requests differ enough to need several oracle classes.
    /// `classify` gives a position in `classes`; one past the end counts as the last.
    pub fn classified_update<T: Update<S>>(
        self,
        classes: impl IntoIterator<Item: Into<String>>,
        classify: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        let mut classes: Vec<String> = classes.into_iter().map(Into::into).collect();
        if classes.is_empty() {
            classes.push(T::NAME.to_owned());
        }
        self.add::<T, marker::Update>(classes, classify)
    }

    /// Registers a query, which only remote clients need.
    pub fn query<T: Query<S>>(self) -> Self {
        self.add::<T, marker::Query>(Vec::new(), |_| 0)
    }

    /// Registers an irrevocable transaction.
    pub fn irrevocable<T: Irrevocable<S>>(self) -> Self {
        self.add::<T, marker::Irrevocable>(vec![T::NAME.to_owned()], |_| 0)
    }

    fn add<T: Portable<S, K>, K: 'static>(
        mut self,
        classes: Vec<String>,
        classify: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        self.entries.push(Entry::new::<T, K>(classes, classify));
        self
    }

    pub(crate) fn build(self) -> Result<(Program<S>, Writer), StartError> {
        let registry = Registry::new(self.entries)?;
        let state = self.state;
        Ok((Program { state, registry }, self.schema.build()?))
    }
}

/// What a running replica keeps of its [`Service`], beside the store.
pub(crate) struct Program<S> {
    pub(crate) state: S,
    pub(crate) registry: Registry<S>,
}
