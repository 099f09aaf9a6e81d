//! A service's definition: its collections and the transactions that it knows by name.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use htr_stm_core::{Schema, Value, Var, Writer};

use crate::api::error::StartError;
use crate::api::timers::{KEYS_PREFIX, Timers, UnixMicros};
use crate::api::transaction::{Irrevocable, Portable, Query, Update, marker};
use crate::request::program::{FirstRelease, Program, TIME_VARIABLE};
use crate::request::registry::Entry;

/// The collections and transactions of a replicated service.
///
/// `S` holds the handles of the collections. Every replica of a cluster must be given the same
/// collections, with the same first contents, and the same transactions, except during an upgrade.
#[must_use]
pub struct Service<S> {
    schema: Schema,
    state: S,
    entries: Vec<Entry<S>>,
    retired: BTreeSet<String>,
    time: Option<Var<UnixMicros>>,
    first_release: Option<Result<FirstRelease, String>>,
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
            retired: BTreeSet::new(),
            time: None,
            first_release: None,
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

    /// Has the cluster fire the timers of one collection. The service then also
    /// [keeps time](Self::cluster_time).
    pub fn timers<K: Value + Ord + Clone, T: Update<S> + Value + Clone>(
        mut self,
        pick: impl FnOnce(&S) -> Timers<K, T>,
    ) -> Self {
        let entry = Entry::firing(&self.schema, pick(&self.state));
        self.entries.push(entry);
        self.cluster_time()
    }

    /// Makes the service keep time: the replicas compare their clocks, and transactions may call
    /// [`Tx::cluster_time`](crate::Tx::cluster_time).
    pub fn cluster_time(mut self) -> Self {
        (self.time).get_or_insert_with(|| self.schema.var(TIME_VARIABLE, 0));
        self
    }

    /// Says that a transaction of this name has been taken out of the program on purpose.
    ///
    /// The line may stay, and may go once the cluster has switched to this program.
    pub fn retire(mut self, name: &str) -> Self {
        self.retired.insert(name.to_owned());
        self
    }

    /// Gives the service as it was when it ran on the first release of this crate, whose files
    /// and messages do not say which types they hold.
    ///
    /// It is needed only to change a service in the same deploy that leaves that release.
    pub fn first_release<Old: Send + Sync + 'static>(mut self, old: Service<Old>) -> Self {
        let program = Program::new(old.state, old.entries, old.retired, old.time);
        self.first_release =
            Some(
                program
                    .map_err(|it| it.to_string())
                    .map(|program| FirstRelease {
                        catalogue: program.catalogue(old.schema.layout()),
                        code: Arc::new(program),
                        schema: Some(old.schema),
                    }),
            );
        self
    }

    fn add<T: Portable<S, K>, K: 'static>(
        mut self,
        classes: Vec<String>,
        classify: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        let entry = Entry::new::<T, K>(&self.schema, classes, classify);
        self.entries.push(entry);
        self
    }

    pub(crate) fn build(self) -> Result<(Program<S>, Writer, Option<FirstRelease>), StartError> {
        let program = Program::new(self.state, self.entries, self.retired, self.time)?;
        let first_release = (self.first_release.transpose()).map_err(StartError::BadSetting)?;
        let writer = self.schema.build()?;
        let names = writer.layout().collections().iter();
        let mut timers = names.filter_map(|it| it.name().strip_prefix(KEYS_PREFIX));
        if let Some(name) = timers.find(|name| program.registry.timers().all(|it| it.0 != *name)) {
            return Err(StartError::BadSetting(format!(
                "the timers `{name}` would never fire; give them to `Service::timers`"
            )));
        }
        Ok((program, writer, first_release))
    }
}
