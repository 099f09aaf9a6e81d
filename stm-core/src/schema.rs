//! Declaring the collections of a store.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::changes::{Changes, Contents};
use crate::engine::collection::{Collection, Declaration, MAP_LEN};
use crate::engine::ordered::indexer::{Indexer, Rows};
use crate::error::{EncodeError, SchemaError};
use crate::id::SchemaId;
use crate::layout::CollectionKind;
use crate::shape::fingerprint::sets_are_recognised;
use crate::shape::samples::Samples;
use crate::value::bucket::Buckets;
use crate::value::codec::{Owned, codec_of};
use crate::value::encoding::{Unstorable, Value, as_stored};
use crate::value::key::{Key, KeyError, is_plain};

/// At 48 bytes a record, the log levels off at 24 MiB.
const HORIZON_UPDATES: u64 = 1 << 19;

type Initialiser = Box<dyn Fn(&mut Collection) -> Result<(), Unstorable> + Send>;

/// The collections of a store, with their names and initial contents.
///
/// Each declaration returns a handle: a small `Copy` value through which runs reach the collection.
/// It works with the store that this schema builds and with those restored into it, and panics with
/// any other. Replicas know a collection by its name, so they may declare them in any order.
///
/// Initial contents must be the same on every replica.
pub struct Schema {
    pub(crate) id: SchemaId,
    pub(crate) declared: Vec<Declaration>,
    pub(crate) contents: Vec<Contents>,
    initialisers: Vec<Initialiser>,
    pub(crate) changes: Changes,
    pub(crate) samples: Samples,
    pub(crate) horizon_updates: u64,
    array_stripes_max: usize,
}

/// Leads to a collection that stores `T`s in the space `S`.
pub(crate) struct Handle<T, S> {
    pub(crate) schema: SchemaId,
    pub(crate) index: u32,
    /// Invariant, so that no coercion changes the type of the collection.
    types: PhantomData<fn(T, S) -> T>,
}

/// The values are the dense words.
pub(crate) enum Elements {}
/// The values are the sparse words, and the dense words are counters.
pub(crate) enum Keyed {}
/// The values are the words of a tree.
pub(crate) enum Sorted {}

impl Schema {
    /// A schema with no collections.
    pub fn new() -> Self {
        Self {
            id: SchemaId::unique(),
            declared: Vec::new(),
            contents: Vec::new(),
            initialisers: Vec::new(),
            changes: Changes::default(),
            samples: Samples::default(),
            horizon_updates: HORIZON_UPDATES,
            array_stripes_max: usize::MAX,
        }
    }

    /// Sets how many of the latest updates certification remembers. All replicas must agree on it.
    #[doc(hidden)]
    pub fn horizon(&mut self, updates: u64) -> &mut Self {
        self.horizon_updates = updates.max(1);
        self
    }

    /// Makes the elements of short arrays share stripes, as those of long ones do. It changes no
    /// verdict, so replicas may differ in it.
    #[doc(hidden)]
    pub fn array_stripes_max(&mut self, stripes: usize) -> &mut Self {
        self.array_stripes_max = stripes;
        self
    }

    pub(crate) fn declare_elements<T: Value>(
        &mut self,
        name: &str,
        kind: CollectionKind,
        initial: impl Fn(usize) -> Result<T, Unstorable> + Send + 'static,
    ) -> Handle<T, Elements> {
        let fill = move |collection: &mut Collection| {
            for index in 0..collection.dense.len() {
                let value = Owned::new(as_stored(initial(index)?)?);
                // SAFETY: the collection is declared below, with the codec of `T`.
                unsafe { collection.fill_element(index, value) };
            }
            Ok(())
        };
        self.declare(name, Contents::of::<u64, T>(kind), None, Box::new(fill))
    }

    /// `contents` stores `T`s, and any `buckets` are `T`s. Only a map may have initial entries.
    pub(crate) fn declare_keyed<T: Value, I: Iterator<Item = (u64, T)>>(
        &mut self,
        name: &str,
        contents: Contents,
        buckets: Option<Arc<dyn Buckets>>,
        initial: impl Fn() -> I + Send + 'static,
    ) -> Handle<T, Keyed> {
        let fill = move |collection: &mut Collection| {
            for (key, value) in initial() {
                // SAFETY: the collection is declared below, with the codec of `T`.
                let added = unsafe { collection.fill_entry(key, Owned::new(as_stored(value)?)) }?;
                let len = &collection.dense[MAP_LEN];
                len.store(len.load(Relaxed) + added, Relaxed);
            }
            Ok(())
        };
        self.declare(name, contents, buckets, Box::new(fill))
    }

    pub(crate) fn declare_sorted<K: Value + Ord, V: Value, I: Iterator<Item = (K, V)>>(
        &mut self,
        name: &str,
        initial: impl Fn() -> I + Send + 'static,
    ) -> Handle<V, Sorted> {
        let fill = move |collection: &mut Collection| {
            let mut last: Option<(K, Key)> = None;
            for (key, value) in initial() {
                let encoded = Key::checked(&key)?;
                if last.is_some_and(|last| last.0.cmp(&key) != last.1.cmp(&encoded)) {
                    return Err(KeyError::OtherOrder.into());
                }
                // SAFETY: the collection is declared below, with the codec of `V`.
                unsafe { collection.fill_sorted(&encoded, Owned::new(as_stored(value)?)) };
                last = Some((key, encoded));
            }
            Ok(())
        };
        let handle = self.declare(name, Contents::sorted::<K, V>(), None, Box::new(fill));
        self.declared[handle.index as usize].is_key = Key::is_of::<K>;
        handle
    }

    /// `rows` takes the entries of `map`, and gives `R`s.
    pub(crate) fn declare_index<R: Value + Ord, V>(
        &mut self,
        name: &str,
        map: Handle<V, Sorted>,
        is_unique: bool,
        rows: Box<dyn Rows>,
    ) -> Handle<(), Sorted> {
        assert!(
            map.schema == self.id,
            "the map of index `{name}` was declared in another schema"
        );
        let handle = self.declare_sorted::<R, (), _>(name, std::iter::empty);
        self.contents[handle.index as usize].kind = CollectionKind::Index {
            map: self.declared[map.index as usize].name.to_string(),
            is_unique,
        };
        self.declared[handle.index as usize].is_index = true;
        let indexer = Arc::new(Indexer {
            handle,
            is_unique,
            has_plain_rows: is_plain::<R>(),
            rows,
        });
        self.declared[map.index as usize].indexers.push(indexer);
        handle
    }

    fn declare<T: Value, S>(
        &mut self,
        name: &str,
        contents: Contents,
        buckets: Option<Arc<dyn Buckets>>,
        fill: Initialiser,
    ) -> Handle<T, S> {
        let index = u32::try_from(self.declared.len()).expect("memory runs out before indexes do");
        self.declared.push(Declaration {
            name: name.into(),
            kind: contents.kind.engine_kind(buckets.is_some()),
            codec: codec_of::<T>(),
            buckets,
            is_key: |_| false,
            indexers: Vec::new(),
            is_index: false,
        });
        self.contents.push(contents);
        self.initialisers.push(fill);
        Handle {
            schema: self.id,
            index,
            types: PhantomData,
        }
    }

    /// The names and types of the collections, in order. An untyped store has none.
    pub(crate) fn typed(&self) -> impl Iterator<Item = (&str, &Contents)> {
        let names = self.declared.iter().map(|declared| &*declared.name);
        names.zip(&self.contents)
    }

    pub(crate) fn is_untyped(&self) -> bool {
        self.contents.len() < self.declared.len()
    }

    /// All the collections, still without contents.
    pub(crate) fn allocate(&self) -> Result<Vec<Collection>, SchemaError> {
        let mut names: Vec<&str> = self
            .declared
            .iter()
            .map(|declared| &*declared.name)
            .collect();
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(SchemaError::DuplicateName(pair[0].to_owned()));
        }
        if !sets_are_recognised() {
            return Err(SchemaError::TypeNames);
        }
        self.changes.check(&self.typed().collect())?;
        let allocate = |declared| Collection::new(declared, self.array_stripes_max);
        self.declared.iter().map(allocate).collect()
    }

    /// Gives one of the collections from [`Schema::allocate`] its initial contents.
    pub(crate) fn initialise(
        &self,
        collections: &mut [Collection],
        index: usize,
    ) -> Result<(), SchemaError> {
        let collection = &mut collections[index];
        assert!(Arc::ptr_eq(
            &collection.declared.name,
            &self.declared[index].name
        ));
        let name = &*self.declared[index].name;
        let unknown = || {
            EncodeError::new(
                name,
                "its initial contents are unknown without the old program",
            )
        };
        let fill = self.initialisers.get(index).ok_or_else(unknown)?;
        fill(collection).map_err(|unstorable| unstorable.in_collection(name).into())
    }
}

impl Default for Schema {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set()
            .entries(self.declared.iter().map(|declared| &declared.name))
            .finish()
    }
}

impl<T, S> Clone for Handle<T, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, S> Copy for Handle<T, S> {}
