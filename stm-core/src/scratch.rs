//! The read set and the updates of a run, kept by collection.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use crate::engine::collection::MAP_CONTENTS;
use crate::engine::ordered::span::{Span, Spans};
use crate::hash::KeyMap;
use crate::id::{ObjectId, RunId, Space};
use crate::read_log::ReadLog;
use crate::value::codec::Owned;
use crate::value::encoding::Unstorable;
use crate::value::key::{Key, object_key};

/// Up to this many updates of a collection are searched without an index.
const UNINDEXED_MAX: usize = 8;
/// One huge run does not leave buffers longer than this behind.
pub(crate) const KEPT_ENTRIES_MAX: usize = 1 << 14;

/// Buffers for one run at a time. Keep one for each thread, and runs stop allocating.
#[derive(Default)]
pub struct Scratch {
    pub(crate) parts: Vec<Part>,
    /// The collections whose parts are in use.
    pub(crate) touched: RefCell<Vec<u32>>,
    pub(crate) conflicted: Cell<bool>,
    pub(crate) run: RunId,
    /// How many links the run has drawn, and how many for collections that the followed layout lacks.
    pub(crate) drawn: [u64; 2],
    read_set: Vec<ObjectId>,
}

/// What a run has done to one collection.
#[derive(Default)]
pub(crate) struct Part {
    touched: Cell<bool>,
    /// The keys read, by [`Space`].
    pub(crate) reads: [ReadLog; 2],
    /// Of an array's elements or a map's keys, in the order first written.
    pub(crate) updates: Vec<Update>,
    positions: KeyMap<usize>,
    /// What the updates add to the length that a map had at the snapshot.
    pub(crate) growth: i64,
    /// How many of the updates have had their keys read on behalf of that length.
    pub(crate) counted: Cell<usize>,
    pub(crate) pushed: VecDeque<Owned>,
    pub(crate) popped: u64,
    /// An update that could not be made. It fails the commit.
    pub(crate) unstorable: Option<Unstorable>,
    pub(crate) ordered: OrderedPart,
}

/// What only an ordered map needs.
#[derive(Default)]
pub(crate) struct OrderedPart {
    /// The place of each key among the updates.
    pub(crate) positions: BTreeMap<Key, usize>,
    /// Two for each scan: what it has read from its front, and from its back.
    pub(crate) spans: RefCell<Vec<Span>>,
    /// The run has popped all the entries outside this, so a scan need not step over each again.
    pub(crate) unpopped: Option<Span>,
}

pub(crate) struct Update {
    pub(crate) key: u64,
    /// `None` removes the key.
    pub(crate) value: Option<Owned>,
    /// The run wrote one key of a bucket unseen, so whatever else is in it must stay.
    pub(crate) merge: bool,
}

impl Scratch {
    #[inline]
    pub(crate) fn begin(&mut self, collections: usize, run: RunId) {
        // The last run may have been leaked.
        self.clear();
        if self.parts.len() < collections {
            self.parts.resize_with(collections, Part::default);
        }
        self.conflicted.set(false);
        self.run = run;
        self.drawn = [0; 2];
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        let touched = self.touched.get_mut();
        while let Some(&collection) = touched.last() {
            self.parts[collection as usize].clear();
            touched.pop();
        }
    }

    #[inline]
    pub(crate) fn part_mut(&mut self, collection: u32) -> &mut Part {
        if !self.parts[collection as usize].touched.get() {
            self.touch(collection);
        }
        &mut self.parts[collection as usize]
    }

    /// Marks a part as in use, which it is from its first read or write.
    #[cold]
    pub(crate) fn touch(&self, collection: u32) {
        if !self.parts[collection as usize].touched.replace(true) {
            self.touched.borrow_mut().push(collection);
        }
    }

    /// After a refusal, gives up the values whose destructors might overflow the stack.
    #[cold]
    pub(crate) fn leak_deep_values(&mut self) {
        for &collection in self.touched.get_mut().iter() {
            let part = &mut self.parts[collection as usize];
            let mut keep = |value: Owned| match value.check_depth() {
                Ok(()) => Some(value),
                Err(too_deep) => {
                    part.unstorable = Some(too_deep.into());
                    std::mem::forget(value);
                    None
                }
            };
            for update in &mut part.updates {
                update.value = update.value.take().and_then(&mut keep);
            }
            part.pushed = part.pushed.drain(..).filter_map(keep).collect();
        }
    }

    /// Sums something over the parts in use.
    #[inline]
    pub(crate) fn count(&self, of: impl Fn(&Part) -> usize) -> usize {
        self.touched
            .borrow()
            .iter()
            .map(|&collection| of(&self.parts[collection as usize]))
            .sum()
    }

    /// Sorted and without repeats. Ranges are left out.
    pub(crate) fn objects_read(&mut self) -> &Vec<ObjectId> {
        self.read_set.clear();
        self.read_set.shrink_to(KEPT_ENTRIES_MAX);
        for &collection in self.touched.get_mut().iter() {
            for (space, keys) in Space::BOTH
                .into_iter()
                .zip(&mut self.parts[collection as usize].reads)
            {
                let ids = keys.keys_mut().iter().map(|&key| ObjectId {
                    collection,
                    space,
                    key,
                });
                self.read_set.extend(ids);
            }
        }
        self.read_set.sort_unstable();
        self.read_set.dedup();
        &self.read_set
    }

    pub(crate) fn read_set(&mut self) -> &[ObjectId] {
        self.objects_read();
        for &collection in self.touched.get_mut().iter() {
            // No object stands for a range, so the one that every write to its map touches does.
            let spans = self.parts[collection as usize].ordered.spans.get_mut();
            if spans.iter().any(|span| !span.is_empty()) {
                self.read_set.push(ObjectId {
                    collection,
                    space: Space::Dense,
                    key: MAP_CONTENTS as u64,
                });
            }
        }
        self.read_set.sort_unstable();
        &self.read_set
    }
}

impl fmt::Debug for Scratch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scratch").finish_non_exhaustive()
    }
}

impl Part {
    #[inline]
    pub(crate) fn read_count(&self) -> usize {
        let scans = self.ordered.spans.borrow().len() / 2;
        self.reads.iter().map(ReadLog::len).sum::<usize>() + scans
    }

    #[inline]
    pub(crate) fn update_count(&self) -> usize {
        let queued = self.pushed.len() + self.popped as usize;
        self.updates.len() + queued + usize::from(self.unstorable.is_some())
    }

    /// The run's own word for `key`, present or absent, if it has written one.
    #[inline(always)]
    pub(crate) fn own(&self, key: u64) -> Option<Option<u64>> {
        if self.updates.is_empty() {
            return None;
        }
        self.position(key)
            .map(|position| self.updates[position].word())
    }

    #[inline]
    pub(crate) fn write(&mut self, update: Update) {
        if let Some(position) = self.position(update.key) {
            let earlier = &mut self.updates[position];
            earlier.merge &= update.merge;
            earlier.value = update.value;
            return;
        }
        self.updates.push(update);
        if self.updates.len() > UNINDEXED_MAX {
            for position in self.positions.len()..self.updates.len() {
                self.positions.insert(self.updates[position].key, position);
            }
        }
    }

    #[inline]
    fn position(&self, key: u64) -> Option<usize> {
        if self.updates.len() <= UNINDEXED_MAX {
            return self.updates.iter().position(|update| update.key == key);
        }
        self.positions.get(&key).copied()
    }

    /// Like [`Part::own`], for an ordered map.
    #[inline]
    pub(crate) fn own_entry(&self, key: &Key) -> Option<Option<u64>> {
        let position = self.ordered.positions.get(key)?;
        Some(self.updates[*position].word())
    }

    /// The run's first or last write in a span that is not empty.
    pub(crate) fn first_in(&self, span: &Span, backwards: bool) -> Option<(&Key, Option<u64>)> {
        let mut writes = self.ordered.positions.range::<Key, _>(span.bounds());
        let (key, &position) = if backwards {
            writes.next_back()
        } else {
            writes.next()
        }?;
        Some((key, self.updates[position].word()))
    }

    /// Like [`Part::write`], for an ordered map.
    pub(crate) fn write_entry(&mut self, key: Key, value: Option<Owned>) {
        (self.ordered.unpopped).take_if(|unpopped| !unpopped.contains(&key));
        let position = self.ordered.positions.entry(key).or_insert_with_key(|key| {
            self.updates.push(Update {
                key: object_key(key),
                value: None,
                merge: false,
            });
            self.updates.len() - 1
        });
        self.updates[*position].value = value;
    }

    fn clear(&mut self) {
        self.ordered.clear();
        for keys in &mut self.reads {
            keys.keys_mut().clear();
            keys.keys_mut().shrink_to(KEPT_ENTRIES_MAX);
        }
        if !self.positions.is_empty() {
            // Clearing costs by capacity, so keep only what this run needed.
            self.positions.shrink_to(4 * self.positions.len());
            self.positions.clear();
            if self.positions.capacity() > KEPT_ENTRIES_MAX {
                self.positions = KeyMap::default();
            }
        }
        self.updates.clear();
        self.updates.shrink_to(KEPT_ENTRIES_MAX);
        if self.pushed.capacity() > 0 {
            self.pushed.clear();
            self.pushed.shrink_to(KEPT_ENTRIES_MAX);
        }
        (self.growth, self.popped, self.unstorable) = (0, 0, None);
        self.counted.set(0);
        self.touched.set(false);
    }
}

impl OrderedPart {
    /// All that the run's scans have read.
    pub(crate) fn scanned(&self) -> Spans {
        Spans::union(self.spans.borrow().clone())
    }

    #[inline]
    fn clear(&mut self) {
        let spans = self.spans.get_mut();
        if !spans.is_empty() || !self.positions.is_empty() {
            spans.clear();
            spans.shrink_to(KEPT_ENTRIES_MAX);
            self.positions.clear();
            self.unpopped = None;
        }
    }
}

impl Update {
    #[inline]
    pub(crate) fn word(&self) -> Option<u64> {
        self.value.as_ref().map(Owned::word)
    }
}
