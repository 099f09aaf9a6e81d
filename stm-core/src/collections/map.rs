//! Maps.

use std::borrow::Borrow;

use either::Either;
use serde::Serialize;

use crate::changes::Contents;
use crate::engine::collection::MAP_CONTENTS;
use crate::error::Conflict;
use crate::layout::CollectionKind;
use crate::run::access::Reader;
use crate::run::lookups::Lookups;
use crate::run::source::{Read, ReadResult, Sink, Source, Write, finish_read};
use crate::schema::{Handle, Keyed, Schema};
use crate::shape::fingerprint::{fingerprint, fingerprint_as_vec};
use crate::value::bucket::{Bucket, buckets_of};
use crate::value::encoding::Value;
use crate::value::inline::{is_inline, pack_borrowed};
use crate::value::reference::Ref;

/// A growable hash map in which each key, present or absent, is an object of its own.
///
/// Keys are hashed by what they serialise, so two keys that are equal must serialise alike, and so
/// must a key and a borrowed form of it. `String` and `str` do, as do `Vec<T>` and `[T]`.
pub struct Map<K, V>(Keys<K, V>);

handle_traits!(Map<K, V>);

enum Keys<K, V> {
    /// A key fits a word, and is its own object key.
    Direct(Handle<V, Keyed>),
    /// The object key is a fingerprint, and the real key is stored beside its value.
    Hashed(Handle<Bucket<K, V>, Keyed>),
}

handle_traits!(Keys<K, V>);

impl Schema {
    /// Declares an empty map.
    pub fn map<K: Value + Eq, V: Value>(&mut self, name: &str) -> Map<K, V> {
        self.map_with(name, std::iter::empty)
    }

    /// Declares a map that begins with the entries from `initial`. Of equal keys the last wins.
    pub fn map_with<K: Value + Eq, V: Value, I: IntoIterator<Item = (K, V)>>(
        &mut self,
        name: &str,
        initial: impl Fn() -> I + Send + 'static,
    ) -> Map<K, V> {
        self.declare_map(name, CollectionKind::Map, move || initial().into_iter())
    }

    pub(super) fn declare_map<K: Value + Eq, V: Value, I: Iterator<Item = (K, V)>>(
        &mut self,
        name: &str,
        kind: CollectionKind,
        initial: impl Fn() -> I + Send + 'static,
    ) -> Map<K, V> {
        let contents = Contents::of::<K, V>(kind);
        Map(if is_inline::<K>() {
            let entry = |(key, value)| (direct_key::<K, K>(&key), value);
            Keys::Direct(self.declare_keyed(name, contents, None, move || initial().map(entry)))
        } else {
            let entry = |(key, value)| (fingerprint(&key), Bucket::single(key, value));
            let buckets = Some(buckets_of::<K, V>());
            Keys::Hashed(self.declare_keyed(name, contents, buckets, move || initial().map(entry)))
        })
    }
}

#[inline(always)]
fn direct_key<K: 'static, Q: ?Sized + 'static>(key: &Q) -> u64 {
    pack_borrowed::<K, Q>(key).expect("a key that fits a word is looked up by its own type")
}

impl<K: Value + Eq, V: Value> Map<K, V> {
    /// Reads a copy of the value under `key`.
    #[inline]
    pub fn get<R: Read, Q>(&self, run: &R, key: &Q) -> ReadResult<R, Option<V>>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ?Sized + 'static,
        V: Clone,
    {
        finish_read::<R, _>(self.read(run, key).map(|value| value.map(Ref::cloned)))
    }

    /// Reads the value under `key` without copying it.
    #[inline]
    pub fn get_ref<'r, R: Read, Q>(&self, run: &'r R, key: &Q) -> ReadResult<R, Option<Ref<'r, V>>>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ?Sized + 'static,
    {
        finish_read::<R, _>(self.read(run, key))
    }

    /// Reads copies of the values under `keys` in turn. It takes keys in batches and has
    /// the processor fetch their entries, which makes it several times faster than `get` on a large
    /// map. A key whose turn does not come is not read.
    #[inline(always)]
    pub fn get_many<'r, R: Read, I: IntoIterator<Item: Borrow<K>>>(
        &self,
        run: &'r R,
        keys: I,
    ) -> impl Iterator<Item = ReadResult<R, Option<V>>> + use<'r, R, K, V, I>
    where
        V: Clone,
    {
        let (reading, keys) = (run.source().reading(), keys.into_iter());
        let values = match self.0 {
            Keys::Direct(handle) => {
                let keys = keys.map(|key| (direct_key::<K, K>(key.borrow()), ()));
                Either::Left(Lookups::new(reading.open(handle), keys).map(|((), value)| value))
            }
            Keys::Hashed(handle) => {
                let keys = keys.map(|key| (fingerprint::<K>(key.borrow()), key));
                Either::Right(
                    Lookups::new(reading.open(handle), keys).map(|(key, bucket)| {
                        let value =
                            bucket?.and_then(|it| it.into_borrowed()?.get::<K>(key.borrow()));
                        Ok(value.map(Ref::borrowed))
                    }),
                )
            }
        };
        values.map(|value| finish_read::<R, _>(value.map(|value| value.map(Ref::cloned))))
    }

    /// Reads whether `key` is present.
    #[inline]
    pub fn contains_key<R: Read, Q>(&self, run: &R, key: &Q) -> ReadResult<R, bool>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ?Sized + 'static,
    {
        finish_read::<R, _>(self.read(run, key).map(|value| value.is_some()))
    }

    /// Reads the number of entries. This conflicts with any commit that changes that number.
    pub fn len<R: Read>(&self, run: &R) -> ReadResult<R, usize> {
        finish_read::<R, _>(self.read_len(run))
    }

    /// Reads whether there are no entries. It conflicts as [`Map::len`] does.
    pub fn is_empty<R: Read>(&self, run: &R) -> ReadResult<R, bool> {
        finish_read::<R, _>(self.read_len(run).map(|len| len == 0))
    }

    /// Reads all entries, in an order that looks random and is the same on every replica.
    ///
    /// This conflicts with any commit that writes to the map.
    pub fn iter<'r, R: Read>(
        &self,
        run: &'r R,
    ) -> ReadResult<R, impl Iterator<Item = (Ref<'r, K>, Ref<'r, V>)> + use<'r, R, K, V>> {
        let reading = run.source().reading();
        let (certified, entries) = match self.0 {
            Keys::Direct(handle) => {
                let reader = reading.open(handle);
                let (certified, entries) = (reader.counter(MAP_CONTENTS), reader.peek_all());
                let entries = entries.filter_map(|(key, value)| Some((Ref::inline(key)?, value)));
                (certified, Either::Left(entries))
            }
            Keys::Hashed(handle) => {
                let reader = reading.open(handle);
                let (certified, buckets) = (reader.counter(MAP_CONTENTS), reader.peek_all());
                let entries = (buckets.filter_map(|(_, bucket)| bucket.into_borrowed()))
                    .flat_map(Bucket::entries)
                    .map(|(key, value)| (Ref::borrowed(key), Ref::borrowed(value)));
                (certified, Either::Right(entries))
            }
        };
        finish_read::<R, _>(certified.map(|_| entries))
    }

    /// Writes `value` under `key` without reading it, so inserts never conflict with each other.
    #[inline]
    pub fn insert<W: Write>(&self, run: &mut W, key: K, value: V) {
        match self.0 {
            Keys::Direct(handle) => {
                let key = direct_key::<K, K>(&key);
                let is_new = run.source().reading().open(handle).peek(key).is_none();
                run.source_mut()
                    .writing()
                    .open(handle)
                    .put(key, Some(value), is_new.into());
            }
            Keys::Hashed(handle) => insert_hashed(handle, run, key, value),
        }
    }

    /// Reads whether `key` is present, and removes it if so.
    pub fn remove<W: Write, Q>(&self, run: &mut W, key: &Q) -> ReadResult<W, bool>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ?Sized + 'static,
    {
        let present = self.read(run, key).map(|value| value.is_some());
        match (present, self.0) {
            (Ok(true), Keys::Direct(handle)) => {
                run.source_mut()
                    .writing()
                    .open(handle)
                    .put(direct_key::<K, Q>(key), None, -1);
            }
            (Ok(true), Keys::Hashed(handle)) => remove_hashed(handle, run, key),
            _ => {}
        }
        finish_read::<W, _>(present)
    }

    #[inline(always)]
    pub(super) fn read<'r, R: Read, Q>(
        &self,
        run: &'r R,
        key: &Q,
    ) -> Result<Option<Ref<'r, V>>, Conflict>
    where
        K: Borrow<Q>,
        Q: Serialize + Eq + ?Sized + 'static,
    {
        let reading = run.source().reading();
        match self.0 {
            Keys::Direct(handle) => reading.open(handle).entry(direct_key::<K, Q>(key)),
            Keys::Hashed(handle) => {
                let reader = reading.open(handle);
                let found = match read_hashed(&reader, fingerprint(key), key)? {
                    None if let Some(hash) = fingerprint_as_vec(key) => {
                        read_hashed(&reader, hash, key)?
                    }
                    found => found,
                };
                Ok(found.map(Ref::borrowed))
            }
        }
    }

    /// A key for a new object of a heap.
    pub(super) fn draw(&self, run: &mut impl Write) -> u64 {
        let writing = run.source_mut().writing();
        match self.0 {
            Keys::Direct(handle) => writing.draw(handle),
            Keys::Hashed(handle) => writing.draw(handle),
        }
    }

    fn read_len<R: Read>(&self, run: &R) -> Result<usize, Conflict> {
        let reading = run.source().reading();
        let len = match self.0 {
            Keys::Direct(handle) => reading.open(handle).map_len(),
            Keys::Hashed(handle) => reading.open(handle).map_len(),
        };
        len.map(|len| len as usize)
    }
}

#[inline(always)]
fn read_hashed<'r, K, V, Q>(
    reader: &Reader<'r, Bucket<K, V>, Keyed>,
    hash: u64,
    key: &Q,
) -> Result<Option<&'r V>, Conflict>
where
    K: Value + Eq + Borrow<Q>,
    V: Value,
    Q: Eq + ?Sized,
{
    Ok(reader
        .entry(hash)?
        .and_then(|bucket| bucket.into_borrowed()?.get(key)))
}

fn insert_hashed<K: Value + Eq, V: Value>(
    handle: Handle<Bucket<K, V>, Keyed>,
    run: &mut impl Write,
    key: K,
    value: V,
) {
    let hash = fingerprint(&key);
    let reader = run.source().reading().open(handle);
    let old = reader.peek(hash).and_then(Ref::into_borrowed);
    let growth = old.is_none_or(|old| old.get(&key).is_none()).into();
    let shared = old.filter(|old| old.entries().any(|entry| entry.0 != key));
    let bucket = Bucket::single(key, value);
    let Some(shared) = shared else {
        return run
            .source_mut()
            .writing()
            .open(handle)
            .merge(hash, bucket, growth);
    };
    // Two keys have one fingerprint. The run carries the others along, so it has to read them; if
    // that conflicts, the run is doomed and what it writes no longer matters.
    let _ = reader.entry(hash);
    let bucket = bucket.over(shared);
    let editor = run.source_mut().writing().open(handle);
    match bucket {
        Ok(bucket) => editor.put(hash, Some(bucket), growth),
        Err(unstorable) => editor.fail(unstorable),
    }
}

/// The key has been read and found present.
fn remove_hashed<K, V, Q>(handle: Handle<Bucket<K, V>, Keyed>, run: &mut impl Write, key: &Q)
where
    K: Value + Eq + Borrow<Q>,
    V: Value,
    Q: Serialize + Eq + ?Sized,
{
    let reader = run.source().reading().open(handle);
    let holds_key = |&hash: &u64| {
        reader
            .peek(hash)
            .is_some_and(|bucket| bucket.get(key).is_some())
    };
    let hash = fingerprint_as_vec(key)
        .filter(holds_key)
        .unwrap_or_else(|| fingerprint(key));
    let bucket = reader.peek(hash);
    let rest = bucket.map_or(Ok(None), |bucket| bucket.without(key));
    let editor = run.source_mut().writing().open(handle);
    match rest {
        Ok(rest) => editor.put(hash, rest, -1),
        Err(unstorable) => editor.fail(unstorable),
    }
}
