//! Finding the subscriptions that a commit touches.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use foldhash::fast::FixedState;
use htr_stm_core::{Clock, ObjectId, Store, View};

use super::table::GroupId;

/// A query that reads more objects is taken to read them all. This bounds the time for which a
/// worker keeps the applier out of the table.
const READS_MAX: usize = 4096;

/// What one object of a read set takes, in the list and in the index.
const READ_BYTES: usize = 192;

/// What a run of a query has read.
#[derive(Clone)]
pub(super) enum ReadSet {
    Objects(Arc<[ObjectId]>),
    Everything,
}

impl ReadSet {
    /// Gives what `run` reads, beside its result.
    pub(super) fn record<T>(
        view: &mut View<'_>,
        run: impl FnOnce(&mut View<'_>) -> T,
    ) -> (T, Self) {
        view.begin_recording(READS_MAX);
        let result = run(view);
        let objects = view.read_set().map(|it| ReadSet::Objects(it.into()));
        (result, objects.unwrap_or(ReadSet::Everything))
    }

    pub(super) fn has_changed_since(&self, start: Clock, store: &Store) -> bool {
        match self {
            ReadSet::Objects(objects) => store.changed_since(start, objects),
            ReadSet::Everything => store.clock() != start,
        }
    }

    pub(super) fn size_bytes(&self) -> usize {
        match self {
            ReadSet::Objects(objects) => objects.len() * READ_BYTES,
            ReadSet::Everything => 0,
        }
    }
}

#[derive(Default)]
pub(super) struct Watches {
    /// The applier looks up every update here, so it is hashed. Its order is never looked at.
    by_object: HashMap<ObjectId, BTreeSet<GroupId>, FixedState>,
    of_everything: BTreeSet<GroupId>,
}

impl Watches {
    pub(super) fn add(&mut self, id: GroupId, read_set: &ReadSet) {
        let ReadSet::Objects(objects) = read_set else {
            self.of_everything.insert(id);
            return;
        };
        for &object in objects.iter() {
            self.by_object.entry(object).or_default().insert(id);
        }
    }

    pub(super) fn remove(&mut self, id: GroupId, read_set: &ReadSet) {
        let ReadSet::Objects(objects) = read_set else {
            self.of_everything.remove(&id);
            return;
        };
        for object in objects.iter() {
            let readers = self.by_object.get_mut(object);
            if readers.is_some_and(|it| it.remove(&id) && it.is_empty()) {
                self.by_object.remove(object);
            }
        }
    }

    /// Takes out the watches on `updates`, so that further commits to a busy object find none.
    pub(super) fn take_readers_of(&mut self, updates: &[ObjectId]) -> Vec<GroupId> {
        let mut readers = Vec::from_iter(std::mem::take(&mut self.of_everything));
        for object in updates {
            if let Some(ids) = self.by_object.remove(object) {
                readers.extend(ids);
            }
        }
        readers
    }
}
