//! One named collection, with its types erased.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::ordered::Version;
use super::ordered::indexer::Indexer;
use super::stripes::Stripes;
use super::table::{SHARDS, Table};
use crate::error::SchemaError;
use crate::id::Space;
use crate::platform::{Words, prefetch};
use crate::shape::fingerprint::fingerprint;
use crate::value::bucket::Buckets;
use crate::value::cells::Cells;
use crate::value::codec::{Codec, Owned};
use crate::value::encoding::Unstorable;
use crate::value::key::{KEY_BYTES_MAX, Key};

/// The dense objects of a map: its length, and one that every update of the map touches.
/// In an ordered map the second is the address of its [`Version`].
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
    /// The values are in a tree. The sparse objects have no words: they name the keys, by hash.
    Ordered,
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
            Self::Ordered => 4,
        }
    }

    fn dense_len(self) -> usize {
        match self {
            Self::Array { len } => len,
            Self::Map { .. } | Self::Queue | Self::Ordered => 2,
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
    /// For an ordered map, whether a key is one of its type.
    pub(crate) is_key: fn(&Key) -> bool,
    /// For an ordered map, its indexes.
    pub(crate) indexers: Vec<Arc<Indexer>>,
    pub(crate) is_index: bool,
}

pub(crate) struct Sparse {
    pub(crate) table: Table,
    pub(crate) stripes: Stripes,
}

pub(crate) struct Collection {
    pub(crate) declared: Declaration,
    pub(crate) name_digest: u64,
    /// Its place in the order of names.
    pub(crate) rank: u32,
    /// The layout that the store follows lacks it. A run on another thread that sees this change
    /// late began before the switch, and is never certified.
    pub(crate) is_new: AtomicBool,
    /// It has been new at some time. Unlike `is_new`, this never goes back.
    pub(crate) was_new: AtomicBool,
    /// Its values are not stored in place.
    pub(crate) boxed: bool,
    pub(crate) dense: Words,
    pub(crate) dense_stripes: Stripes,
    sparse: Option<Sparse>,
    pub(crate) cells: Cells,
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
        let dense = Words::try_zeroed(len).ok_or_else(no_room)?;
        if declared.kind == Kind::Ordered {
            dense[MAP_CONTENTS].store(Version::default().into_word(), Relaxed);
        }
        Ok(Self {
            declared: declared.clone(),
            name_digest: fingerprint(&*declared.name),
            rank: 0,
            is_new: AtomicBool::new(false),
            was_new: AtomicBool::new(false),
            boxed: declared.codec.is_boxed(),
            dense,
            dense_stripes: Stripes::for_array(len.min(stripes_max)),
            sparse: growable.then(|| Sparse {
                table: Table::new(),
                stripes: Stripes::for_table(),
            }),
            cells: Cells::new(match &declared.buckets {
                Some(buckets) => buckets.cell(),
                None => declared.codec.cell(),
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

    /// The same for a sparse object.
    ///
    /// # Safety
    /// The caller is the writer.
    #[inline]
    pub(crate) unsafe fn prefetch_sparse(&self, key: u64) {
        let Sparse { table, stripes } = self.sparse();
        // SAFETY: the same contract.
        unsafe { table.prefetch(key) };
        stripes.prefetch(key);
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

    /// If true, two words of one object hold just one and the same key of the map.
    ///
    /// # Safety
    /// Both are live ones of this collection.
    #[inline]
    pub(crate) unsafe fn is_same_key(&self, new: u64, old: u64) -> bool {
        // SAFETY: the same contract.
        (self.declared.buckets.as_ref()).is_none_or(|it| unsafe { it.is_same_key(new, old) })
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

    /// Takes over a value while the collection is filled, and returns its word.
    ///
    /// # Safety
    /// The value has this collection's type.
    #[inline]
    pub(crate) unsafe fn adopt(&mut self, value: Owned) -> u64 {
        let word = value.into_word();
        if !self.boxed {
            return word;
        }
        // SAFETY: the same contract, and we have the collection to ourselves.
        unsafe { self.declared.codec.move_into(&self.cells, word) }
    }

    /// Gives an array element its first value, or replaces that.
    ///
    /// # Safety
    /// The value has this collection's type.
    #[inline]
    pub(crate) unsafe fn fill_element(&mut self, index: usize, value: Owned) {
        assert!(index < self.dense.len());
        // SAFETY: the same contract.
        let (word, place) = (unsafe { self.adopt(value) }, &self.dense[index]);
        if self.boxed && place.load(Relaxed) != 0 {
            // SAFETY: we have the collection to ourselves, so what is replaced can be freed at once.
            unsafe { self.declared.codec.free(place.load(Relaxed)) };
        }
        place.store(word, Relaxed);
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
        // SAFETY: we have the collection to ourselves, so what is replaced can be freed at once.
        unsafe {
            let (word, mut old) = (Some(self.adopt(value)), None);
            self.sparse().table.set(key, word, |lost| old = lost);
            let added = self.entries_in(word).wrapping_sub(self.entries_in(old));
            old.inspect(|&word| self.declared.codec.free(word));
            added
        }
    }
}

/// What only an ordered map has.
impl Collection {
    #[inline(always)]
    pub(crate) fn is_ordered(&self) -> bool {
        matches!(self.declared.kind, Kind::Ordered)
    }

    /// Whether this is an index that may have missed writes. Only a new store has it built again.
    pub(crate) fn is_stale(&self) -> bool {
        self.declared.is_index && self.was_new.load(Relaxed)
    }

    /// Checks a key from a descriptor or a checkpoint. An error is the reason to give.
    pub(crate) fn key(&self, bytes: &[u8]) -> Result<Key, &'static str> {
        let key = (bytes.len() <= KEY_BYTES_MAX).then(|| Key::from_bytes(bytes));
        key.filter(self.declared.is_key)
            .ok_or("a key does not decode as its type")
    }

    /// # Safety
    /// Nothing commits while the result is in use.
    pub(crate) unsafe fn newest_version(&self) -> &Version {
        assert!(self.is_ordered());
        // SAFETY: the word is a version, which is freed only after a commit has replaced it.
        unsafe { &*Version::at(self.dense[MAP_CONTENTS].load(Relaxed)) }
    }

    pub(crate) fn version_mut(&mut self) -> &mut Version {
        assert!(self.is_ordered());
        // SAFETY: the word is a version, and we have the collection to ourselves.
        unsafe { &mut *Version::at(self.dense[MAP_CONTENTS].load(Relaxed)) }
    }

    /// Gives a key its first value, or replaces that, and keeps the length. True if the key is new.
    ///
    /// # Safety
    /// The value has this collection's type.
    pub(crate) unsafe fn fill_sorted(&mut self, key: &Key, value: Owned) -> bool {
        let old = self.version_mut().tree.fill(key, value.into_word());
        let len = &self.dense[MAP_LEN];
        len.store(len.load(Relaxed) + u64::from(old.is_none()), Relaxed);
        // SAFETY: we have the collection to ourselves, so what is replaced can be freed at once.
        old.inspect(|&word| unsafe { self.declared.codec.free(word) })
            .is_none()
    }
}

impl Drop for Collection {
    fn drop(&mut self) {
        // SAFETY: the newest words belong to the collection, and nobody can read them any more.
        let free = |word| unsafe { self.declared.codec.free(word) };
        if self.is_ordered() {
            // SAFETY: the same goes for the newest version.
            unsafe {
                let entries = self.newest_version().tree.entries();
                entries.for_each(|(_, word)| free(word));
                self.newest_version().tree.free();
                drop(Box::from_raw(Version::at(
                    self.dense[MAP_CONTENTS].load(Relaxed),
                )));
            }
            return;
        }
        if !self.boxed {
            return;
        }
        match &self.sparse {
            // An array whose filling failed has zeroes left.
            None => self
                .dense
                .iter()
                .map(|w| w.load(Relaxed))
                .filter(|&w| w != 0)
                .for_each(free),
            Some(sparse) => {
                for shard in 0..SHARDS {
                    // SAFETY: we have the table to ourselves.
                    unsafe { sparse.table.each_entry(shard, |_, word| free(word)) };
                }
            }
        }
    }
}
