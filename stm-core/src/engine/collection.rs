//! One named collection, with its types erased.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::stripes::Stripes;
use super::table::{SHARDS, Table};
use crate::error::SchemaError;
use crate::id::Space;
use crate::platform::{Words, prefetch};
use crate::shape::fingerprint::fingerprint;
use crate::value::bucket::Buckets;
use crate::value::codec::{Codec, Owned};
use crate::value::encoding::Unstorable;

/// The dense objects of a map: its length, and one that every update of the map touches.
pub(crate) const MAP_LEN: usize = 0;
pub(crate) const MAP_CONTENTS: usize = 1;
/// The dense objects of a queue: the position of its first item, and the one after its last.
pub(crate) const QUEUE_HEAD: usize = 0;
pub(crate) const QUEUE_TAIL: usize = 1;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// The dense words are the values. A variable is an array of one.
    Array { len: usize },
    /// The sparse words are the values, under keys that fit a word; or else they are buckets.
    Map { hashed: bool },
    /// The sparse words are the items, under their positions.
    Queue,
}

impl Kind {
    /// How descriptors and checkpoints name the kind.
    #[inline]
    pub(crate) fn code(self) -> u8 {
        match self {
            Self::Array { .. } => 0,
            Self::Map { hashed: false } => 1,
            Self::Map { hashed: true } => 2,
            Self::Queue => 3,
        }
    }

    fn dense_len(self) -> usize {
        match self {
            Self::Array { len } => len,
            Self::Map { .. } | Self::Queue => 2,
        }
    }
}

/// What a schema says of a collection.
#[derive(Clone)]
pub(crate) struct Declaration {
    pub(crate) name: Arc<str>,
    pub(crate) kind: Kind,
    pub(crate) codec: &'static dyn Codec,
    /// For a map with hashed keys.
    pub(crate) buckets: Option<Arc<dyn Buckets>>,
}

pub(crate) struct Sparse {
    pub(crate) table: Table,
    pub(crate) stripes: Stripes,
}

pub(crate) struct Collection {
    pub(crate) declared: Declaration,
    pub(crate) name_digest: u64,
    /// The layout that the store follows lacks it. A run on another thread that sees this change
    /// late began before the switch, and is never certified.
    pub(crate) is_new: AtomicBool,
    boxed: bool,
    pub(crate) dense: Words,
    pub(crate) dense_stripes: Stripes,
    sparse: Option<Sparse>,
}

impl Collection {
    /// Empty. An array must be filled before it is shared.
    pub(crate) fn new(declared: &Declaration, stripes_max: usize) -> Result<Self, SchemaError> {
        let len = declared.kind.dense_len();
        let no_room = || SchemaError::OutOfMemory {
            collection: declared.name.to_string(),
            len,
        };
        let growable = !matches!(declared.kind, Kind::Array { .. });
        Ok(Self {
            declared: declared.clone(),
            name_digest: fingerprint(&*declared.name),
            is_new: AtomicBool::new(false),
            boxed: declared.codec.is_boxed(),
            dense: Words::try_zeroed(len).ok_or_else(no_room)?,
            dense_stripes: Stripes::for_array(len.min(stripes_max)),
            sparse: growable.then(|| Sparse {
                table: Table::new(),
                stripes: Stripes::for_table(),
            }),
        })
    }

    #[inline]
    pub(crate) fn name(&self) -> &str {
        &self.declared.name
    }

    #[inline(always)]
    pub(crate) fn sparse(&self) -> &Sparse {
        self.sparse
            .as_ref()
            .expect("only growable collections have keys")
    }

    #[inline]
    pub(crate) fn spaces(&self) -> &'static [Space] {
        if self.sparse.is_some() {
            &Space::BOTH
        } else {
            &[Space::Dense]
        }
    }

    #[inline(always)]
    pub(crate) fn stripes(&self, space: Space) -> &Stripes {
        match space {
            Space::Dense => &self.dense_stripes,
            Space::Sparse => &self.sparse().stripes,
        }
    }

    /// Starts to bring a dense object and its stripe into the cache, if there is such an object.
    #[inline]
    pub(crate) fn prefetch(&self, key: u64) {
        if let Some(word) = self.dense.get(key as usize) {
            prefetch(word);
            self.dense_stripes.prefetch(key);
        }
    }

    /// Whether the words of `space` point to values that must be freed.
    #[inline]
    pub(crate) fn is_boxed(&self, space: Space) -> bool {
        self.boxed && (space == Space::Sparse || self.sparse.is_none())
    }

    /// How many entries a sparse word stands for.
    ///
    /// # Safety
    /// The word is a live one of this collection.
    #[inline]
    pub(crate) unsafe fn entries_in(&self, word: Option<u64>) -> u64 {
        match (&self.declared.buckets, word) {
            // SAFETY: the same contract.
            (Some(buckets), Some(word)) => unsafe { buckets.len(word) },
            _ => word.is_some().into(),
        }
    }

    /// `value`, with what must stay of the word that it replaces: the other keys of a bucket.
    ///
    /// # Safety
    /// Both are live and have this collection's type.
    #[inline]
    pub(crate) unsafe fn merged(
        &self,
        value: Owned,
        old: Option<u64>,
    ) -> Result<Owned, Unstorable> {
        match (&self.declared.buckets, old) {
            // SAFETY: the same contract.
            (Some(buckets), Some(old)) => unsafe { buckets.merge(value, old) },
            _ => Ok(value),
        }
    }

    /// Gives an array element its first value, or replaces that.
    ///
    /// # Safety
    /// The value has this collection's type.
    #[inline]
    pub(crate) unsafe fn fill_element(&mut self, index: usize, value: Owned) {
        let place = &self.dense[index];
        if self.boxed && place.load(Relaxed) != 0 {
            // SAFETY: we have the collection to ourselves, so what is replaced can be freed at once.
            unsafe { self.declared.codec.free(place.load(Relaxed)) };
        }
        place.store(value.into_word(), Relaxed);
    }

    /// Like [`Collection::fill_key`], but the other keys of a bucket stay.
    ///
    /// # Safety
    /// The value has this collection's type.
    pub(crate) unsafe fn fill_entry(&mut self, key: u64, value: Owned) -> Result<u64, Unstorable> {
        // SAFETY: the same contract, and we have the collection to ourselves.
        unsafe {
            let value = self.merged(value, self.sparse().table.get(key))?;
            Ok(self.fill_key(key, value))
        }
    }

    /// Gives a key its first value, or replaces that. Returns how many entries this adds.
    ///
    /// # Safety
    /// The value has this collection's type.
    pub(crate) unsafe fn fill_key(&mut self, key: u64, value: Owned) -> u64 {
        let table = &self.sparse().table;
        // SAFETY: we have the collection to ourselves, so what is replaced can be freed at once.
        unsafe {
            let old = table.get(key);
            let added = self
                .entries_in(Some(value.word()))
                .wrapping_sub(self.entries_in(old));
            table.set(key, Some(value.into_word()));
            old.inspect(|&word| self.declared.codec.free(word));
            added
        }
    }
}

impl Drop for Collection {
    fn drop(&mut self) {
        if !self.boxed {
            return;
        }
        // SAFETY: the newest words belong to the collection, and nobody can read them any more.
        let free = |word| unsafe { self.declared.codec.free(word) };
        match &self.sparse {
            // An array whose filling failed has zeroes left.
            None => self
                .dense
                .iter()
                .map(|w| w.load(Relaxed))
                .filter(|&w| w != 0)
                .for_each(free),
            Some(sparse) => {
                // SAFETY: we have the table to ourselves.
                let shards = (0..SHARDS).filter_map(|shard| unsafe { sparse.table.entries(shard) });
                shards.flatten().for_each(|(_, word)| free(word));
            }
        }
    }
}
