//! The read set of a view that has asked for one.

use std::cell::RefCell;
use std::collections::BTreeSet;

use crate::id::ObjectId;

pub(crate) struct Recorder {
    /// `None` once there are too many to list.
    objects: RefCell<Option<BTreeSet<ObjectId>>>,
    objects_max: usize,
}

impl Recorder {
    pub(crate) fn new(objects_max: usize) -> Self {
        Self {
            objects: RefCell::new(Some(BTreeSet::new())),
            objects_max,
        }
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn record(&self, object: ObjectId) {
        let mut objects = self.objects.borrow_mut();
        objects.take_if(|it| it.insert(object) && it.len() > self.objects_max);
    }

    pub(crate) fn read_set(&self) -> Option<Vec<ObjectId>> {
        Some(self.objects.borrow().as_ref()?.iter().copied().collect())
    }
}
