//! What the store knows of a secondary index.
//!
//! An index is an ordered map whose keys are pairs of an index key and a key of the indexed map. A
//! run that writes the map writes the index too, so descriptors and certification know no indexes.

use std::any::Any;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::cursor::Cursor;
use super::span::Span;
use super::stored_key;
use crate::engine::collection::Collection;
use crate::schema::{Handle, Sorted};
use crate::value::codec::Owned;
use crate::value::encoding::{Unstorable, Value};
use crate::value::key::{Key, KeyError, compare};
use crate::value::reference::Ref;

pub(crate) struct Indexer {
    pub(crate) handle: Handle<(), Sorted>,
    pub(crate) is_unique: bool,
    pub(crate) rows: Box<dyn Rows>,
}

/// The entry of an index for one entry of its map.
pub(crate) struct Row {
    pub(crate) key: Key,
    /// All the rows with the same index key.
    pub(crate) equals: Span,
}

/// An index's function, with its types erased.
pub(crate) trait Rows: Send + Sync {
    /// The key and the value are of the indexed map.
    fn of(&self, key: &[u64], value: &dyn Any) -> Result<Row, KeyError>;
    /// # Safety
    /// `word` is a live value of the indexed map.
    unsafe fn of_word(&self, key: &[u64], word: u64) -> Result<Row, KeyError>;
    /// Whether `Ord` sorts two rows as their encoding does.
    fn sort_alike(&self, a: &[u64], b: &[u64]) -> bool;
}

pub(crate) fn rows_by<K: Value + Ord, V: Value, I: Value + Ord>(
    index_key: impl Fn(&K, &V) -> I + Send + Sync + 'static,
) -> Box<dyn Rows> {
    Box::new(Typed(index_key, PhantomData))
}

struct Typed<F, K, V, I>(F, PhantomData<fn(K, V) -> I>);

impl<F, K: Value + Ord, V: Value, I: Value + Ord> Rows for Typed<F, K, V, I>
where
    F: Fn(&K, &V) -> I + Send + Sync,
{
    fn of(&self, key: &[u64], value: &dyn Any) -> Result<Row, KeyError> {
        let (key, value) = (stored_key::<K>(key), value.downcast_ref());
        let pair = (self.0(&key, value.expect("the map has this type")), key);
        Ok(Row {
            key: Key::checked(&pair)?,
            equals: Span::of_prefix(&pair.0, false),
        })
    }

    unsafe fn of_word(&self, key: &[u64], word: u64) -> Result<Row, KeyError> {
        // SAFETY: the caller vouches for the word.
        self.of(key, &*unsafe { Ref::<V>::from_word(word) })
    }

    fn sort_alike(&self, a: &[u64], b: &[u64]) -> bool {
        stored_key::<(I, K)>(a).cmp(&stored_key(b)) == compare(a, b)
    }
}

/// What to do about equal keys while a unique index is built.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Duplicates {
    Refuse,
    /// Stored data was valid when it was written, and must not stop a replica.
    Keep,
}

impl Indexer {
    /// Fills the empty `index` from `map`.
    ///
    /// # Safety
    /// They are the collections that this was declared for.
    pub(crate) unsafe fn build(
        &self,
        map: &mut Collection,
        index: &mut Collection,
        duplicates: Duplicates,
    ) -> Result<(), Unstorable> {
        let mut last: Option<Key> = None;
        for (key, word) in map.version_mut().tree.entries() {
            // SAFETY: the word is in the map, which we have to ourselves.
            let row = catch_unwind(AssertUnwindSafe(|| unsafe { self.rows.of_word(key, word) }));
            let Row { key, equals } = row.map_err(|_| Unstorable::IndexPanicked)??;
            if last.is_some_and(|last| !self.rows.sort_alike(&last, &key)) {
                return Err(KeyError::OtherOrder.into());
            }
            if self.is_unique && duplicates == Duplicates::Refuse {
                let mut equals = Cursor::new(&index.version_mut().tree, equals, None);
                equals
                    .step(false)
                    .map_or(Ok(()), |_| Err(Unstorable::Duplicate))?;
            }
            // SAFETY: the values of an index are units.
            unsafe { index.fill_sorted(&key, Owned::new(())) };
            last = Some(key);
        }
        Ok(())
    }
}
