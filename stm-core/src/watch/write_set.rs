//! What some commits have written.

use std::ops::Range;

use crate::engine::collection::MAP_CONTENTS;
use crate::id::{ObjectId, Space};
use crate::scratch::KEPT_ENTRIES_MAX;
use crate::value::key::Key;
use crate::wire::Input;
use crate::writer::Writer;

/// The objects, and the keys of ordered maps, that some commits have written.
#[derive(Debug, Default)]
pub struct WriteSet {
    pub(super) objects: Vec<ObjectId>,
    /// Each is a length and bytes.
    keys: Vec<u8>,
    /// The collections that those are of.
    maps: Vec<(u32, Range<usize>)>,
}

impl WriteSet {
    /// Adds the writer's last commit.
    #[inline]
    pub fn add_last_commit(&mut self, writer: &Writer) {
        self.objects.extend_from_slice(writer.last_updates());
        for id in writer.last_updates() {
            if (id.space, id.key) == (Space::Dense, MAP_CONTENTS as u64)
                && let Some(keys) = writer.committer.history.written.last_keys(id.collection)
            {
                let start = self.keys.len();
                self.keys.extend_from_slice(keys);
                match self.maps.last_mut() {
                    Some((last, place)) if *last == id.collection => place.end = self.keys.len(),
                    _ => self.maps.push((id.collection, start..self.keys.len())),
                }
            }
        }
    }

    /// Whether it holds no write.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    /// Empties it. One huge commit leaves no huge buffers behind.
    #[inline]
    pub fn clear(&mut self) {
        if self.objects.len() > KEPT_ENTRIES_MAX {
            *self = Self::default();
        }
        self.objects.clear();
        self.keys.clear();
        self.maps.clear();
    }

    pub(super) fn keys_by_map(&self) -> impl Iterator<Item = (u32, impl Iterator<Item = Key>)> {
        self.maps.iter().map(|(collection, place)| {
            let mut keys = Input(&self.keys[place.clone()]);
            let keys = std::iter::from_fn(move || keys.name().ok());
            (*collection, keys.map(Key::from_bytes))
        })
    }
}
