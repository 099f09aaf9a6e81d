//! Drawing transactions. Each seed uses only some collections and keys, so that they conflict.

use fastrand::Rng;

use super::work::{ArrayName, IndexName, Key, MapName, ReadOp, Step, WriteOp};
use crate::random::RngExt;

#[derive(Clone, Copy, Debug)]
enum Collection {
    Array(ArrayName),
    Map(MapName),
    Queue,
    Heap,
    Timers,
}

const COLLECTIONS: [Collection; 8] = [
    Collection::Array(ArrayName::Words),
    Collection::Array(ArrayName::Boxes),
    Collection::Map(MapName::Numbers),
    Collection::Map(MapName::Strings),
    Collection::Map(MapName::Ordered),
    Collection::Map(MapName::Indexed),
    Collection::Queue,
    Collection::Heap,
];

#[derive(Clone, Debug)]
pub struct Mix {
    collections: Vec<Collection>,
    keys: Vec<Key>,
    reads_max: u8,
}

impl Mix {
    pub fn draw(rng: &mut Rng) -> Self {
        let (collections, keys) = (
            rng.pick(&[1, 1, 2, 3, COLLECTIONS.len()]),
            rng.pick(&[2, 4, 8, 8]),
        );
        Self {
            collections: rng.sample(COLLECTIONS, collections),
            keys: rng.sample(Key::all(), keys),
            reads_max: rng.pick(&[1, 2, 4, 8]),
        }
    }

    /// Adds the map whose type differs between the programs.
    pub fn include_numbers(&mut self) {
        self.collections.push(Collection::Map(MapName::Numbers));
    }

    pub fn include_timers(&mut self) {
        let share = self.collections.len().div_ceil(2);
        self.collections.extend(vec![Collection::Timers; share]);
    }

    pub fn steps(&self, rng: &mut Rng, writes: bool) -> Vec<Step> {
        let reads = rng.u8(u8::from(!writes)..=self.reads_max);
        let mut steps = Vec::from_iter((0..reads).map(|_| Step::Read(self.read(rng))));
        if writes {
            steps.extend((0..rng.u8(1..=4)).map(|_| Step::Write(self.write(rng))));
        }
        steps.extend(std::iter::repeat_n(
            Step::Yield,
            rng.u8(..=reads / 2 + 1).into(),
        ));
        let len = steps.len();
        rng.sample(steps, len)
    }

    pub fn read(&self, rng: &mut Rng) -> ReadOp {
        let key = rng.pick(&self.keys);
        match (rng.pick(&self.collections), rng.u8(..8)) {
            (Collection::Array(array), 0) => ReadOp::Elements(array),
            (Collection::Array(array), _) => ReadOp::Element(array, key),
            (Collection::Map(map), 0) => ReadOp::Entries(map),
            (Collection::Map(MapName::Indexed), 2) => ReadOp::Ranking(rng.pick(&IndexName::ALL)),
            (Collection::Map(MapName::Indexed), 3..7) => {
                let index = rng.pick(&IndexName::ALL);
                let key = index.key_of(rng.u64(..));
                rng.pick(&[ReadOp::Equal(index, key), ReadOp::Below(index, key)])
            }
            (Collection::Map(map), 1 | 2) => ReadOp::MapLen(map),
            (Collection::Map(MapName::Ordered), 3 | 4) => ReadOp::AtOrAfter(key),
            (Collection::Map(MapName::Ordered), 5 | 6) => ReadOp::AtOrBefore(key),
            (Collection::Map(map), _) => ReadOp::Entry(map, key),
            (Collection::Queue, 0) => ReadOp::Items,
            (Collection::Queue, 1) => ReadOp::QueueLen,
            (Collection::Queue, _) => ReadOp::Item(Key(key.0 % 4)),
            (Collection::Heap, 0 | 1) => ReadOp::HeapLen,
            (Collection::Heap, _) => ReadOp::Follow(key),
            (Collection::Timers, 0 | 1) => ReadOp::TimerCount,
            (Collection::Timers, _) => ReadOp::Due(key),
        }
    }

    fn write(&self, rng: &mut Rng) -> WriteOp {
        let key = rng.pick(&self.keys);
        match (rng.pick(&self.collections), rng.u8(..9)) {
            (Collection::Array(array), _) => WriteOp::Set(array, key),
            (Collection::Map(map), ..5) => WriteOp::Insert(map, key),
            (Collection::Map(map), _) => WriteOp::Remove(map, key),
            // Pops outnumber pushes, so the queue stays short and is often empty.
            (Collection::Queue, ..4) => WriteOp::Push,
            (Collection::Queue, _) => WriteOp::Pop,
            (Collection::Heap, ..3) => WriteOp::Create(key),
            (Collection::Heap, ..7) => WriteOp::Replace(key),
            (Collection::Heap, _) => WriteOp::Free(key),
            (Collection::Timers, ..5) => WriteOp::Schedule(key),
            (Collection::Timers, ..7) => WriteOp::Cancel(key),
            (Collection::Timers, _) => WriteOp::ClusterTime,
        }
    }
}
