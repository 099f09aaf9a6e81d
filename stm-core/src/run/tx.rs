//! Optimistic runs: the paper's deferred update.

use std::fmt;

use super::access::{Reading, Writing};
use super::borrowed::{ExclusiveMut, TxMut};
use super::source::{Sink, Source, own_source};
use super::view::View;
use crate::adapter::Adapter;
use crate::descriptor::encode::encode;
use crate::engine::shared::Shared;
use crate::error::{Conflict, EncodeError};
use crate::id::{Clock, ObjectId, RunId};
use crate::scratch::{Part, Scratch};
use crate::watch::read_set::ReadSet;

/// An optimistic run on a snapshot, on any thread.
///
/// It records what it reads and keeps its writes to itself. A read of something that has changed
/// since its start gives [`Conflict`]. To commit it, [`encode`](Tx::encode) it and give the bytes
/// to [`Writer::certify`](crate::Writer::certify) on every replica. Dropping it discards it.
///
/// What it lends is valid until its next write:
///
/// ```compile_fail,E0502
/// use htr_stm_core::{RunId, Schema, Scratch};
/// let mut schema = Schema::new();
/// let motto = schema.var("motto", String::from("onward"));
/// let (store, mut scratch) = (schema.build().unwrap().store(), Scratch::default());
/// let mut tx = store.begin(&mut scratch, RunId(1));
/// let lent = motto.get_ref(&tx).unwrap();
/// motto.set(&mut tx, String::from("upward"));
/// println!("{lent}");
/// ```
pub struct Tx<'a> {
    view: View<'a>,
    shared: &'a Shared,
    scratch: InUse<'a>,
}

impl<'a> Tx<'a> {
    #[inline]
    pub(crate) fn new(shared: &'a Shared, scratch: &'a mut Scratch, run: RunId) -> Self {
        scratch.begin(shared.collections.len(), run);
        Self {
            view: View::new(shared),
            shared,
            scratch: InUse(scratch),
        }
    }

    /// The last commit that the run sees.
    #[inline]
    pub fn clock(&self) -> Clock {
        self.view.clock()
    }

    /// Lends the run out under a single lifetime.
    #[inline]
    #[doc(hidden)]
    pub fn reborrow(&mut self) -> TxMut<'_> {
        TxMut(self.writing())
    }

    /// The same, for a run during which nothing commits. A read panics if something has.
    #[inline]
    #[doc(hidden)]
    pub fn as_exclusive(&mut self) -> ExclusiveMut<'_> {
        ExclusiveMut(self.writing())
    }

    pub(crate) fn is_on(&self, shared: &Shared) -> bool {
        std::ptr::eq(self.shared, shared)
    }

    /// Whether a read has given [`Conflict`]. If so the run cannot commit, whatever it did next.
    #[inline]
    pub fn conflicted(&self) -> bool {
        self.scratch.0.conflicted.get()
    }

    /// The objects read so far, sorted and without repeats. A range of an ordered map appears as an
    /// object that every write to that map updates.
    pub fn read_set(&mut self) -> &[ObjectId] {
        self.scratch.0.read_set()
    }

    /// All that a run must watch in order to wait for a change, with its ranges as they were read.
    #[doc(hidden)]
    pub fn watch_set(&mut self) -> ReadSet {
        let objects = self.scratch.0.objects_read().clone();
        let (parts, touched) = (&self.scratch.0.parts, self.scratch.0.touched.borrow());
        let spans = (touched.iter()).map(|&it| (it, parts[it as usize].ordered.scanned()));
        ReadSet::new(&self.view.snapshot, Some(objects), spans)
    }

    /// How many reads there are to certify. An object that was read twice may count twice.
    #[inline]
    pub fn read_count(&self) -> usize {
        self.scratch.0.count(Part::read_count)
    }

    /// How many objects the run has written. With none there is nothing to commit.
    #[inline]
    pub fn update_count(&self) -> usize {
        self.scratch.0.count(Part::update_count)
    }

    /// Whether the run removes an entry or an item, and leaves no more of them than it found.
    #[doc(hidden)]
    pub fn is_shrinking(&self) -> bool {
        let added = self
            .scratch
            .0
            .count(|it| it.pushed.len() + it.growth.max(0) as usize);
        let removed = self
            .scratch
            .0
            .count(|it| it.popped as usize + (-it.growth).max(0) as usize);
        removed > 0 && removed >= added
    }

    /// Local certification: fails if the commits seen here so far already doom the run.
    pub fn certify(&self) -> Result<(), Conflict> {
        let too_old = self.clock() < self.shared.horizon() && self.update_count() > 0;
        let stale = || {
            self.scratch
                .0
                .touched
                .borrow()
                .iter()
                .any(|&index| self.is_stale(index))
        };
        if self.conflicted() || too_old || stale() {
            Err(Conflict)
        } else {
            Ok(())
        }
    }

    fn is_stale(&self, index: u32) -> bool {
        let collection = &self.shared.collections[index as usize];
        if collection.is_ordered() && collection.dense_stripes.any_after(self.clock()) {
            let scanned = self.scratch.0.parts[index as usize].ordered.scanned();
            let version = self.view.snapshot.version(collection);
            if version.later.wrote_in(&scanned) {
                return true;
            }
        }
        collection.spaces().iter().any(|&space| {
            let stripes = collection.stripes(space);
            let reads = &self.scratch.0.parts[index as usize].reads[space as usize];
            // SAFETY: our start is protected, and nothing is read while the keys are checked.
            unsafe { stripes.any_changed(reads.keys().iter().copied(), self.clock()) }
        })
    }

    /// Appends the run's descriptor to `out`, or nothing if a value cannot be replicated.
    pub fn encode(&mut self, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        self.encode_optimistic(None, out)
    }

    /// The same, in the layout that the store [follows](crate::Writer::follow).
    ///
    /// If a write would lose anything there, the error [needs the switch](EncodeError::needs_switch).
    ///
    /// # Panics
    /// If the adapter is from the writer of another store.
    #[doc(hidden)]
    pub fn encode_for(&mut self, adapter: &Adapter, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        assert!(
            adapter.schema == self.shared.schema,
            "this adapter belongs to another store"
        );
        self.encode_optimistic(Some(adapter), out)
    }

    fn encode_optimistic(
        &mut self,
        adapter: Option<&Adapter>,
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        encode(
            &self.shared.collections,
            self.clock(),
            self.scratch.0,
            adapter,
            out,
        )
    }

    /// Gives up the snapshot, so that it holds back no freeing, and lends out the updates.
    #[inline]
    pub(crate) fn end_with<T>(self, commit: impl FnOnce(&mut Scratch) -> T) -> T {
        let Self { view, scratch, .. } = self;
        drop(view);
        commit(scratch.0)
    }
}

/// The scratch of a run, which is cleared when the run ends.
struct InUse<'a>(&'a mut Scratch);

impl Drop for InUse<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.clear();
    }
}

own_source!(Tx, Write);

impl Source for Tx<'_> {
    type ReadResult<T> = Result<T, Conflict>;

    #[inline(always)]
    fn finish_read<T>(result: Result<T, Conflict>) -> Result<T, Conflict> {
        result
    }

    #[inline(always)]
    fn check_read<T>(read: Result<T, Conflict>) -> Result<T, Conflict> {
        read
    }

    #[inline(always)]
    fn reading(&self) -> Reading<'_> {
        Reading {
            snapshot: &self.view.snapshot,
            scratch: Some(self.scratch.0),
        }
    }
}

impl Sink for Tx<'_> {
    #[inline(always)]
    fn writing(&mut self) -> Writing<'_> {
        Writing {
            snapshot: &self.view.snapshot,
            scratch: self.scratch.0,
        }
    }
}

impl fmt::Debug for Tx<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tx")
            .field("clock", &self.clock())
            .finish_non_exhaustive()
    }
}
