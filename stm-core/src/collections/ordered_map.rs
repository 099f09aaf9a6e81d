//! Ordered maps.

use std::borrow::Borrow;
use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;
use std::ops::RangeBounds;

use serde::Serialize;

use super::prefix::Prefix;
use super::reindex::reindex;
use crate::engine::ordered::span::Span;
use crate::error::Conflict;
use crate::run::access::{Editor, Reader};
use crate::run::ordered::Scan;
use crate::run::source::{Read, ReadResult, Sink, Source, Write, finish_read};
use crate::schema::{Handle, Schema, Sorted};
use crate::value::encoding::Value;
use crate::value::key::decode::stored_key;
use crate::value::key::{Key, KeyError, compare, is_plain};
use crate::value::reference::Ref;

/// A map that keeps its keys in order, like a `BTreeMap`.
///
/// A scan conflicts only with writes to the keys that it has passed, present or absent. Keys sort by
/// what they serialise, which is the order of a derived `Ord`. A key that sorts otherwise, holds a
/// float or a map, or takes more than 1,024 bytes fails the commit with an
/// [`EncodeError`](crate::EncodeError).
///
/// ```
/// use htr_stm_core::{RunId, Schema, Scratch};
///
/// let mut schema = Schema::new();
/// let orders = schema.ordered_map::<(u32, u64), String>("orders");
/// let (mut writer, mut scratch) = (schema.build()?, Scratch::default());
///
/// let mut run = writer.begin(&mut scratch, RunId(1));
/// orders.insert(&mut run, (7, 2), "tea".into());
/// orders.insert(&mut run, (7, 1), "rice".into());
/// orders.insert(&mut run, (8, 1), "salt".into());
/// run.commit()?;
///
/// let store = writer.store();
/// let view = store.view();
/// let (key, latest) = orders.prefix(&view, &7).next_back().unwrap();
/// assert_eq!((key, latest.as_str()), ((7, 2), "tea"));
/// assert_eq!(orders.range(&view, (7, 2)..).count(), 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct OrderedMap<K, V> {
    pub(super) handle: Handle<V, Sorted>,
    /// See [`is_plain`].
    has_plain_keys: bool,
    keys: PhantomData<fn(K) -> K>,
}

handle_traits!(OrderedMap<K, V>);

/// Some entries of an [`OrderedMap`] in order, from either end. Only what it has passed is read.
#[must_use = "a range reads nothing until it is iterated"]
pub struct Range<'r, K, V> {
    scan: Scan<'r, V>,
    keys: PhantomData<fn() -> K>,
}

impl Schema {
    /// Declares an empty ordered map.
    pub fn ordered_map<K: Value + Ord + Clone, V: Value>(
        &mut self,
        name: &str,
    ) -> OrderedMap<K, V> {
        self.ordered_map_with(name, std::iter::empty)
    }

    /// Declares an ordered map that begins with the entries from `initial`. Of equal keys the last
    /// wins.
    pub fn ordered_map_with<K: Value + Ord + Clone, V: Value, I: IntoIterator<Item = (K, V)>>(
        &mut self,
        name: &str,
        initial: impl Fn() -> I + Send + 'static,
    ) -> OrderedMap<K, V> {
        OrderedMap {
            handle: self.declare_sorted(name, move || initial().into_iter()),
            has_plain_keys: is_plain::<K>(),
            keys: PhantomData,
        }
    }
}

impl<K: Value + Ord + Clone, V: Value> OrderedMap<K, V> {
    /// Reads a copy of the value under `key`.
    #[inline]
    pub fn get<R: Read, Q>(&self, run: &R, key: &Q) -> ReadResult<R, Option<V>>
    where
        K: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = K> + ?Sized,
        V: Clone,
    {
        let value = self.reader(run).entry(&Key::sought(key));
        finish_read::<R, _>(value.map(|value| value.map(Ref::cloned)))
    }

    /// Reads the value under `key` without copying it.
    #[inline]
    pub fn get_ref<'r, R: Read, Q>(&self, run: &'r R, key: &Q) -> ReadResult<R, Option<Ref<'r, V>>>
    where
        K: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = K> + ?Sized,
    {
        finish_read::<R, _>(self.reader(run).entry(&Key::sought(key)))
    }

    /// Reads whether `key` is present.
    #[inline]
    pub fn contains_key<R: Read, Q>(&self, run: &R, key: &Q) -> ReadResult<R, bool>
    where
        K: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = K> + ?Sized,
    {
        let value = self.reader(run).entry(&Key::sought(key));
        finish_read::<R, _>(value.map(|value| value.is_some()))
    }

    /// Reads the number of entries. This conflicts with any commit that changes that number.
    pub fn len<R: Read>(&self, run: &R) -> ReadResult<R, usize> {
        finish_read::<R, _>(self.reader(run).map_len().map(|len| len as usize))
    }

    /// Reads whether there are no entries. It conflicts as [`OrderedMap::first`] does.
    pub fn is_empty<R: Read>(&self, run: &R) -> ReadResult<R, bool> {
        let first = self.reader(run).scan(Span::all()).step(false);
        finish_read::<R, _>(Ok(first.is_none()))
    }

    /// Reads all entries in order.
    pub fn iter<'r, R: Read>(&self, run: &'r R) -> ReadResult<R, Range<'r, K, V>> {
        finish_read::<R, _>(Ok(self.scan(run, Span::all())))
    }

    /// Reads the entries whose keys are in `range`. One that ends before it starts has none.
    #[inline]
    pub fn range<'r, R: Read, Q>(
        &self,
        run: &'r R,
        range: impl RangeBounds<Q>,
    ) -> ReadResult<R, Range<'r, K, V>>
    where
        K: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = K> + ?Sized,
    {
        finish_read::<R, _>(Ok(self.scan(run, Span::of_range(&range))))
    }

    /// Reads the entries whose keys begin with `prefix`.
    #[inline]
    pub fn prefix<'r, R: Read, P: Prefix<K> + ?Sized>(
        &self,
        run: &'r R,
        prefix: &P,
    ) -> ReadResult<R, Range<'r, K, V>> {
        finish_read::<R, _>(Ok(self.scan(run, Span::of_prefix(prefix, P::IS_OPEN))))
    }

    /// Reads the entry with the least key. This conflicts with writes to that key and lesser ones.
    #[doc(alias = "first_key_value")]
    pub fn first<'r, R: Read>(&self, run: &'r R) -> ReadResult<R, Option<(K, Ref<'r, V>)>> {
        finish_read::<R, _>(Ok(self.scan(run, Span::all()).next()))
    }

    /// Reads the entry with the greatest key. This conflicts with writes to that key and greater ones.
    #[doc(alias = "last_key_value")]
    pub fn last<'r, R: Read>(&self, run: &'r R) -> ReadResult<R, Option<(K, Ref<'r, V>)>> {
        finish_read::<R, _>(Ok(self.scan(run, Span::all()).next_back()))
    }

    /// Writes `value` under `key` without reading it, so inserts never conflict with each other.
    /// If the map has an [`Index`](crate::Index), it does read the key.
    pub fn insert<W: Write>(&self, run: &mut W, key: K, value: V) {
        match self.place(run, &key) {
            Ok((encoded, is_new)) => self.put(run, encoded, Some(value), is_new.into()),
            Err(error) => self.editor(run).fail(error.into()),
        }
    }

    /// Reads whether `key` is present, and removes it if so.
    pub fn remove<W: Write, Q>(&self, run: &mut W, key: &Q) -> ReadResult<W, bool>
    where
        K: Borrow<Q>,
        Q: Serialize + ToOwned<Owned = K> + ?Sized,
    {
        finish_read::<W, _>(self.take(run, Key::sought(key)))
    }

    /// Reads the entry with the least key, and removes it.
    pub fn pop_first<W: Write>(&self, run: &mut W) -> ReadResult<W, Option<(K, V)>>
    where
        V: Clone,
    {
        finish_read::<W, _>(self.pop(run, false))
    }

    /// Reads the entry with the greatest key, and removes it.
    pub fn pop_last<W: Write>(&self, run: &mut W) -> ReadResult<W, Option<(K, V)>>
    where
        V: Clone,
    {
        finish_read::<W, _>(self.pop(run, true))
    }

    #[inline(always)]
    #[track_caller]
    pub(super) fn reader<'r>(&self, run: &'r impl Read) -> Reader<'r, V, Sorted> {
        run.source().reading().open(self.handle)
    }

    #[track_caller]
    pub(super) fn editor<'r>(&self, run: &'r mut impl Write) -> Editor<'r, V, Sorted> {
        run.source_mut().writing().open(self.handle)
    }

    #[inline]
    fn scan<'r>(&self, run: &'r impl Read, span: Span) -> Range<'r, K, V> {
        Range {
            scan: self.reader(run).scan(span),
            keys: PhantomData,
        }
    }

    /// Encodes a key that is to be stored, and says whether it is new.
    ///
    /// If each new key's `Ord` agrees with the encoding about its neighbours, it does about all.
    fn place(&self, run: &impl Read, key: &K) -> Result<(Key, bool), KeyError> {
        let encode = if self.has_plain_keys {
            Key::encoded
        } else {
            Key::checked
        };
        let (reader, encoded) = (self.reader(run), encode(key)?);
        let is_new = reader.peek(&encoded).is_none();
        let is_misplaced = |limbs| stored_key::<K>(limbs).cmp(key) != compare(limbs, &encoded);
        if is_new && !self.has_plain_keys && reader.neighbours(&encoded).any(is_misplaced) {
            return Err(KeyError::OtherOrder);
        }
        Ok((encoded, is_new))
    }

    fn put(&self, run: &mut impl Write, key: Key, mut value: Option<V>, growth: i64) {
        reindex(run, self.handle, &key, &mut value);
        self.editor(run).put(key, value, growth);
    }

    fn take(&self, run: &mut impl Write, key: Key) -> Result<bool, Conflict> {
        let is_present = self.reader(run).entry(&key)?.is_some();
        if is_present {
            self.put(run, key, None, -1);
        }
        Ok(is_present)
    }

    fn pop(&self, run: &mut impl Write, backwards: bool) -> Result<Option<(K, V)>, Conflict>
    where
        V: Clone,
    {
        let Some((limbs, value)) = self.reader(run).scan(Span::all()).step(backwards) else {
            return Ok(None);
        };
        let (key, entry) = (Key::from_limbs(limbs), (stored_key(limbs), value.cloned()));
        self.take(run, key.clone())?;
        self.editor(run).popped(&key, backwards);
        Ok(Some(entry))
    }
}

impl<'r, K: Value, V: Value> Range<'r, K, V> {
    /// Only the values. This saves decoding the keys, which for a string means an allocation.
    pub fn values(self) -> impl DoubleEndedIterator<Item = Ref<'r, V>> {
        let undecoded = Range::<(), V> {
            scan: self.scan,
            keys: PhantomData,
        };
        undecoded.map(|((), value)| value)
    }

    #[inline(always)]
    fn step(&mut self, backwards: bool) -> Option<(K, Ref<'r, V>)> {
        let (limbs, value) = self.scan.step(backwards)?;
        Some((stored_key(limbs), value))
    }
}

impl<'r, K: Value, V: Value> Iterator for Range<'r, K, V> {
    type Item = (K, Ref<'r, V>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }

    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, init: B, mut add: F) -> B {
        (self.scan).fold(init, |sum, limbs, value| {
            add(sum, (stored_key(limbs), value))
        })
    }
}

impl<K: Value, V: Value> DoubleEndedIterator for Range<'_, K, V> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl<K: Value, V: Value> FusedIterator for Range<'_, K, V> {}

impl<K, V> fmt::Debug for Range<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range").finish_non_exhaustive()
    }
}
