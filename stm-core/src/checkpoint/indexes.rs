//! Building an index from its map, and checking a restored one against its map.

use std::fmt;
use std::sync::Arc;

use crate::engine::collection::Collection;
use crate::engine::ordered::indexer::Indexer;
use crate::error::{EncodeError, RestoreError};
use crate::schema::Schema;
use crate::value::codec::Owned;
use crate::value::encoding::Unstorable;
use crate::value::key::{Key, KeyError};
use crate::writer::Writer;

/// Entries that an index would have refused. Stored data was valid when it was written, so they
/// must not stop a replica.
pub(crate) struct Flaw {
    index: Arc<str>,
    /// The key of the first such entry, or its row if it has one, as JSON.
    first: String,
    count: u64,
    why: Unstorable,
}

/// Counts the entries that have one kind of flaw, and keeps the first.
#[derive(Default)]
struct Tally(Option<(Key, Unstorable)>, u64);

impl Tally {
    fn add(&mut self, key: &[u64], why: Unstorable) {
        self.0.get_or_insert_with(|| (Key::from_limbs(key), why));
        self.1 += 1;
    }
}

impl Schema {
    /// Fills the empty indexes that `is_wanted` picks, once their maps have their contents.
    pub(crate) fn build_indexes(
        &self,
        collections: &mut [Collection],
        is_wanted: impl Fn(u32) -> bool,
    ) -> Vec<Flaw> {
        let mut flaws = Vec::new();
        for (position, indexer) in self.indexers(is_wanted) {
            let [map, index] = self.pair(collections, position, indexer);
            // SAFETY: `pair` gave the indexer's own map, and the values of an index are units.
            let omitted = unsafe {
                each_row(indexer, map, |row| {
                    _ = index.fill_sorted(&row, Owned::new(()))
                })
            };
            flaws.extend(self.flaws(position, indexer, index, omitted));
        }
        flaws
    }

    /// Fails unless each index that `is_wanted` picks holds just the rows of its map's entries.
    pub(crate) fn check_indexes(
        &self,
        collections: &mut [Collection],
        is_wanted: impl Fn(u32) -> bool,
    ) -> Result<Vec<Flaw>, RestoreError> {
        let mut flaws = Vec::new();
        for (position, indexer) in self.indexers(is_wanted) {
            let [map, index] = self.pair(collections, position, indexer);
            let (stored, mut rows, mut has_all) = (&index.version_mut().tree, 0, true);
            // SAFETY: `pair` gave the indexer's own map.
            let omitted = unsafe {
                each_row(indexer, map, |row| {
                    rows += 1;
                    has_all &= stored.get(&row).is_some();
                })
            };
            if !has_all || rows != stored.entries().count() {
                let (name, map) = (index.name(), map.name());
                let next = self.changes.version(name).saturating_add(1);
                return Err(RestoreError::Mismatch {
                    collection: name.to_owned(),
                    reason: format!(
                        "the stored index is not what this program's function gives for the entries of `{map}`; undo the change to that function, or add `schema.version({name:?}, {next})`"
                    ),
                });
            }
            flaws.extend(self.flaws(position, indexer, index, omitted));
        }
        Ok(flaws)
    }

    /// Each with the position of its map.
    fn indexers(&self, is_wanted: impl Fn(u32) -> bool) -> impl Iterator<Item = (usize, &Indexer)> {
        let maps = self.declared.iter().enumerate();
        maps.flat_map(|(at, map)| map.indexers.iter().map(move |indexer| (at, &**indexer)))
            .filter(move |(_, indexer)| is_wanted(indexer.handle.index))
    }

    /// The map at `position` and its index.
    fn pair<'c>(
        &self,
        collections: &'c mut [Collection],
        position: usize,
        indexer: &Indexer,
    ) -> [&'c mut Collection; 2] {
        let pair = collections.get_disjoint_mut([position, indexer.handle.index as usize]);
        let pair = pair.expect("an index is declared after its map");
        assert!(Arc::ptr_eq(
            &pair[0].declared.name,
            &self.declared[position].name
        ));
        pair
    }

    fn flaws(
        &self,
        map_position: usize,
        indexer: &Indexer,
        index: &mut Collection,
        omitted: Tally,
    ) -> Vec<Flaw> {
        let (mut misplaced, mut duplicates) = (Tally::default(), Tally::default());
        let rows = &index.version_mut().tree;
        for ((last, _), (row, _)) in rows.entries().zip(rows.entries().skip(1)) {
            if !indexer.has_plain_rows && !indexer.rows.sort_alike(last, row) {
                misplaced.add(row, KeyError::OtherOrder.into());
            }
            if indexer.is_unique && indexer.rows.equals(last).contains(&Key::from_limbs(row)) {
                duplicates.add(row, Unstorable::Duplicate);
            }
        }
        let own = indexer.handle.index as usize;
        let flaw = |(position, Tally(first, count)): (usize, Tally)| {
            let ((key, why), mut json) = (first?, Vec::new());
            let shape = (self.contents[position].key.layout)(&self.samples).shape;
            // A key with an opaque part is shown as far as it can be.
            let _ = (shape.key_to_postcard(&key)).and_then(|key| shape.write_json(&key, &mut json));
            Some(Flaw {
                index: Arc::clone(&index.declared.name),
                first: String::from_utf8_lossy(&json).into_owned(),
                count,
                why,
            })
        };
        let tallies = [(map_position, omitted), (own, misplaced), (own, duplicates)];
        tallies.into_iter().filter_map(flaw).collect()
    }
}

/// Visits the row of each entry, and counts those that have none.
///
/// # Safety
/// `indexer` was declared for `map`.
unsafe fn each_row(indexer: &Indexer, map: &mut Collection, mut visit: impl FnMut(Key)) -> Tally {
    let mut omitted = Tally::default();
    for (key, word) in map.version_mut().tree.entries() {
        // SAFETY: the word is in the map, which we have to ourselves.
        match unsafe { indexer.rows.of_word(key, word) } {
            Ok(row) => visit(row),
            Err(why) => omitted.add(key, why),
        }
    }
    omitted
}

impl Writer {
    /// Says which stored entries the indexes would have refused, as found by the last restore,
    /// switch or migration. Each report is given once.
    pub fn take_index_flaws(&mut self) -> Vec<String> {
        let flaws = self.committer.index_flaws.drain(..);
        flaws.map(|flaw| flaw.to_string()).collect()
    }
}

/// Initial contents are part of the program, so a flaw in them is an error.
impl From<Flaw> for EncodeError {
    fn from(
        Flaw {
            index, first, why, ..
        }: Flaw,
    ) -> Self {
        Self::new(&index, format_args!("{why} (at {first})"))
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            index,
            first,
            count,
            why,
        } = self;
        let outcome = match why {
            Unstorable::Duplicate => "They all stay, and `Index::get_all` finds them",
            Unstorable::Key(KeyError::OtherOrder) => "They stay, in the order of their encoding",
            _ => {
                "They stay in the map, but are left out of the index until they are repaired; `Index::omitted` lists them"
            }
        };
        write!(
            f,
            "index `{index}` would have refused {count} of the stored entries, the first at {first}: {why}. {outcome}"
        )
    }
}
