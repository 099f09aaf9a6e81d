//! The read set of a view that has asked for one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use super::ordered::span::{Span, Spans};
use crate::id::ObjectId;

pub(crate) struct Recorder {
    objects: RefCell<BTreeSet<ObjectId>>,
    /// By collection, as a run that writes keeps them.
    spans: Box<[RefCell<Vec<Span>>]>,
    /// How many more objects and scans it may list. `None` once there have been too many.
    room: Cell<Option<usize>>,
}

impl Recorder {
    pub(crate) fn new(collections: usize, reads_max: usize) -> Self {
        Self {
            objects: RefCell::default(),
            spans: (0..collections).map(|_| RefCell::default()).collect(),
            room: Cell::new(Some(reads_max)),
        }
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn record(&self, object: ObjectId) {
        if self.room.get().is_some() && self.objects.borrow_mut().insert(object) {
            self.take_room();
        }
    }

    /// Where a new scan notes what it reads, unless there is no room for that.
    #[cold]
    pub(crate) fn record_scan(&self, collection: u32) -> Option<&RefCell<Vec<Span>>> {
        self.take_room();
        self.room.get().map(|_| &self.spans[collection as usize])
    }

    fn take_room(&self) {
        self.room.update(|room| room?.checked_sub(1));
    }

    /// Sorted, or `None` if there were too many reads.
    pub(crate) fn objects(&self) -> Option<Vec<ObjectId>> {
        (self.room.get()).map(|_| self.objects.borrow().iter().copied().collect())
    }

    pub(crate) fn spans(&self) -> impl Iterator<Item = (u32, Spans)> {
        (0..).zip(
            self.spans
                .iter()
                .map(|it| Spans::union(it.borrow().clone())),
        )
    }
}
