//! What an ordered map has in place of a hash table.
//!
//! Its entries are in a [`tree`] that is never changed once a reader can see it. A commit copies the
//! paths that it writes, and stores the address of the new [`Version`] in the map's `MAP_CONTENTS`
//! word. A reader finds the version of its snapshot as it finds any word, and from then on needs no
//! atomic. The values are owned as in any map: by the collection, and then by an undo record.
//!
//! A read of one key is certified by its hash, in the stripes. A range is certified by precision
//! locking: the keys that were [`written`] since the run began are tested against its [`span`]s.

pub(crate) mod cursor;
pub(crate) mod edit;
pub(crate) mod indexer;
mod node;
mod rows;
pub(crate) mod span;
pub(crate) mod spares;
pub(crate) mod tree;
pub(crate) mod written;

use std::ptr;

use crate::value::codec::Owned;
use edit::{Edit, Replaced};
use spares::Spares;
use tree::Tree;
use written::Later;

/// A key, which may be padded with zero limbs, and the word of its value.
pub(crate) type Entry<'t> = (&'t [u64], u64);

/// An ordered map as one commit left it.
#[derive(Default)]
pub(crate) struct Version {
    pub(crate) tree: Tree,
    pub(crate) later: Later,
}

/// What a commit is about to make of an ordered map.
pub(crate) struct Draft {
    pub(crate) tree: Edit,
    /// The keys that it writes, as a descriptor has them.
    pub(crate) keys: Vec<u8>,
    /// The new values in the tree, which are freed if the commit fails.
    pub(crate) values: Vec<Owned>,
}

impl Version {
    pub(crate) fn into_word(self) -> u64 {
        Box::into_raw(Box::new(self)).expose_provenance() as u64
    }

    /// The box that [`Version::into_word`] made.
    #[inline(always)]
    pub(crate) fn at(word: u64) -> *mut Self {
        ptr::with_exposed_provenance_mut(word as usize)
    }
}

/// A version that has been replaced. It is not a `Box`, because readers may still be using it.
pub(crate) struct OldVersion {
    word: u64,
    nodes: Replaced,
    pub(crate) size_bytes: u64,
}

impl OldVersion {
    /// # Safety
    /// `word` is a version that nobody else will free, and that nobody reads once this is dropped.
    pub(crate) unsafe fn new(word: u64, nodes: Replaced) -> Self {
        Self {
            word,
            size_bytes: nodes.size_bytes(),
            nodes,
        }
    }

    /// Like dropping it, but its nodes' memory is kept.
    #[inline]
    pub(crate) fn recycle(mut self, spares: &mut Spares) {
        self.nodes.recycle(spares);
    }
}

impl Drop for OldVersion {
    fn drop(&mut self) {
        // SAFETY: `new` was promised this.
        drop(unsafe { Box::from_raw(Version::at(self.word)) });
    }
}
