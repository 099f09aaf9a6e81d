//! The words of a store as they were at one clock.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Acquire;

use super::collection::{Collection, Kind, MAP_CONTENTS, Sparse};
use super::ordered::Version;
use super::recorder::Recorder;
use super::rewind::Rewind;
use super::scan::Scan;
use super::shared::Shared;
use super::stripes::Stripes;
use super::sweep::Sweep;
use crate::id::{Clock, ObjectId, SchemaId, Space, StoreId};
use crate::value::key::object_key;

/// The words that it gives stay alive as long as it does.
///
/// Its methods take collections from [`Snapshot::collections`] only.
pub(crate) struct Snapshot<'a> {
    pub(crate) store: StoreId,
    pub(crate) schema: SchemaId,
    pub(crate) collections: &'a [Collection],
    clock: Clock,
    rewind: RefCell<Rewind>,
    /// A dense read takes the slow path if its stripe has reached this clock. A recording snapshot
    /// sends every read there, so that other snapshots pay nothing for the recorder.
    pub(crate) slow_from: Clock,
    pub(crate) recorder: Option<Box<Recorder>>,
}

impl<'a> Snapshot<'a> {
    /// # Safety
    /// `clock` came from [`Shared::snapshot`], and its pin is held while the result is used.
    #[inline]
    pub(crate) unsafe fn new(shared: &'a Shared, clock: Clock) -> Self {
        Self {
            store: shared.id,
            schema: shared.schema,
            collections: &shared.collections,
            clock,
            rewind: RefCell::default(),
            slow_from: Clock(clock.0.saturating_add(1)),
            recorder: None,
        }
    }

    pub(crate) fn begin_recording(&mut self, objects_max: usize) {
        self.slow_from = Clock(0);
        self.recorder = Some(Box::new(Recorder::new(self.collections.len(), objects_max)));
    }

    /// A view calls it for each object that an optimistic run would add to its read set.
    #[inline(always)]
    pub(crate) fn record(&self, collection: u32, space: Space, key: u64) {
        if let Some(recorder) = &self.recorder {
            recorder.record(ObjectId {
                collection,
                space,
                key,
            });
        }
    }

    #[inline(always)]
    pub(crate) fn clock(&self) -> Clock {
        self.clock
    }

    /// The newest sparse word. It may be used only if [`Snapshot::changed`] then says no.
    #[inline(always)]
    pub(crate) fn newest_sparse(&self, collection: &Collection, key: u64) -> Option<u64> {
        // SAFETY: we hold a snapshot.
        unsafe { collection.sparse().table.get(key) }
    }

    /// Whether the object has been updated since the snapshot.
    #[inline(always)]
    pub(crate) fn changed(&self, stripes: &Stripes, key: u64) -> bool {
        stripes.any_after(self.clock)
            && stripes.clashes(key, self.clock)
            && self.is_listed(stripes, key)
    }

    /// The same, for an object whose stripe is known to have been updated since the snapshot.
    #[inline(always)]
    pub(crate) fn is_listed(&self, stripes: &Stripes, key: u64) -> bool {
        self.old_word(stripes, key).is_some()
    }

    pub(crate) fn dense(&self, collection: &Collection, index: usize) -> u64 {
        let word = collection.dense[index].load(Acquire); // Whoever sees an update sees its undo record.
        self.rewind_dense(&collection.dense_stripes, index, word)
    }

    /// Turns the newest word at `index`, which was loaded before, into that of the snapshot.
    #[cold]
    #[inline(never)]
    pub(crate) fn rewind_dense(&self, stripes: &Stripes, index: usize, word: u64) -> u64 {
        (self.old_word(stripes, index as u64).flatten()).unwrap_or(word)
    }

    #[inline(always)]
    pub(crate) fn sparse(&self, collection: &Collection, key: u64) -> Option<u64> {
        let word = self.newest_sparse(collection, key);
        let stripes = &collection.sparse().stripes;
        if stripes.any_after(self.clock) && stripes.clashes(key, self.clock) {
            return self.old_word(stripes, key).unwrap_or(word);
        }
        word
    }

    /// The same for a batch of keys.
    pub(crate) fn sparse_batch(
        &self,
        collection: &Collection,
        keys: &[u64],
        words: &mut [Option<u64>],
    ) {
        let Sparse { table, stripes } = collection.sparse();
        // SAFETY: we hold a snapshot.
        unsafe { table.get_batch(keys, words) };
        if !stripes.any_after(self.clock) {
            return;
        }
        let clashes = stripes.clashes_after(self.clock);
        for (&key, word) in keys.iter().zip(words).filter(|&(&key, _)| clashes(key)) {
            *word = self.old_word(stripes, key).unwrap_or(*word);
        }
    }

    /// An ordered map as it was at the snapshot.
    #[inline(always)]
    pub(crate) fn version<'r>(&'r self, collection: &'r Collection) -> &'r Version {
        assert!(collection.is_ordered());
        // Acquire: whoever sees a version sees its tree and its undo record.
        let mut word = collection.dense[MAP_CONTENTS].load(Acquire);
        if collection.dense_stripes.any_after(self.clock) {
            word = self.rewind_dense(&collection.dense_stripes, MAP_CONTENTS, word);
        }
        // SAFETY: the word is a version, which is kept while a snapshot can see it.
        unsafe { &*Version::at(word) }
    }

    /// Whether reads have begun to cost enough to be worth a [`Sweep`].
    #[inline]
    pub(crate) fn is_far_behind(&self) -> bool {
        // A sweep would read past the recorder.
        self.rewind.borrow().is_far_behind() && self.recorder.is_none()
    }

    /// The dense words from an index on.
    pub(crate) fn sweep<'r>(&'r self, collection: &'r Collection, from: usize) -> Sweep<'r> {
        // SAFETY: the sweep borrows our snapshot.
        unsafe { Sweep::new(collection, self.clock, from) }
    }

    /// All the sparse keys and words, with `own` laid over them.
    pub(crate) fn scan<'r>(
        &'r self,
        collection: &'r Collection,
        own: impl Iterator<Item = (u64, Option<u64>)>,
    ) -> Scan<'r> {
        // SAFETY: the scan borrows our snapshot.
        unsafe { Scan::new(collection, self.clock, own) }
    }

    /// Visits the key and the word of each value, in an order that all replicas agree on.
    #[inline]
    pub(crate) fn try_each_value<E>(
        &self,
        collection: &Collection,
        mut visit: impl FnMut(u64, u64) -> Result<(), E>,
    ) -> Result<(), E> {
        let visit = |(key, word)| visit(key, word);
        match collection.declared.kind {
            Kind::Array { .. } => (0..).zip(self.sweep(collection, 0)).try_for_each(visit),
            Kind::Ordered => (self.version(collection).tree.entries())
                .map(|(key, word)| (object_key(key), word))
                .try_for_each(visit),
            _ => self
                .scan(collection, std::iter::empty())
                .try_for_each(visit),
        }
    }

    #[cold]
    #[inline(never)]
    fn old_word(&self, stripes: &Stripes, key: u64) -> Option<Option<u64>> {
        // SAFETY: our clock is protected, and never changes.
        unsafe { self.rewind.borrow_mut().old_word(stripes, key, self.clock) }
    }
}
