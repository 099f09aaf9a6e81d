//! The workload's collections in a replica's store.

use htr::{Array, Conflict, Heap, Index, Link, Map, OrderedMap, Queue, Read, Ref, Schema};

use super::program::{Numbers, Program, with_map};
use super::timers::{Bells, Timed};
use super::work::{
    ArrayName, IndexName, Key, MapName, ReadOp, WriteOp, checksum, ordered_checksum,
};

/// The keys lie this far apart in `words`, which makes it longer than one batch of certification.
const WORDS_STRIDE: usize = 11;
const STRINGS: [&str; Key::COUNT as usize] = ["a", "b", "c", "d", "e", "f", "g", "h"];

/// Keys a large Fibonacci number apart have almost the same hash, and so share a stripe and a shard.
fn number(key: Key) -> u64 {
    u64::from(key.0 % 2 + 1) + u64::from(key.0 / 2) * 46_368
}

fn pair(key: Key) -> (u8, u8) {
    (key.0 / 3, key.0 % 3)
}

/// The place and the value of an entry of the ordered map.
fn placed(((high, low), value): ((u8, u8), Ref<'_, Vec<u64>>)) -> (u64, u64) {
    ((3 * high + low).into(), value[0])
}

fn indexed((key, value): (u8, Ref<'_, u64>)) -> (Key, u64) {
    (Key(key), *value)
}

fn word(key: Key) -> usize {
    usize::from(key.0) * WORDS_STRIDE
}

/// The store's limits, which a seed makes tiny, and whether it has timers.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub horizon_updates: u64,
    pub array_stripes_max: usize,
    pub has_timers: bool,
}

pub struct Table {
    words: Array<u64>,
    boxes: Array<Vec<u64>>,
    numbers: Numbers,
    strings: Map<String, u64>,
    ordered: OrderedMap<(u8, u8), Vec<u64>>,
    indexed: OrderedMap<u8, u64>,
    /// By [`IndexName`].
    indexes: [Index<u8, u8, u64>; 2],
    queue: Queue<u64>,
    roots: Array<Option<Link<Vec<u64>>>>,
    heap: Heap<Vec<u64>>,
    pub bells: Option<Bells>,
}

impl Table {
    pub fn declare(schema: &mut Schema, sizes: Sizes, program: Program) -> Self {
        let (numbers, strings) = program.declare(schema);
        schema.horizon(sizes.horizon_updates);
        schema.array_stripes_max(sizes.array_stripes_max);
        let indexed = schema.ordered_map("indexed");
        let [group, badge] =
            IndexName::ALL.map(|it| move |_: &u8, value: &u64| it.key_of(*value).0);
        Self {
            words: schema.array("words", word(Key(Key::COUNT - 1)) + 1, |_| 0),
            boxes: schema.array("boxes", Key::COUNT.into(), |_| Vec::new()),
            numbers,
            strings: schema.map(strings),
            ordered: schema.ordered_map("ordered"),
            indexed,
            indexes: [
                schema.index("groups", indexed, group),
                schema.unique_index("badges", indexed, badge),
            ],
            queue: schema.queue("queue"),
            roots: schema.array("roots", Key::COUNT.into(), |_| None),
            heap: schema.heap("heap"),
            bells: sizes.has_timers.then(|| Bells::declare(schema, program)),
        }
    }

    pub fn read(&self, run: &impl Read, op: ReadOp) -> Result<u64, Conflict> {
        let sum = |values: &[u64]| values.iter().sum::<u64>();
        Ok(match op {
            ReadOp::Element(ArrayName::Words, key) => run.check(self.words.get(run, word(key)))?,
            ReadOp::Element(ArrayName::Boxes, key) => {
                sum(&run.check(self.boxes.get_ref(run, key.0.into()))?)
            }
            ReadOp::Elements(ArrayName::Words) => {
                let words = self.words.get_many(run, 0..self.words.len());
                let words: Result<Vec<_>, _> = words.map(|it| run.check(it)).collect();
                checksum((0..).zip(words?.into_iter().step_by(WORDS_STRIDE)))
            }
            ReadOp::Elements(ArrayName::Boxes) => {
                let boxes = self.boxes.iter(run).map(|it| Ok(sum(&run.check(it)?)));
                checksum((0..).zip(boxes.collect::<Result<Vec<_>, _>>()?))
            }
            ReadOp::Entry(MapName::Numbers, key) => {
                with_map!(&self.numbers, map => {
                    run.check(map.get(run, &number(key)))?.map_or(0, u64::from)
                })
            }
            ReadOp::Entry(MapName::Strings, key) => {
                let string = STRINGS[usize::from(key.0)];
                run.check(self.strings.get(run, string))?.unwrap_or(0)
            }
            ReadOp::Entries(MapName::Numbers) => {
                let place = |it| Key::all().take_while(|key| number(*key) != it).count() as u64;
                with_map!(&self.numbers, map => {
                    let entries = run.check(map.iter(run))?;
                    checksum(entries.map(|(key, value)| (place(*key), u64::from(*value))))
                })
            }
            ReadOp::Entries(MapName::Strings) => {
                let place = |it: &str| STRINGS.iter().take_while(|key| **key != it).count() as u64;
                let entries = run.check(self.strings.iter(run))?;
                checksum(entries.map(|(key, value)| (place(&key), *value)))
            }
            ReadOp::MapLen(MapName::Numbers) => {
                run.check(with_map!(&self.numbers, map => map.len(run)))? as u64
            }
            ReadOp::MapLen(MapName::Strings) => run.check(self.strings.len(run))? as u64,
            ReadOp::Entry(MapName::Ordered, key) => {
                (run.check(self.ordered.get_ref(run, &pair(key)))?).map_or(0, |it| sum(&it))
            }
            ReadOp::Entries(MapName::Ordered) => {
                checksum(run.check(self.ordered.iter(run))?.map(placed))
            }
            ReadOp::MapLen(MapName::Ordered) => run.check(self.ordered.len(run))? as u64,
            ReadOp::AtOrAfter(key) => {
                let entries = run.check(self.ordered.range(run, pair(key)..))?;
                checksum(entries.take(1).map(placed))
            }
            ReadOp::AtOrBefore(key) => {
                let entries = run.check(self.ordered.range(run, ..=pair(key)))?;
                checksum(entries.rev().take(1).map(placed))
            }
            ReadOp::Entry(MapName::Indexed, key) => {
                run.check(self.indexed.get(run, &key.0))?.unwrap_or(0)
            }
            ReadOp::Entries(MapName::Indexed) => {
                let entries = run.check(self.indexed.iter(run))?;
                checksum(entries.map(|(key, value)| (key.into(), *value)))
            }
            ReadOp::MapLen(MapName::Indexed) => run.check(self.indexed.len(run))? as u64,
            ReadOp::Equal(index, key) => {
                let entries = run.check(self.indexes[index as usize].get_all(run, &key.0))?;
                ordered_checksum(entries.map(indexed))
            }
            ReadOp::Below(index, key) => {
                let entries = run.check(self.indexes[index as usize].range(run, ..=key.0))?;
                ordered_checksum(entries.rev().take(1).map(indexed))
            }
            ReadOp::Ranking(index) => ordered_checksum(
                run.check(self.indexes[index as usize].iter(run))?
                    .map(indexed),
            ),
            ReadOp::Item(index) => run.check(self.queue.get(run, index.0.into()))?.unwrap_or(0),
            ReadOp::Items => checksum((0..).zip(run.check(self.queue.iter(run))?.map(|it| *it))),
            ReadOp::QueueLen => run.check(self.queue.len(run))? as u64,
            ReadOp::Follow(root) => match self.link(run, root)? {
                Some(link) => run
                    .check(self.heap.get_ref(run, link))?
                    .map_or(0, |it| sum(&it)),
                None => 0,
            },
            ReadOp::HeapLen => run.check(self.heap.len(run))? as u64,
            ReadOp::Due(key) => self.bells.map_or(Ok(0), |it| it.due(run, key))?,
            ReadOp::TimerCount => self.bells.map_or(Ok(0), |it| it.count(run))?,
        })
    }

    pub fn write(&self, run: &mut impl Timed, op: WriteOp, value: u64) -> Result<u64, Conflict> {
        let string = |key: Key| STRINGS[usize::from(key.0)];
        let bells = || self.bells.expect("the seed has timers");
        let mut found = None;
        match op {
            WriteOp::Set(ArrayName::Words, key) => self.words.set(run, word(key), value),
            WriteOp::Set(ArrayName::Boxes, key) => self.boxes.set(run, key.0.into(), vec![value]),
            WriteOp::Insert(MapName::Numbers, key) => {
                with_map!(&self.numbers, map => map.insert(run, number(key), value.into()))
            }
            WriteOp::Insert(MapName::Strings, key) => {
                self.strings.insert(run, string(key).to_owned(), value)
            }
            WriteOp::Remove(MapName::Numbers, key) => {
                found = Some(with_map!(&self.numbers, map => map.remove(run, &number(key))))
            }
            WriteOp::Remove(MapName::Strings, key) => {
                found = Some(self.strings.remove(run, string(key)))
            }
            WriteOp::Insert(MapName::Ordered, key) => {
                self.ordered.insert(run, pair(key), vec![value])
            }
            WriteOp::Remove(MapName::Ordered, key) => {
                found = Some(self.ordered.remove(run, &pair(key)))
            }
            WriteOp::Insert(MapName::Indexed, key) => self.indexed.insert(run, key.0, value),
            WriteOp::Remove(MapName::Indexed, key) => {
                found = Some(self.indexed.remove(run, &key.0))
            }
            WriteOp::Push => self.queue.push(run, value),
            WriteOp::Pop => {
                let item = self.queue.pop(run);
                return Ok(run.check(item)?.unwrap_or(0));
            }
            WriteOp::Create(root) => {
                let freed = self.write(run, WriteOp::Free(root), value)?;
                let link = self.heap.create(run, vec![value]);
                self.roots.set(run, root.0.into(), Some(link));
                return Ok(freed);
            }
            WriteOp::Replace(root) => {
                found = (self.link(run, root)?).map(|link| self.heap.set(run, link, vec![value]))
            }
            WriteOp::Free(root) => {
                found = (self.link(run, root)?).map(|it| self.heap.free(run, it))
            }
            WriteOp::Schedule(key) => bells().schedule(run, key, value)?,
            WriteOp::Cancel(key) => return bells().cancel(run, key).map(u64::from),
            WriteOp::ClusterTime => return run.cluster_micros(),
        }
        found.map_or(Ok(0), |found| run.check::<bool>(found).map(u64::from))
    }

    fn link(&self, run: &impl Read, root: Key) -> Result<Option<Link<Vec<u64>>>, Conflict> {
        run.check(self.roots.get(run, root.0.into()))
    }
}
