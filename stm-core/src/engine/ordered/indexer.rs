//! What the store knows of a secondary index.
//!
//! An index is an ordered map whose keys, its *rows*, are pairs of an index key and a key of the
//! indexed map. A run that writes the map writes the index too, so descriptors and certification
//! know no indexes.
//!
//! An entry that is older than its index may have no row, if the function panics for it or gives a
//! key that cannot be stored. That follows from the entry alone, so all replicas agree on it.

use std::any::Any;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::span::Span;
use crate::schema::{Handle, Sorted};
use crate::value::encoding::{Unstorable, Value};
use crate::value::key::decode::stored_key;
use crate::value::key::{Key, KeyError, compare};
use crate::value::reference::Ref;

pub(crate) struct Indexer {
    pub(crate) handle: Handle<(), Sorted>,
    pub(crate) is_unique: bool,
    /// See [`is_plain`](crate::value::key::is_plain).
    pub(crate) has_plain_rows: bool,
    pub(crate) rows: Box<dyn Rows>,
}

/// An index's function, with its types erased. Keys and values are those of the indexed map.
pub(crate) trait Rows: Send + Sync {
    /// The row for a value that is being written. A panic of the function is the run's.
    fn of_new(&self, key: &[u64], value: &dyn Any) -> Result<Key, KeyError>;

    /// The row of a stored entry, or why it has none.
    fn of_stored(&self, key: &[u64], value: &dyn Any) -> Result<Key, Unstorable> {
        let row = catch_unwind(AssertUnwindSafe(|| self.of_new(key, value)));
        Ok(row.map_err(|_| Unstorable::IndexPanicked)??)
    }

    /// # Safety
    /// `word` is a live value of the indexed map.
    unsafe fn of_word(&self, key: &[u64], word: u64) -> Result<Key, Unstorable>;

    /// Whether an entry has the same index key with either value.
    fn is_unmoved(&self, key: &[u64], stored: &dyn Any, new: &dyn Any) -> bool;

    /// All the rows with the index key of this one.
    fn equals(&self, row: &[u64]) -> Span;

    /// Whether `Ord` sorts two rows as their encoding does.
    fn sort_alike(&self, a: &[u64], b: &[u64]) -> bool;
}

pub(crate) fn rows_by<K: Value + Ord, V: Value, I: Value + Ord>(
    index_key: impl Fn(&K, &V) -> I + Send + Sync + 'static,
) -> Box<dyn Rows> {
    Box::new(Typed(index_key, PhantomData))
}

struct Typed<F, K, V, I>(F, PhantomData<fn(K, V) -> I>);

impl<F: Fn(&K, &V) -> I, K, V: Value, I> Typed<F, K, V, I> {
    fn index_key(&self, key: &K, value: &dyn Any) -> I {
        self.0(key, value.downcast_ref().expect("the map has this type"))
    }
}

impl<F, K: Value + Ord, V: Value, I: Value + Ord> Rows for Typed<F, K, V, I>
where
    F: Fn(&K, &V) -> I + Send + Sync,
{
    fn of_new(&self, key: &[u64], value: &dyn Any) -> Result<Key, KeyError> {
        let key = stored_key::<K>(key);
        Key::checked(&(self.index_key(&key, value), key))
    }

    unsafe fn of_word(&self, key: &[u64], word: u64) -> Result<Key, Unstorable> {
        // SAFETY: the caller vouches for the word.
        self.of_stored(key, &*unsafe { Ref::<V>::from_word(word) })
    }

    fn is_unmoved(&self, key: &[u64], stored: &dyn Any, new: &dyn Any) -> bool {
        let key = stored_key::<K>(key);
        let encoded = |value| Key::sought(&self.index_key(&key, value));
        catch_unwind(AssertUnwindSafe(|| encoded(stored))).is_ok_and(|old| old == encoded(new))
    }

    fn equals(&self, row: &[u64]) -> Span {
        Span::of_prefix(&stored_key::<I>(row), false)
    }

    fn sort_alike(&self, a: &[u64], b: &[u64]) -> bool {
        stored_key::<(I, K)>(a).cmp(&stored_key(b)) == compare(a, b)
    }
}
