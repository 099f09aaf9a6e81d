//! The paper's `read` and `write`: where typed handles meet untyped words.
//!
//! A handle's schema and index prove the type of a collection's words, so everything above this is
//! safe code.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crate::engine::collection::{Collection, MAP_LEN};
use crate::engine::snapshot::Snapshot;
use crate::error::Conflict;
use crate::hash::roll;
use crate::id::{Clock, Space};
use crate::platform::{AtomicU64, prefetch};
use crate::schema::{Elements, Handle, Keyed};
use crate::scratch::{Part, Scratch, Update};
use crate::value::codec::Owned;
use crate::value::encoding::{Unstorable, Value};
use crate::value::reference::Ref;

/// A run, borrowed for reading. A read-only one has no scratch.
pub struct Reading<'r> {
    pub(super) snapshot: &'r Snapshot<'r>,
    pub(super) scratch: Option<&'r Scratch>,
}

/// A run, borrowed for writing.
pub struct Writing<'r> {
    pub(super) snapshot: &'r Snapshot<'r>,
    pub(super) scratch: &'r mut Scratch,
}

/// One collection, as a run sees it.
pub(crate) struct Reader<'r, T, S> {
    pub(super) snapshot: &'r Snapshot<'r>,
    /// A read-only run has neither.
    pub(super) scratch: Option<(&'r Scratch, &'r Part)>,
    pub(super) collection: &'r Collection,
    /// The collection's, copied because the compiler reloads what is in memory after each atomic.
    dense: &'r [AtomicU64],
    slow_from: Clock,
    pub(super) handle: Handle<T, S>,
}

/// A run's updates of one collection.
pub(crate) struct Editor<'r, T, S> {
    collection: &'r Collection,
    pub(super) part: &'r mut Part,
    types: PhantomData<Handle<T, S>>,
}

#[inline(always)]
#[track_caller]
fn find<'r, T, S>(snapshot: &Snapshot<'r>, handle: Handle<T, S>) -> &'r Collection {
    assert!(
        snapshot.schema == handle.schema,
        "this collection was declared in the schema of another store"
    );
    // SAFETY: a store has every collection of its schema, at the index in its handle.
    unsafe { snapshot.collections.get_unchecked(handle.index as usize) }
}

#[inline(always)]
#[track_caller]
fn check_index(collection: &Collection, index: usize) {
    if index >= collection.dense.len() {
        out_of_range(collection, index);
    }
}

#[cold]
#[track_caller]
fn out_of_range(collection: &Collection, index: usize) -> ! {
    let (name, len) = (collection.name(), collection.dense.len());
    panic!("index {index} is out of range for array `{name}` of length {len}")
}

/// Marks the run as conflicted if what it read has changed.
#[inline(always)]
fn verdict(scratch: &Scratch, changed: bool) -> Result<(), Conflict> {
    if changed {
        scratch.conflicted.set(true);
        return Err(Conflict);
    }
    Ok(())
}

impl<'r> Reading<'r> {
    #[inline(always)]
    #[track_caller]
    pub(crate) fn open<T, S>(self, handle: Handle<T, S>) -> Reader<'r, T, S> {
        let Self { snapshot, scratch } = self;
        let collection = find(snapshot, handle);
        let scratch = scratch.map(|scratch| (scratch, &scratch.parts[handle.index as usize]));
        Reader {
            snapshot,
            scratch,
            collection,
            dense: &collection.dense,
            slow_from: snapshot.slow_from,
            handle,
        }
    }
}

impl<'r> Writing<'r> {
    #[inline(always)]
    #[track_caller]
    pub(crate) fn open<T, S>(self, handle: Handle<T, S>) -> Editor<'r, T, S> {
        let collection = find(self.snapshot, handle);
        Editor {
            collection,
            part: self.scratch.part_mut(handle.index),
            types: PhantomData,
        }
    }

    /// A number that no other run is likely to draw, and the same wherever this run is repeated.
    ///
    /// The old program draws nothing for a collection that is new, so those draws are counted apart.
    #[track_caller]
    pub(crate) fn draw<T>(self, handle: Handle<T, Keyed>) -> u64 {
        let is_new = find(self.snapshot, handle).is_new.load(Relaxed);
        let drawn = &mut self.scratch.drawn[usize::from(is_new)];
        *drawn += 1;
        let number = if is_new { !*drawn } else { *drawn };
        let run = self.scratch.run.0;
        let parts = [
            (run >> 64) as u64,
            run as u64,
            self.snapshot.clock().0,
            number,
        ];
        parts.into_iter().fold(0, roll)
    }
}

impl<'r, T: Value, S> Reader<'r, T, S> {
    #[inline(always)]
    pub(super) fn part(&self) -> Option<&'r Part> {
        self.scratch.map(|(_, part)| part)
    }

    #[inline(always)]
    fn own(&self, key: u64) -> Option<Option<u64>> {
        self.part()?.own(key)
    }

    /// Adds an object to the read set, and certifies it. Its newest word must be loaded before.
    #[inline(always)]
    pub(super) fn certify(
        &self,
        run: (&Scratch, &Part),
        space: Space,
        key: u64,
    ) -> Result<(), Conflict> {
        self.note(run, space, key);
        let stripes = self.collection.stripes(space);
        verdict(run.0, self.snapshot.changed(stripes, key))
    }

    #[inline(always)]
    pub(super) fn note(&self, (scratch, part): (&Scratch, &Part), space: Space, key: u64) {
        if part.reads[space as usize].push(key) {
            scratch.touch(self.handle.index);
        }
    }

    #[inline(always)]
    #[track_caller]
    fn dense_word(&self, index: usize) -> Result<u64, Conflict> {
        let Some(place) = self.dense.get(index) else {
            out_of_range(self.collection, index)
        };
        let word = place.load(Acquire); // Whoever sees an update sees its undo record.
        let stripes = &self.collection.dense_stripes;
        if let Some(scratch) = self.scratch {
            self.note(scratch, Space::Dense, index as u64);
        }
        if !stripes.index_reaches(index, self.slow_from) {
            return Ok(word);
        }
        match self.scratch {
            None => {
                (self.snapshot).record(self.handle.index, Space::Dense, index as u64);
                Ok(self.snapshot.rewind_dense(stripes, index, word))
            }
            Some((scratch, _)) => {
                verdict(scratch, self.snapshot.is_listed(stripes, index as u64)).map(|()| word)
            }
        }
    }

    /// The number of entries in a map, with the run's updates.
    pub(crate) fn map_len(&self) -> Result<u64, Conflict> {
        let committed = self.dense_word(MAP_LEN)?;
        let Some(scratch @ (_, part)) = self.scratch else {
            return Ok(committed);
        };
        // The answer tells whether the keys that the run wrote were there before.
        for update in &part.updates[part.counted.get()..] {
            self.certify(scratch, Space::Sparse, update.key)?;
        }
        part.counted.set(part.updates.len());
        Ok(committed.wrapping_add_signed(part.growth))
    }

    /// # Safety
    /// `word` is a value of this collection, at the snapshot or among the run's updates.
    #[inline(always)]
    pub(super) unsafe fn lend(&self, word: u64) -> Ref<'r, T> {
        // SAFETY: the schema matched, so it is a `T`. The run is borrowed for `'r`, so the snapshot
        // is held and the updates stand still.
        unsafe { Ref::from_word(word) }
    }
}

impl<'r, T: Value> Reader<'r, T, Elements> {
    #[inline(always)]
    #[track_caller]
    pub(crate) fn element(&self, index: usize) -> Result<Ref<'r, T>, Conflict> {
        let word = self.dense_word(index)?;
        // SAFETY: an array's dense words are its values.
        Ok(unsafe { self.lend(self.own(index as u64).flatten().unwrap_or(word)) })
    }

    /// All the elements in order.
    #[inline]
    pub(crate) fn elements(self) -> impl ExactSizeIterator<Item = Result<Ref<'r, T>, Conflict>> {
        let mut sweep = None;
        (0..self.collection.dense.len()).map(move |index| {
            // Only a view ever goes back in time: a run that writes has a conflict instead.
            if self.scratch.is_none() && sweep.is_none() && self.snapshot.is_far_behind() {
                sweep = Some(Box::new(self.snapshot.sweep(self.collection, index)));
            }
            match sweep.as_mut().and_then(|sweep| sweep.next()) {
                // SAFETY: an array's dense words are its values.
                Some(word) => Ok(unsafe { self.lend(word) }),
                None => self.element(index),
            }
        })
    }

    /// Starts to bring an element into the cache. An index out of range is ignored.
    #[inline(always)]
    pub(super) fn prefetch(&self, index: usize) {
        if let Some(word) = self.dense.get(index) {
            prefetch(word);
        }
    }
}

impl<'r, T: Value> Reader<'r, T, Keyed> {
    #[inline]
    pub(crate) fn counter(&self, index: usize) -> Result<u64, Conflict> {
        self.dense_word(index)
    }

    #[inline(always)]
    pub(crate) fn entry(&self, key: u64) -> Result<Option<Ref<'r, T>>, Conflict> {
        let Some(scratch) = self.scratch else {
            self.snapshot.record(self.handle.index, Space::Sparse, key);
            return Ok(self.peek(key));
        };
        let word = self.snapshot.newest_sparse(self.collection, key);
        self.certify(scratch, Space::Sparse, key)?;
        // SAFETY: the sparse words are values, and this one is certified or the run's own.
        Ok(self
            .own(key)
            .unwrap_or(word)
            .map(|word| unsafe { self.lend(word) }))
    }

    /// Reads an entry and leaves the read set alone. The caller answers for that.
    #[inline(always)]
    pub(crate) fn peek(&self, key: u64) -> Option<Ref<'r, T>> {
        let word = self
            .own(key)
            .unwrap_or_else(|| self.snapshot.sparse(self.collection, key));
        // SAFETY: the sparse words are values.
        word.map(|word| unsafe { self.lend(word) })
    }

    /// Reads every entry and leaves the read set alone. The caller answers for that.
    pub(crate) fn peek_all(self) -> impl Iterator<Item = (u64, Ref<'r, T>)> {
        let own = self.part().into_iter().flat_map(|part| &part.updates);
        let scan = self.snapshot.scan(
            self.collection,
            own.map(|update| (update.key, update.word())),
        );
        // SAFETY: the sparse words are values.
        scan.map(move |(key, word)| (key, unsafe { self.lend(word) }))
    }

    /// How many committed items the run has taken off a queue.
    pub(crate) fn popped(&self) -> u64 {
        self.part().map_or(0, |part| part.popped)
    }

    /// How many items the run has put on a queue and left there.
    pub(crate) fn pushed_len(&self) -> usize {
        self.part().map_or(0, |part| part.pushed.len())
    }

    pub(crate) fn pushed(&self, index: usize) -> Option<Ref<'r, T>> {
        // SAFETY: it is among the run's updates.
        self.part()?
            .pushed
            .get(index)
            .map(|item| unsafe { self.lend(item.word()) })
    }
}

impl<T, S> Editor<'_, T, S> {
    pub(crate) fn fail(self, unstorable: Unstorable) {
        self.part.unstorable = Some(unstorable);
    }
}

impl<T: Value> Editor<'_, T, Elements> {
    #[inline]
    #[track_caller]
    pub(crate) fn set(self, index: usize, value: T) {
        check_index(self.collection, index);
        self.part.write(Update {
            key: index as u64,
            value: Some(Owned::new(value)),
            merge: false,
        });
    }
}

impl<T: Value> Editor<'_, T, Keyed> {
    /// Sets or removes an entry, which changes the length that the run sees by `growth`.
    #[inline]
    pub(crate) fn put(self, key: u64, value: Option<T>, growth: i64) {
        self.part.growth += growth;
        self.part.write(Update {
            key,
            value: value.map(Owned::new),
            merge: false,
        });
    }

    /// Like [`Editor::put`], for a bucket that is to be laid over the one there at commit.
    #[inline]
    pub(crate) fn merge(self, key: u64, bucket: T, growth: i64) {
        self.part.growth += growth;
        self.part.write(Update {
            key,
            value: Some(Owned::new(bucket)),
            merge: true,
        });
    }

    pub(crate) fn push(self, item: T) {
        self.part.pushed.push_back(Owned::new(item));
    }

    pub(crate) fn pop_committed(self) {
        self.part.popped += 1;
    }

    pub(crate) fn pop_pushed(self) {
        self.part.pushed.pop_front();
    }
}
