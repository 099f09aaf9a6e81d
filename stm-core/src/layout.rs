//! What a program stores: the names, kinds, versions and shapes of its collections.
//!
//! Layouts are stored and sent as postcard, so the order of every field and variant is a format.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::engine::collection::Kind;
use crate::shape::samples::Samples;
use crate::shape::trace::Regular;
use crate::shape::{Shape, ValueError};
use crate::value::codec::{Codec, inline_codec};
use crate::value::encoding::Value;
use crate::value::inline::is_inline;
use crate::value::key::Key;
use crate::wire::{Input, put_varint};

/// The collections of a store, in enough detail to read its data without its program.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<CollectionLayout>")]
pub struct Layout(Vec<CollectionLayout>);

/// One collection in a [`Layout`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CollectionLayout {
    pub(crate) name: String,
    pub(crate) kind: CollectionKind,
    pub(crate) version: u32,
    /// Anything but a map has a `u64` here: an index, a link or a position.
    pub(crate) key: TypeLayout,
    pub(crate) value: TypeLayout,
}

/// How a collection was declared.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CollectionKind {
    /// A [`Var`](crate::Var).
    Var,
    /// An [`Array`](crate::Array).
    Array {
        /// The number of its elements.
        len: u64,
    },
    /// A [`Map`](crate::Map).
    Map,
    /// A [`Heap`](crate::Heap).
    Heap,
    /// A [`Queue`](crate::Queue).
    Queue,
    /// An [`OrderedMap`](crate::OrderedMap).
    OrderedMap,
    /// An [`Index`](crate::Index). Its key is a pair of the index key and the key in its map.
    Index {
        /// The name of the map that it indexes.
        map: String,
        /// Whether it refuses equal index keys.
        is_unique: bool,
    },
}

/// A key or value type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TypeLayout {
    pub(crate) shape: Shape,
    /// It is stored in the word, which is then its object key or its digest.
    pub(crate) inline: bool,
    pub(crate) regular: Regular,
}

impl Layout {
    pub(crate) fn new(mut collections: Vec<CollectionLayout>) -> Self {
        collections.sort_by(|a, b| a.name.cmp(&b.name));
        Self(collections)
    }

    /// All the collections, in the order of their names.
    pub fn collections(&self) -> &[CollectionLayout] {
        &self.0
    }

    /// The collection of this name.
    pub fn get(&self, name: &str) -> Option<&CollectionLayout> {
        let position = self.0.binary_search_by_key(&name, |other| &other.name);
        position.ok().map(|position| &self.0[position])
    }

    /// Whether a store with no program can compute the digest.
    pub(crate) fn is_regular(&self) -> bool {
        self.0.iter().all(CollectionLayout::is_regular)
    }
}

impl TryFrom<Vec<CollectionLayout>> for Layout {
    type Error = &'static str;

    fn try_from(collections: Vec<CollectionLayout>) -> Result<Self, Self::Error> {
        let number = TypeLayout::of::<u64>(&Samples::default());
        let is_valid = |collection: &CollectionLayout| {
            let fits = |part: &TypeLayout| part.inline == part.inline_codec().is_some();
            (collection.kind.has_keys() || collection.key == number)
                && fits(&collection.key)
                && fits(&collection.value)
        };
        if collections.is_sorted_by(|a, b| a.name < b.name) && collections.iter().all(is_valid) {
            Ok(Self(collections))
        } else {
            Err("a layout is out of order or has an impossible collection")
        }
    }
}

impl CollectionLayout {
    /// The name under which it was declared.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How it was declared.
    pub fn kind(&self) -> CollectionKind {
        self.kind.clone()
    }

    /// It starts at 1, and each migration adds one.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// The shape of a map's keys.
    pub fn key(&self) -> Option<&Shape> {
        self.kind.has_keys().then_some(&self.key.shape)
    }

    /// The shape of its values.
    pub fn value(&self) -> &Shape {
        &self.value.shape
    }

    /// The parts of its keys and values that could not be traced.
    pub fn opaque_paths(&self) -> Vec<String> {
        [
            self.key.shape.opaque_paths_from("key"),
            self.value.shape.opaque_paths(),
        ]
        .concat()
    }

    pub(crate) fn engine_kind(&self) -> Kind {
        self.kind.engine_kind(!self.key.inline)
    }

    pub(crate) fn is_ordered(&self) -> bool {
        self.engine_kind() == Kind::Ordered
    }

    pub(crate) fn has_buckets(&self) -> bool {
        self.engine_kind() == Kind::Map { hashed: true }
    }

    pub(crate) fn is_regular(&self) -> bool {
        self.key.regular.and(self.value.regular) == Regular::Yes
    }

    pub(crate) fn is_walkable(&self) -> bool {
        self.key.shape.is_walkable() && self.value.shape.is_walkable()
    }

    /// The type that one word stands for: a value, or a bucket of entries.
    pub(crate) fn word(&self) -> TypeLayout {
        if !self.has_buckets() {
            return self.value.clone();
        }
        TypeLayout {
            shape: Shape::bucket(&self.key.shape, &self.value.shape),
            inline: false,
            regular: self.key.regular.and(self.value.regular),
        }
    }

    pub(crate) fn entries(&self) -> Entries {
        Entries {
            key: self.key.shape.clone(),
            value: self.value.shape.clone(),
            key_codec: self.key.inline_codec(),
            is_ordered: self.is_ordered(),
        }
    }
}

impl CollectionKind {
    pub(crate) fn has_keys(&self) -> bool {
        matches!(self, Self::Map | Self::OrderedMap | Self::Index { .. })
    }

    pub(crate) fn is_index(&self) -> bool {
        matches!(self, Self::Index { .. })
    }

    pub(crate) fn engine_kind(&self, hashed: bool) -> Kind {
        match *self {
            Self::Var => Kind::Array { len: 1 },
            Self::Array { len } => Kind::Array {
                len: len.try_into().unwrap_or(usize::MAX),
            },
            Self::Map | Self::Heap => Kind::Map { hashed },
            Self::Queue => Kind::Queue,
            Self::OrderedMap | Self::Index { .. } => Kind::Ordered,
        }
    }
}

impl TypeLayout {
    pub(crate) fn of<T: Value>(samples: &Samples) -> Self {
        let (shape, regular) = Shape::traced_both_ways::<T>(samples);
        let inline = is_inline::<T>();
        Self {
            shape,
            inline,
            regular,
        }
    }

    /// The types that are stored in the word are all known, so they need no program.
    pub(crate) fn inline_codec(&self) -> Option<&'static dyn Codec> {
        self.inline.then(|| inline_codec(&self.shape)).flatten()
    }
}

/// Splits a collection's encoded words into keys and values.
pub(crate) struct Entries {
    pub(crate) key: Shape,
    value: Shape,
    key_codec: Option<&'static dyn Codec>,
    is_ordered: bool,
}

impl Entries {
    /// Takes the word of the object `object_key` off `input`, and visits its encoded entries.
    /// An ordered map has no object keys, and its own key comes before the word.
    pub(crate) fn take<E: From<ValueError>>(
        &self,
        object_key: u64,
        input: &mut Input<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.is_ordered {
            let key = input.name().map_err(|cut| ValueError::new(cut.0))?;
            let key = self.key.key_to_postcard(&Key::from_bytes(key))?;
            return visit(&key, self.value.split(&mut input.0)?);
        }
        let Some(codec) = self.key_codec else {
            let entries = self.take_bucket(input)?;
            return entries
                .into_iter()
                .try_for_each(|[key, value]| visit(key, value));
        };
        let mut key = Vec::new();
        // SAFETY: a type that is stored in the word has a value for every word.
        unsafe { codec.encode(object_key, &mut key) }.map_err(ValueError::new)?;
        visit(&key, self.value.split(&mut input.0)?)
    }

    pub(crate) fn take_bucket<'a>(
        &self,
        input: &mut Input<'a>,
    ) -> Result<Vec<[&'a [u8]; 2]>, ValueError> {
        let entry = |input: &mut Input<'a>| {
            Ok([
                self.key.split(&mut input.0)?,
                self.value.split(&mut input.0)?,
            ])
        };
        let first = entry(input);
        // Keys that differ take bytes, which bounds their number.
        let others = input
            .varint()
            .ok()
            .filter(|&count| count <= input.0.len() as u64);
        let others = others.ok_or_else(|| ValueError::new("a bucket is cut short"))?;
        std::iter::once(first)
            .chain((0..others).map(|_| entry(input)))
            .collect()
    }

    /// The inverse of [`Entries::take_bucket`].
    pub(crate) fn put_bucket(entries: &[[&[u8]; 2]]) -> Vec<u8> {
        let mut bytes = entries[0].concat();
        put_varint(&mut bytes, entries.len() as u64 - 1);
        bytes.extend(entries[1..].iter().flatten().copied().flatten());
        bytes
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|collection| writeln!(f, "{collection}"))
    }
}

impl fmt::Display for CollectionLayout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} (version {}): {} ",
            self.name, self.version, self.kind
        )?;
        match self.key() {
            Some(key) => write!(f, "from {key} to {}", self.value()),
            None => write!(f, "of {}", self.value()),
        }
    }
}

impl fmt::Display for CollectionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Var => f.write_str("var"),
            Self::Array { len } => write!(f, "array[{len}]"),
            Self::Map => f.write_str("map"),
            Self::Heap => f.write_str("heap"),
            Self::Queue => f.write_str("queue"),
            Self::OrderedMap => f.write_str("ordered map"),
            Self::Index {
                map,
                is_unique: false,
            } => write!(f, "index of `{map}`"),
            Self::Index {
                map,
                is_unique: true,
            } => write!(f, "unique index of `{map}`"),
        }
    }
}
