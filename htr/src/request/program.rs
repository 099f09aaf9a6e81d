//! What a running replica keeps of its service, beside the store.

use std::collections::BTreeSet;
use std::sync::Arc;

use htr_stm_core::{Layout, Schema, Var};

use super::end::{End, Sink};
use super::registry::{Entry, Registry};
use crate::api::error::StartError;
use crate::api::timers::UnixMicros;
use crate::api::transaction::Access;
use crate::format::catalogue::Catalogue;

/// The collection that holds the replicated clock.
pub(crate) const TIME_VARIABLE: &str = "htr.time";

pub(crate) struct Program<S> {
    pub(crate) state: S,
    pub(crate) registry: Registry<S>,
    pub(crate) retired: BTreeSet<String>,
    pub(crate) time: Option<Var<UnixMicros>>,
}

impl<S> Program<S> {
    pub(super) fn new(
        state: S,
        entries: Vec<Entry<S>>,
        retired: BTreeSet<String>,
        time: Option<Var<UnixMicros>>,
    ) -> Result<Self, StartError> {
        let registry = Registry::new(entries)?;
        if let Some(name) = retired
            .iter()
            .find(|name| registry.position(name).is_some())
        {
            let message = format!("transaction `{name}` is both registered and retired");
            return Err(StartError::BadSetting(message));
        }
        Ok(Program {
            state,
            registry,
            retired,
            time,
        })
    }

    /// The catalogue of a cluster that has never run another program.
    pub(crate) fn catalogue(&self, layout: Layout) -> Catalogue {
        let entries = self.registry.entries().iter();
        Catalogue {
            layout,
            transactions: (entries.map(|it| (it.name.to_owned(), it.signature.clone()))).collect(),
            ..Catalogue::default()
        }
    }
}

/// The service that wrote the data of the first release; see `Service::first_release`.
pub(crate) struct FirstRelease {
    pub(crate) catalogue: Catalogue,
    pub(crate) code: Arc<dyn OldCode>,
    /// Its store is built only if such data turns up.
    pub(crate) schema: Option<Schema>,
}

/// The transactions of a program whose state is of another type.
pub(crate) trait OldCode: Send + Sync {
    fn execute(&self, name: &str, arguments: &[u8], access: Access<'_, '_>, sink: Sink<'_>) -> End;
}

impl<S: Send + Sync> OldCode for Program<S> {
    fn execute(&self, name: &str, arguments: &[u8], access: Access<'_, '_>, sink: Sink<'_>) -> End {
        let entry = self.registry.find(name).expect("its catalogue lists it");
        (entry.execute)(&self.state, arguments, access, sink)
    }
}
