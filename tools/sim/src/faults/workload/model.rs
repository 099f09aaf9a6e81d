//! The reference model: every version of every object.
//!
//! It shares no code with the store, and has no stripes, shards or garbage collection.

use std::collections::BTreeMap;

use super::work::{ArrayName, IndexName, Key, MapName};

/// How many commits lie behind a state.
pub type Version = usize;

/// The unit of conflict. Its value is zero while it is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    Element(ArrayName, Key),
    /// Holds the key of an entry of the heap.
    Root(Key),
    Entry(Keyed, u64),
    Len(Keyed),
    /// Every commit that writes an entry updates it.
    Contents(Keyed),
    Head,
    Tail,
    Item(u64),
    /// The replicated clock.
    Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keyed {
    Map(MapName),
    /// Its entries are pairs of an index key and a key of the map.
    Index(IndexName),
    Heap,
    /// The time of each timer, by its key.
    TimerKeys,
    /// The value of each timer, by its time and key.
    Timers,
}

#[derive(Clone)]
pub struct Model {
    /// The updates of each object, oldest first.
    objects: BTreeMap<Object, Vec<(Version, u64)>>,
    /// How many updates lie behind each version.
    updates: Vec<u64>,
    horizon_updates: u64,
}

impl Model {
    pub fn new(horizon_updates: u64) -> Self {
        Self {
            objects: BTreeMap::new(),
            updates: vec![0],
            horizon_updates,
        }
    }

    pub fn version(&self) -> Version {
        self.updates.len() - 1
    }

    /// Forgets the commits after `version`.
    pub fn truncate(&mut self, version: Version) {
        self.updates.truncate(version + 1);
        for updates in self.objects.values_mut() {
            updates.retain(|(at, _)| *at <= version);
        }
    }

    fn last_update(&self, object: Object, version: Version) -> (Version, u64) {
        let updates = self.objects.get(&object).map_or(&[][..], Vec::as_slice);
        let earlier = updates.partition_point(|(at, _)| *at <= version);
        updates[..earlier].last().copied().unwrap_or_default()
    }

    pub fn value(&self, object: Object, version: Version) -> u64 {
        self.last_update(object, version).1
    }

    /// One of `objects` that a commit after `start` and up to `end` has updated.
    pub fn changed(&self, objects: &[Object], start: Version, end: Version) -> Option<Object> {
        let has_changed = |object: &Object| self.last_update(*object, end).0 > start;
        objects.iter().copied().find(has_changed)
    }

    /// Whether certification at `end` has forgotten the commit that followed `start`.
    pub fn is_behind_horizon(&self, start: Version, end: Version) -> bool {
        start < end && self.updates[end] - self.updates[start + 1] >= self.horizon_updates
    }

    pub fn commit(&mut self, updates: BTreeMap<Object, u64>) {
        let (version, before) = (self.version() + 1, self.updates[self.version()]);
        self.updates.push(before + updates.len() as u64);
        for (object, value) in updates {
            let updates = self.objects.entry(object).or_default();
            updates.push((version, value));
        }
    }
}
