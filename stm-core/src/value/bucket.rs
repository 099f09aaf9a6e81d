//! The entries of a map whose keys have the same 64-bit fingerprint: nearly always one.

use std::alloc::Layout;
use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::{SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cells::cell_of;
use super::codec::Owned;
use super::encoding::{Unstorable, Value, round_trip};
use super::reference::Ref;

#[derive(Serialize, Deserialize)]
pub(crate) struct Bucket<K, V> {
    first: (K, V),
    others: Others<(K, V)>,
}

/// A slice that is nearly always empty, in one word. It serialises as the slice does.
struct Others<T>(Option<Box<Box<[T]>>>);

impl<T> Others<T> {
    #[inline]
    fn new(items: Vec<T>) -> Self {
        Self((!items.is_empty()).then(|| Box::new(items.into())))
    }

    #[cold]
    fn collect<'de, A: SeqAccess<'de>>(items: &mut A) -> Result<Self, A::Error>
    where
        T: Deserialize<'de>,
    {
        let items = std::iter::from_fn(|| items.next_element().transpose());
        items.collect::<Result<_, _>>().map(Self::new)
    }

    #[inline]
    fn as_slice(&self) -> &[T] {
        self.0.as_deref().map_or(&[], |items| items)
    }
}

impl<T: Serialize> Serialize for Others<T> {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            None => serializer.serialize_seq(Some(0))?.end(),
            Some(items) => items.serialize(serializer),
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Others<T> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(None))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Others<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    #[inline]
    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        match items.size_hint() {
            Some(0) => Ok(self),
            _ => Self::collect(&mut items),
        }
    }
}

impl<K: Value + Eq, V: Value> Bucket<K, V> {
    pub(crate) fn single(key: K, value: V) -> Self {
        Self {
            first: (key, value),
            others: Others(None),
        }
    }

    #[inline]
    pub(crate) fn entries(&self) -> impl Iterator<Item = &(K, V)> {
        std::iter::once(&self.first).chain(self.others.as_slice())
    }

    pub(crate) fn len(&self) -> usize {
        1 + self.others.as_slice().len()
    }

    #[inline]
    pub(crate) fn get<Q: Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        if self.first.0.borrow() == key {
            return Some(&self.first.1);
        }
        let mut others = self.others.as_slice().iter();
        (others.find(|entry| entry.0.borrow() == key)).map(|entry| &entry.1)
    }

    /// A copy without `key`; `None` if nothing would be left.
    pub(crate) fn without<Q: Eq + ?Sized>(&self, key: &Q) -> Result<Option<Self>, Unstorable>
    where
        K: Borrow<Q>,
    {
        let mut kept = self.copies(|other| other.borrow() != key);
        let Some(first) = kept.next().transpose()? else {
            return Ok(None);
        };
        Ok(Some(Self {
            first,
            others: Others::new(kept.collect::<Result<_, _>>()?),
        }))
    }

    /// Adds copies of the entries of `older` whose keys are not here.
    pub(crate) fn over(self, older: &Self) -> Result<Self, Unstorable> {
        let kept: Vec<_> = older
            .copies(|key| self.get(key).is_none())
            .collect::<Result<_, _>>()?;
        let own = self.others.0.into_iter().flat_map(|others| *others);
        Ok(Self {
            first: self.first,
            others: Others::new(own.chain(kept).collect()),
        })
    }

    fn copies(
        &self,
        keep: impl Fn(&K) -> bool,
    ) -> impl Iterator<Item = Result<(K, V), Unstorable>> {
        self.entries()
            .filter(move |entry| keep(&entry.0))
            .map(round_trip)
    }
}

/// What the writer does with buckets, without knowing their types.
///
/// Each word must stand for a live bucket of those types.
pub(crate) trait Buckets: Send + Sync {
    /// Like [`Codec::cell`](super::codec::Codec::cell). It takes no account of further entries.
    fn cell(&self) -> Option<Layout> {
        None
    }
    unsafe fn len(&self, word: u64) -> u64;
    /// If true, each has one entry and their keys are equal, so `newer` simply replaces `older`.
    unsafe fn is_same_key(&self, _newer: u64, _older: u64) -> bool {
        false
    }
    /// `newer`, with whatever entries of `older` it does not replace.
    unsafe fn merge(&self, newer: Owned, older: u64) -> Result<Owned, Unstorable>;
}

pub(crate) fn buckets_of<K: Value + Eq, V: Value>() -> Arc<dyn Buckets> {
    Arc::new(Typed::<K, V>(PhantomData))
}

struct Typed<K, V>(PhantomData<fn(K) -> V>);

impl<K: Value + Eq, V: Value> Buckets for Typed<K, V> {
    fn cell(&self) -> Option<Layout> {
        cell_of::<Bucket<K, V>, (K, V)>()
    }

    unsafe fn len(&self, word: u64) -> u64 {
        // SAFETY: the caller vouches for the word.
        unsafe { Ref::<Bucket<K, V>>::from_word(word) }.len() as u64
    }

    unsafe fn is_same_key(&self, newer: u64, older: u64) -> bool {
        // SAFETY: the caller vouches for both words.
        let [new, old] = [newer, older].map(|w| unsafe { Ref::<Bucket<K, V>>::from_word(w) });
        new.len() == 1 && old.len() == 1 && new.first.0 == old.first.0
    }

    unsafe fn merge(&self, newer: Owned, older: u64) -> Result<Owned, Unstorable> {
        // SAFETY: the caller vouches for both words.
        let [new, old] =
            [newer.word(), older].map(|w| unsafe { Ref::<Bucket<K, V>>::from_word(w) });
        if old.entries().all(|(key, _)| new.get(key).is_some()) {
            return Ok(newer);
        }
        Ok(Owned::new(round_trip(&*new)?.over(&old)?))
    }
}
