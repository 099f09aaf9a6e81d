//! Transactions as data, so that the same steps run on a replica and on the checker's model.

use htr::Conflict;
use serde::{Deserialize, Serialize};

use super::timers::Micros;
use crate::random::mix;

pub const PLANNED_PANIC: &str = "a planned panic";

/// Numbers all requests of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId(pub usize);

/// Names a run. The values that the run writes follow from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp(pub u64);

/// An element of an array, a key of a map, a place in the queue, a timer, or a root of the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key(pub u8);

impl Key {
    pub const COUNT: u8 = 8;

    pub fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ArrayName {
    /// Its values fit a word.
    Words,
    /// Its values do not, so the store has to free them.
    Boxes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum MapName {
    /// Its keys fit a word.
    Numbers,
    /// Its keys do not, so the store hashes them.
    Strings,
    /// Its keys are in order, so a scan reads only some of them.
    Ordered,
    /// An ordered map with both of the indexes.
    Indexed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum IndexName {
    /// Many entries share a key.
    Groups,
    /// It is unique, so the store refuses some inserts.
    Badges,
}

impl IndexName {
    pub const ALL: [Self; 2] = [Self::Groups, Self::Badges];

    /// The index key of an entry with this value.
    pub fn key_of(self, value: u64) -> Key {
        Key(match self {
            Self::Groups => value / 2 % 3,
            Self::Badges => value / 64 % u64::from(Key::COUNT),
        } as u8)
    }
}

/// Each gives one number: a value, zero for an absent one, a length, or the [`checksum`] of many.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ReadOp {
    Element(ArrayName, Key),
    Elements(ArrayName),
    Entry(MapName, Key),
    Entries(MapName),
    MapLen(MapName),
    /// Scans the ordered map from a key up to the first entry.
    AtOrAfter(Key),
    /// The same, backwards.
    AtOrBefore(Key),
    /// All the entries with this index key.
    Equal(IndexName, Key),
    /// Scans an index backwards from a key, up to the first entry.
    Below(IndexName, Key),
    /// All the entries in the order of an index.
    Ranking(IndexName),
    Item(Key),
    Items,
    QueueLen,
    /// Reads the heap's object that a root links to.
    Follow(Key),
    HeapLen,
    /// The time of a timer.
    Due(Key),
    TimerCount,
}

impl ReadOp {
    /// Together these show the whole state.
    pub fn survey() -> impl Iterator<Item = Self> {
        use MapName::{Indexed, Numbers, Ordered, Strings};
        let maps = [Numbers, Strings, Ordered, Indexed];
        let entries = maps.map(|map| Key::all().map(move |key| Self::Entry(map, key)));
        let arrays = [ArrayName::Words, ArrayName::Boxes].map(Self::Elements);
        (arrays.into_iter())
            .chain(entries.into_iter().flatten())
            .chain(maps.map(Self::MapLen))
            .chain(IndexName::ALL.map(Self::Ranking))
            .chain(Key::all().map(Self::Follow))
            .chain(Key::all().map(Self::Due))
            .chain([Self::Items, Self::QueueLen, Self::HeapLen, Self::TimerCount])
    }
}

/// Each gives what it has read on the way, or else zero.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum WriteOp {
    Set(ArrayName, Key),
    Insert(MapName, Key),
    Remove(MapName, Key),
    Push,
    Pop,
    /// Frees the object that a root links to, and links the root to a new one.
    Create(Key),
    /// Writes the object that a root links to, if it has not been freed.
    Replace(Key),
    /// Frees the object that a root links to. The link stays.
    Free(Key),
    Schedule(Key),
    Cancel(Key),
    ClusterTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Read(ReadOp),
    Write(WriteOp),
    /// Calls `retry` while the read gives this number.
    Await(ReadOp, u64),
    /// Lets the applier work, as another thread would.
    Yield,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Commit,
    Rollback,
    Panic,
    Retry,
    Conflict,
}

/// What steps act on: a transaction's handle, or the model.
pub trait Collections {
    /// The time of the run. It is zero for a query.
    fn now(&self) -> Micros;
    fn read(&mut self, op: ReadOp) -> Result<u64, Conflict>;
    /// `value` is never zero.
    fn write(&mut self, op: WriteOp, value: u64) -> Result<u64, Conflict>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Work {
    pub request: RequestId,
    pub steps: Vec<Step>,
    pub ending: Ending,
}

/// A [`Work`] as bytes, which keeps the catalogue as tiny as the other messages.
#[derive(Serialize, Deserialize)]
pub struct Encoded(Vec<u8>);

impl Encoded {
    pub fn decode(&self) -> Work {
        postcard::from_bytes(&self.0).expect("arguments arrive unchanged")
    }
}

impl Work {
    pub fn encode(&self) -> Encoded {
        Encoded(postcard::to_allocvec(self).expect("work is plain data"))
    }

    /// Whether a run that reaches its end changes the state, whatever that is.
    pub fn always_updates(&self) -> bool {
        use WriteOp::{Create, Insert, Set};
        let writes = |step: &Step| matches!(step, Step::Write(Set(..) | Insert(..) | Create(_)));
        let may_be_refused = |step: &Step| matches!(step, Step::Write(Insert(MapName::Indexed, _)));
        self.ending == Ending::Commit
            && self.steps.iter().any(writes)
            && !self.steps.iter().any(may_be_refused)
    }

    /// The read and the number that make it call `retry`.
    pub fn awaited(&self) -> Option<(ReadOp, u64)> {
        self.steps.iter().find_map(|step| match *step {
            Step::Await(op, number) => Some((op, number)),
            _ => None,
        })
    }

    /// Takes at most `ops_max` reads and writes, and returns what each gave.
    pub fn perform(
        &self,
        collections: &mut dyn Collections,
        stamp: Stamp,
        ops_max: usize,
        mut let_applier_work: impl FnMut(),
    ) -> (Vec<u64>, Ending) {
        let mut seen = Vec::new();
        for &step in &self.steps {
            let result = match step {
                Step::Yield => {
                    let_applier_work();
                    continue;
                }
                _ if seen.len() == ops_max => Err(Conflict),
                Step::Read(op) | Step::Await(op, _) => collections.read(op),
                // Short values keep messages and snapshots short.
                Step::Write(op) => collections.write(op, mix(stamp.0, seen.len() as u64) >> 43 | 1),
            };
            let Ok(number) = result else {
                return (seen, Ending::Conflict);
            };
            seen.push(number);
            if matches!(step, Step::Await(_, awaited) if awaited == number) {
                // A commit here is the one that a suspension could miss.
                let_applier_work();
                return (seen, Ending::Retry);
            }
        }
        (seen, self.ending)
    }
}

/// Of values with their places, in any order. Zeroes count for nothing.
pub fn checksum(values: impl Iterator<Item = (u64, u64)>) -> u64 {
    let present = values.filter(|(_, value)| *value != 0);
    present.fold(0, |sum, (place, value)| {
        sum + (mix(mix(1, place), value) >> 40)
    })
}

/// Of entries, in their order.
pub fn ordered_checksum(entries: impl Iterator<Item = (Key, u64)>) -> u64 {
    checksum((0..).zip(entries.map(|(key, value)| value << 8 | u64::from(key.0))))
}
