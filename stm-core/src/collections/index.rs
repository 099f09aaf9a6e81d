//! Secondary indexes: declaring and reading them.

use std::borrow::Borrow;
use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::ops::RangeBounds;

use serde::Serialize;

use super::ordered_map::OrderedMap;
use super::prefix::Prefix;
use crate::engine::ordered::indexer::rows_by;
use crate::engine::ordered::span::Span;
use crate::run::access::Reader;
use crate::run::ordered::Scan;
use crate::run::source::{Read, ReadResult, Source, finish_read};
use crate::schema::{Handle, Schema, Sorted};
use crate::value::encoding::Value;
use crate::value::key::Key;
use crate::value::key::decode::stored_key;
use crate::value::reference::Ref;

/// Finds the entries of an [`OrderedMap<K, V>`] by another key, of type `I`.
///
/// Every write to the map keeps the index in step, within the same run. Entries come in the order of
/// their index keys, and then of their own.
///
/// ```
/// use htr_stm_core::{RunId, Schema, Scratch};
///
/// let mut schema = Schema::new();
/// let emails = schema.ordered_map::<u64, String>("emails");
/// let by_email = schema.unique_index("by email", emails, |_, email| email.to_lowercase());
/// let (mut writer, mut scratch) = (schema.build()?, Scratch::default());
///
/// let mut run = writer.begin(&mut scratch, RunId(1));
/// emails.insert(&mut run, 7, "Ann@example.org".into());
/// assert_eq!(by_email.get(&run, "ann@example.org").unwrap().0, 7);
/// emails.insert(&mut run, 8, "ANN@example.org".into());
/// assert!(run.commit().is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Index<I, K, V> {
    handle: Handle<(), Sorted>,
    map: OrderedMap<K, V>,
    keys: PhantomData<fn(I) -> I>,
}

handle_traits!(Index<I, K, V>);

/// Some entries of a map in the order of an [`Index`], from either end. Only what it has passed is
/// read.
#[must_use = "a range reads nothing until it is iterated"]
pub struct IndexRange<'r, I, K, V> {
    rows: Rows<'r>,
    map: Reader<'r, V, Sorted>,
    keys: PhantomData<fn() -> (I, K)>,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum Rows<'r> {
    Stored(Scan<'r, ()>),
    /// From a scan of the whole map, while the index is not built.
    Computed(std::vec::IntoIter<Key>),
}

/// A collection that can have an [`Index`]. Only an [`OrderedMap`] is one.
#[diagnostic::on_unimplemented(
    message = "a `{Self}` cannot have an index",
    label = "only an `OrderedMap` can",
    note = "declare it with `schema.ordered_map(..)`; its keys need `Ord` and `Clone`"
)]
pub trait Indexable<K, V> {
    #[doc(hidden)]
    fn into_ordered_map(self) -> OrderedMap<K, V>;
}

impl<K, V> Indexable<K, V> for OrderedMap<K, V> {
    fn into_ordered_map(self) -> Self {
        self
    }
}

impl Schema {
    /// Declares an index of `map`, in which each entry has the key that `index_key` gives.
    ///
    /// The function must depend on its arguments alone. If it is changed, give the index a higher
    /// [`version`](Schema::version), so that it is built again. The limits on the keys of an ordered
    /// map apply to an index key and the entry's own key together.
    ///
    /// Only an [`OrderedMap`] can have indexes, so declare one in place of a [`Map`](crate::Map):
    ///
    /// ```compile_fail,E0277
    /// let mut schema = htr_stm_core::Schema::new();
    /// let emails = schema.map::<u64, String>("emails");
    /// schema.index("by email", emails, |_, email| email.clone());
    /// ```
    ///
    /// # Panics
    /// If `map` is from another schema.
    pub fn index<I: Value + Ord + Clone, K: Value + Ord + Clone, V: Value>(
        &mut self,
        name: &str,
        map: impl Indexable<K, V>,
        index_key: impl Fn(&K, &V) -> I + Send + Sync + 'static,
    ) -> Index<I, K, V> {
        let map = map.into_ordered_map();
        let handle = self.declare_index::<(I, K), V>(name, map.handle, false, rows_by(index_key));
        Index::new(handle, map)
    }

    /// Like [`Schema::index`], but an insert that gives an entry the index key of another fails the
    /// commit with an [`EncodeError`](crate::EncodeError).
    ///
    /// If it is added to stored entries that have equal index keys, they all stay.
    pub fn unique_index<I: Value + Ord + Clone, K: Value + Ord + Clone, V: Value>(
        &mut self,
        name: &str,
        map: impl Indexable<K, V>,
        index_key: impl Fn(&K, &V) -> I + Send + Sync + 'static,
    ) -> Index<I, K, V> {
        let map = map.into_ordered_map();
        let handle = self.declare_index::<(I, K), V>(name, map.handle, true, rows_by(index_key));
        Index::new(handle, map)
    }
}

impl<I: Value + Ord + Clone, K: Value + Ord + Clone, V: Value> Index<I, K, V> {
    fn new(handle: Handle<(), Sorted>, map: OrderedMap<K, V>) -> Self {
        let keys = PhantomData;
        Self { handle, map, keys }
    }

    /// Reads the first entry that has this index key: in a unique index, the only one.
    pub fn get<'r, R: Read, Q>(&self, run: &'r R, key: &Q) -> ReadResult<R, Option<(K, Ref<'r, V>)>>
    where
        I: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = I> + ?Sized,
    {
        finish_read::<R, _>(Ok(self.scan(run, Span::of_prefix(key, false)).next()))
    }

    /// Reads the entries that have this index key.
    pub fn get_all<'r, R: Read, Q>(
        &self,
        run: &'r R,
        key: &Q,
    ) -> ReadResult<R, IndexRange<'r, I, K, V>>
    where
        I: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = I> + ?Sized,
    {
        finish_read::<R, _>(Ok(self.scan(run, Span::of_prefix(key, false))))
    }

    /// Reads all entries.
    pub fn iter<'r, R: Read>(&self, run: &'r R) -> ReadResult<R, IndexRange<'r, I, K, V>> {
        finish_read::<R, _>(Ok(self.scan(run, Span::all())))
    }

    /// Reads the entries whose index keys are in `range`.
    pub fn range<'r, R: Read, Q>(
        &self,
        run: &'r R,
        range: impl RangeBounds<Q>,
    ) -> ReadResult<R, IndexRange<'r, I, K, V>>
    where
        I: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = I> + ?Sized,
    {
        finish_read::<R, _>(Ok(self.scan(run, Span::of_prefixes(&range))))
    }

    /// Reads the entries whose index keys begin with `prefix`.
    pub fn prefix<'r, R: Read, P: Prefix<I> + ?Sized>(
        &self,
        run: &'r R,
        prefix: &P,
    ) -> ReadResult<R, IndexRange<'r, I, K, V>> {
        finish_read::<R, _>(Ok(self.scan(run, Span::of_prefix(prefix, P::IS_OPEN))))
    }

    /// Reads the whole map, and gives the keys of the entries that the index leaves out.
    ///
    /// These were stored before the index was added, and its function panics for them or gives a key
    /// that cannot be stored. An entry enters the index once it is given a value that has a key.
    pub fn omitted<R: Read>(&self, run: &R) -> ReadResult<R, Vec<K>> {
        let map = self.map.reader(run);
        let omitted = self.computed_rows(&map).filter(|(_, row)| row.is_none());
        finish_read::<R, _>(Ok(omitted.map(|(key, _)| stored_key(key)).collect()))
    }

    fn scan<'r>(&self, run: &'r impl Read, span: Span) -> IndexRange<'r, I, K, V> {
        let (index, map) = (
            run.source().reading().open(self.handle),
            self.map.reader(run),
        );
        let rows = match index.is_stale() {
            false => Rows::Stored(index.scan(span)),
            true => Rows::Computed(self.compute(&map, &span).into_iter()),
        };
        let keys = PhantomData;
        IndexRange { rows, map, keys }
    }

    #[cold]
    fn compute(&self, map: &Reader<'_, V, Sorted>, span: &Span) -> Vec<Key> {
        let rows = self.computed_rows(map).filter_map(|(_, row)| row);
        let mut rows = Vec::from_iter(rows.filter(|row| span.contains(row)));
        rows.sort_unstable();
        rows
    }

    /// Reads the whole map, and gives each key with its row.
    fn computed_rows<'r>(
        &self,
        map: &Reader<'r, V, Sorted>,
    ) -> impl Iterator<Item = (&'r [u64], Option<Key>)> {
        let mut indexers = map.indexers().iter();
        let indexer = indexers.find(|indexer| indexer.handle.index == self.handle.index);
        let indexer = indexer.expect("the index was declared for this map");
        let mut entries = map.scan(Span::all());
        std::iter::from_fn(move || entries.step(false))
            .map(|(key, value)| (key, indexer.rows.of_stored(key, &*value).ok()))
    }
}

impl<'r, I: Value, K: Value, V: Value> IndexRange<'r, I, K, V> {
    fn step(&mut self, backwards: bool) -> Option<(K, Ref<'r, V>)> {
        let (_, key): (I, K) = match &mut self.rows {
            Rows::Stored(rows) => stored_key(rows.step(backwards)?.0),
            Rows::Computed(rows) if backwards => stored_key(&rows.next_back()?),
            Rows::Computed(rows) => stored_key(&rows.next()?),
        };
        let value = self.map.entry_certified_later(&Key::sought(&key)).expect(
            "an index names an entry that is gone; if its function has changed, raise its `schema.version(..)`",
        );
        Some((key, value))
    }
}

impl<'r, I: Value, K: Value, V: Value> Iterator for IndexRange<'r, I, K, V> {
    type Item = (K, Ref<'r, V>);

    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }
}

impl<I: Value, K: Value, V: Value> DoubleEndedIterator for IndexRange<'_, I, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl<I: Value, K: Value, V: Value> FusedIterator for IndexRange<'_, I, K, V> {}

impl<I, K, V> fmt::Debug for IndexRange<'_, I, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IndexRange").finish_non_exhaustive()
    }
}
