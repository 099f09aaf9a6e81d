//! A run on the model. Its read set follows the table of conflicts in `docs/objects.md`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use htr::Conflict;

use super::model::{Keyed, Model, Object, Version};
use super::timers::{Firing, Micros, RETRY_DELAY, due_time};
use super::work::{
    ArrayName, Collections, Ending, IndexName, Key, MapName, ReadOp, Stamp, WriteOp, checksum,
    ordered_checksum,
};
use crate::random::mix;

fn entry(map: MapName, key: Key) -> Object {
    Object::Entry(Keyed::Map(map), key.0.into())
}

/// The row of an index that leads from `index_key` to the entry `key`.
fn row(index: IndexName, index_key: Key, key: Key) -> Object {
    let place = index_key.0 * Key::COUNT + key.0;
    Object::Entry(Keyed::Index(index), place.into())
}

fn timer_key(key: Key) -> Object {
    Object::Entry(Keyed::TimerKeys, key.0.into())
}

fn timer(due: Micros, key: Key) -> Object {
    Object::Entry(Keyed::Timers, due << 8 | u64::from(key.0))
}

pub struct Replay<'a> {
    model: &'a Model,
    start: Version,
    now: Micros,
    last_link: u64,
    pub reads: Vec<Object>,
    writes: BTreeMap<Object, u64>,
    /// How many committed items it has taken off the queue.
    popped: u64,
    pushed: VecDeque<u64>,
    /// It has given two entries one key in the unique index, so it must not commit.
    pub is_refused: bool,
}

impl<'a> Replay<'a> {
    pub fn new(model: &'a Model, start: Version, stamp: Stamp) -> Self {
        Self {
            model,
            start,
            now: 0,
            last_link: stamp.0,
            reads: Vec::new(),
            writes: BTreeMap::new(),
            popped: 0,
            pushed: VecDeque::new(),
            is_refused: false,
        }
    }

    /// Gives the run its time.
    pub fn at(self, now: Micros) -> Self {
        Self { now, ..self }
    }

    pub fn has_writes(&self) -> bool {
        !self.writes.is_empty() || self.popped > 0 || !self.pushed.is_empty()
    }

    /// What a commit right after the start updates, counters included.
    pub fn updates(&self) -> BTreeMap<Object, u64> {
        let mut updates = self.writes.clone();
        let (head, tail) = (self.committed(Object::Head), self.committed(Object::Tail));
        updates.extend((head..head + self.popped).map(|at| (Object::Item(at), 0)));
        updates.extend((tail..).map(Object::Item).zip(self.pushed.iter().copied()));
        let mut counters = vec![
            (Object::Head, head + self.popped),
            (Object::Tail, tail + self.pushed.len() as u64),
        ];
        let written = self.writes.keys().filter_map(|object| match object {
            Object::Entry(keyed, _) => Some(*keyed),
            _ => None,
        });
        for keyed in BTreeSet::from_iter(written) {
            let contents = Object::Contents(keyed);
            counters.push((contents, self.committed(contents) + 1));
            counters.push((Object::Len(keyed), self.own_len(keyed)));
        }
        counters.retain(|(counter, value)| *value != self.committed(*counter));
        updates.extend(counters);
        updates
    }

    fn committed(&self, object: Object) -> u64 {
        self.model.value(object, self.start)
    }

    /// Leaves the read set alone.
    fn peek(&self, object: Object) -> u64 {
        let own = self.writes.get(&object).copied();
        own.unwrap_or_else(|| self.committed(object))
    }

    fn get(&mut self, object: Object) -> u64 {
        self.reads.push(object);
        self.peek(object)
    }

    fn put(&mut self, object: Object, value: u64) -> u64 {
        self.writes.insert(object, value);
        0
    }

    /// Writes an object if it is present, and gives 1 if so.
    fn replace(&mut self, object: Object, value: u64) -> u64 {
        let is_present = self.get(object) != 0;
        if is_present {
            self.put(object, value);
        }
        is_present.into()
    }

    fn written(&self, keyed: Keyed) -> impl Iterator<Item = Object> {
        let entries = Object::Entry(keyed, 0)..=Object::Entry(keyed, u64::MAX);
        self.writes.range(entries).map(|(object, _)| *object)
    }

    fn own_len(&self, keyed: Keyed) -> u64 {
        let committed = self.committed(Object::Len(keyed));
        self.written(keyed).fold(committed, |len, object| {
            len + u64::from(self.peek(object) != 0) - u64::from(self.committed(object) != 0)
        })
    }

    fn len(&mut self, keyed: Keyed) -> u64 {
        let written = Vec::from_iter(self.written(keyed));
        self.reads.extend(written);
        self.reads.push(Object::Len(keyed));
        self.own_len(keyed)
    }

    /// The item so many places from the front, and whether it is a committed one.
    fn item(&mut self, index: u64) -> (u64, bool) {
        let position = self.get(Object::Head) + self.popped + index;
        let item = self.get(Object::Item(position));
        if item != 0 || self.pushed.is_empty() {
            return (item, item != 0);
        }
        let past_tail = (position - self.get(Object::Tail)) as usize;
        (self.pushed.get(past_tail).copied().unwrap_or(0), false)
    }

    fn items(&mut self) -> impl Iterator<Item = u64> {
        let positions = self.get(Object::Head) + self.popped..self.get(Object::Tail);
        let committed = positions.map(|at| self.committed(Object::Item(at)));
        committed.chain(self.pushed.iter().copied())
    }

    /// Reads keys of the ordered map up to the first that is present.
    fn scan(&mut self, keys: impl Iterator<Item = u8>) -> u64 {
        let mut entries = keys.map(|key| (key.into(), self.get(entry(MapName::Ordered, Key(key)))));
        checksum(entries.find(|(_, value)| *value != 0).into_iter())
    }

    /// The entry that a row of an index leads to, if there is such a row.
    fn follow_row(&mut self, index: IndexName, index_key: Key, key: Key) -> Option<(Key, u64)> {
        let is_present = self.get(row(index, index_key, key)) != 0;
        is_present.then(|| (key, self.get(entry(MapName::Indexed, key))))
    }

    /// Moves the rows of an entry that is about to get `value`.
    fn reindex(&mut self, key: Key, value: u64) {
        let old = self.get(entry(MapName::Indexed, key));
        for index in IndexName::ALL {
            let [lost, gained] = [old, value].map(|it| (it != 0).then(|| index.key_of(it)));
            if lost == gained {
                continue;
            }
            if let Some(gained) = gained {
                let is_taken = index == IndexName::Badges
                    && Key::all().any(|other| self.get(row(index, gained, other)) != 0);
                match is_taken {
                    true => self.is_refused = true,
                    false => _ = self.put(row(index, gained, key), 1),
                }
            }
            if let Some(lost) = lost {
                self.put(row(index, lost, key), 0);
            }
        }
    }

    /// A root that was never linked leads to an entry that never exists.
    fn target(&mut self, root: Key) -> Object {
        Object::Entry(Keyed::Heap, self.get(Object::Root(root)))
    }

    /// The time, the key and the value of the timer whose turn it is.
    pub fn first_timer(&self) -> Option<(Micros, Key, u64)> {
        let timers = Key::all().map(|key| (self.peek(timer_key(key)), key));
        let (due, key) = timers.filter(|(due, _)| *due != 0).min()?;
        Some((due, key, self.peek(timer(due, key))))
    }

    fn cancel(&mut self, key: Key) -> u64 {
        match self.get(timer_key(key)) {
            0 => 0,
            due => self.put(timer_key(key), 0) + self.replace(timer(due, key), 0),
        }
    }

    fn schedule(&mut self, key: Key, due: Micros, value: u64) -> u64 {
        self.cancel(key);
        self.put(timer_key(key), due);
        self.put(timer(due, key), value)
    }

    /// Does what the table in `docs/time.md` says of a timer that ends in this way.
    pub fn fire(&mut self, firing: Firing) {
        let Firing { key, value, .. } = firing;
        self.cancel(key);
        match firing.ending() {
            Ending::Commit => {
                self.change(WriteOp::ClusterTime, value);
                self.change(WriteOp::Set(ArrayName::Words, key), value);
            }
            Ending::Retry => _ = self.schedule(key, self.now + RETRY_DELAY, value),
            _ => {}
        }
    }

    pub fn look(&mut self, op: ReadOp) -> u64 {
        match op {
            ReadOp::Element(array, key) => self.get(Object::Element(array, key)),
            ReadOp::Elements(array) => checksum(
                Key::all().map(|key| (key.0.into(), self.get(Object::Element(array, key)))),
            ),
            ReadOp::Entry(map, key) => self.get(entry(map, key)),
            ReadOp::Entries(map) => {
                self.get(Object::Contents(Keyed::Map(map)));
                checksum(Key::all().map(|key| (key.0.into(), self.peek(entry(map, key)))))
            }
            ReadOp::MapLen(map) => self.len(Keyed::Map(map)),
            ReadOp::AtOrAfter(key) => self.scan(key.0..Key::COUNT),
            ReadOp::AtOrBefore(key) => self.scan((0..=key.0).rev()),
            ReadOp::Equal(index, index_key) => ordered_checksum(
                Key::all().filter_map(|key| self.follow_row(index, index_key, key)),
            ),
            ReadOp::Below(index, last) => {
                let rows = (0..=last.0).flat_map(|it| Key::all().map(move |key| (Key(it), key)));
                let entries = rows
                    .rev()
                    .filter_map(|it| self.follow_row(index, it.0, it.1));
                ordered_checksum(entries.take(1))
            }
            ReadOp::Ranking(index) => {
                let rows = Key::all().flat_map(|it| Key::all().map(move |key| (it, key)));
                ordered_checksum(rows.filter_map(|it| self.follow_row(index, it.0, it.1)))
            }
            ReadOp::Item(index) => self.item(index.0.into()).0,
            ReadOp::Items => checksum((0..).zip(self.items())),
            ReadOp::QueueLen => self.items().count() as u64,
            ReadOp::Follow(root) => {
                let target = self.target(root);
                self.get(target)
            }
            ReadOp::HeapLen => self.len(Keyed::Heap),
            ReadOp::Due(key) => self.get(timer_key(key)),
            ReadOp::TimerCount => self.len(Keyed::TimerKeys),
        }
    }

    fn change(&mut self, op: WriteOp, value: u64) -> u64 {
        match op {
            WriteOp::Insert(MapName::Indexed, key) => self.reindex(key, value),
            WriteOp::Remove(MapName::Indexed, key) => self.reindex(key, 0),
            _ => {}
        }
        match op {
            WriteOp::Set(array, key) => self.put(Object::Element(array, key), value),
            WriteOp::Insert(map, key) => self.put(entry(map, key), value),
            WriteOp::Remove(map, key) => self.replace(entry(map, key), 0),
            WriteOp::Push => {
                self.pushed.push_back(value);
                0
            }
            WriteOp::Pop => {
                let (item, is_committed) = self.item(0);
                match is_committed {
                    true => self.popped += 1,
                    false => drop(self.pushed.pop_front()),
                }
                item
            }
            WriteOp::Create(root) => {
                let freed = self.change(WriteOp::Free(root), value);
                self.last_link = mix(self.last_link, 1);
                self.put(Object::Entry(Keyed::Heap, self.last_link), value);
                self.put(Object::Root(root), self.last_link);
                freed
            }
            WriteOp::Replace(root) => {
                let target = self.target(root);
                self.replace(target, value)
            }
            WriteOp::Free(root) => self.change(WriteOp::Replace(root), 0),
            WriteOp::Schedule(key) => self.schedule(key, due_time(self.now, value), value),
            WriteOp::Cancel(key) => self.cancel(key),
            WriteOp::ClusterTime => {
                let time = self.get(Object::Time).max(self.now);
                self.put(Object::Time, time);
                time
            }
        }
    }
}

impl Collections for Replay<'_> {
    fn now(&self) -> Micros {
        self.now
    }

    fn read(&mut self, op: ReadOp) -> Result<u64, Conflict> {
        Ok(self.look(op))
    }

    fn write(&mut self, op: WriteOp, value: u64) -> Result<u64, Conflict> {
        Ok(self.change(op, value))
    }
}
