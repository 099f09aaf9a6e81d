//! Objects that transactions create and free.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use super::map::Map;
use crate::layout::CollectionKind;
use crate::run::source::{Read, ReadResult, Write, finish_read};
use crate::schema::Schema;
use crate::value::encoding::Value;
use crate::value::reference::Ref;

/// Objects that transactions create and free, to build lists, trees and graphs.
///
/// Each object conflicts on its own. Nothing is freed for being unreachable.
pub struct Heap<T>(Map<u64, T>);

handle_traits!(Heap<T>);

/// Names an object in a [`Heap`], on every replica. It can be stored in values and sent to clients.
#[derive(Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct Link<T> {
    key: u64,
    #[serde(skip)]
    target: PhantomData<fn() -> T>,
}

impl Schema {
    /// Declares an empty heap.
    pub fn heap<T: Value>(&mut self, name: &str) -> Heap<T> {
        Heap(self.declare_map(name, CollectionKind::Heap, std::iter::empty))
    }
}

impl<T: Value> Heap<T> {
    /// Creates an object. Its link follows from the run's [`RunId`](crate::RunId) and start.
    pub fn create<W: Write>(&self, run: &mut W, value: T) -> Link<T> {
        loop {
            let key = self.0.draw(run);
            // Reading the key as absent makes it unique for certain. A conflict dooms the run.
            if !matches!(self.0.read(run, &key), Ok(Some(_))) {
                self.0.insert(run, key, value);
                return Link {
                    key,
                    target: PhantomData,
                };
            }
        }
    }

    /// Reads a copy of an object; `None` if it has been freed.
    #[inline]
    pub fn get<R: Read>(&self, run: &R, link: Link<T>) -> ReadResult<R, Option<T>>
    where
        T: Clone,
    {
        self.0.get(run, &link.key)
    }

    /// Reads an object without copying it; `None` if it has been freed.
    #[inline]
    pub fn get_ref<'r, R: Read>(
        &self,
        run: &'r R,
        link: Link<T>,
    ) -> ReadResult<R, Option<Ref<'r, T>>> {
        self.0.get_ref(run, &link.key)
    }

    /// Reads whether an object exists, and replaces it if so.
    pub fn set<W: Write>(&self, run: &mut W, link: Link<T>, value: T) -> ReadResult<W, bool> {
        let exists = self.0.read(run, &link.key).map(|old| old.is_some());
        if exists == Ok(true) {
            self.0.insert(run, link.key, value);
        }
        finish_read::<W, _>(exists)
    }

    /// Reads whether an object exists, and if so writes what `change` makes of it.
    pub fn update<W: Write>(
        &self,
        run: &mut W,
        link: Link<T>,
        change: impl FnOnce(T) -> T,
    ) -> ReadResult<W, bool>
    where
        T: Clone,
    {
        let old = self.0.read(run, &link.key).map(|old| old.map(Ref::cloned));
        let write = |old| self.0.insert(run, link.key, change(old));
        finish_read::<W, _>(old.map(|old| old.map(write).is_some()))
    }

    /// Reads whether an object exists, and frees it if so.
    pub fn free<W: Write>(&self, run: &mut W, link: Link<T>) -> ReadResult<W, bool> {
        self.0.remove(run, &link.key)
    }

    /// Reads the number of objects. This conflicts with any commit that changes that number.
    pub fn len<R: Read>(&self, run: &R) -> ReadResult<R, usize> {
        self.0.len(run)
    }

    /// Reads whether there are no objects. It conflicts as [`Heap::len`] does.
    pub fn is_empty<R: Read>(&self, run: &R) -> ReadResult<R, bool> {
        self.0.is_empty(run)
    }
}

impl<T> Clone for Link<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Link<T> {}

impl<T> PartialEq for Link<T> {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl<T> Eq for Link<T> {}

impl<T> PartialOrd for Link<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Ord for Link<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key.cmp(&other.key)
    }
}

impl<T> Hash for Link<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}

impl<T> fmt::Debug for Link<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Link({:016x})", self.key)
    }
}
