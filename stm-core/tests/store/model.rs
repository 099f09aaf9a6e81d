//! The paper's pseudocode, plainly: whole copies for snapshots, a full `Log`, set intersection.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

pub const ARRAY_LEN: usize = 5;
/// The maps, by number: integer keys, text keys, and the heap by the order of creation.
pub const INTEGERS: usize = 0;
pub const TEXTS: usize = 1;
pub const HEAP: usize = 2;

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    /// Array 0 holds its values in place, and array 1 boxed.
    GetElement(usize, usize),
    SetElement(usize, usize, i64),
    GetMany([usize; 2]),
    Get(usize, u64),
    Insert(usize, u64, i64),
    Remove(usize, u64),
    Len(usize),
    Iterate(usize),
    Create(u64, i64),
    Replace(u64, i64),
    Push(i64),
    Pop,
    Peek(usize),
    QueueLen,
    QueueItems,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    Element(usize, usize),
    Key(usize, u64),
    Len(usize),
    Contents(usize),
    Head,
    Tail,
    Item(usize),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    pub arrays: [[i64; ARRAY_LEN]; 2],
    pub maps: [BTreeMap<u64, i64>; 3],
    pub queue: VecDeque<i64>,
}

#[derive(Default)]
pub struct Model {
    pub contents: Contents,
    ever_popped: usize,
    log: Vec<BTreeSet<Object>>,
}

pub struct Run {
    pub start: usize,
    pub read_set: BTreeSet<Object>,
    /// The snapshot with the run's updates, and without its pushes.
    seen: Contents,
    head: usize,
    updates: BTreeMap<Object, Option<i64>>,
    popped: usize,
    pushed: VecDeque<i64>,
}

impl Model {
    pub fn clock(&self) -> usize {
        self.log.len()
    }

    pub fn begin(&self) -> Run {
        Run {
            start: self.clock(),
            read_set: BTreeSet::new(),
            seen: self.contents.clone(),
            head: self.ever_popped,
            updates: BTreeMap::new(),
            popped: 0,
            pushed: VecDeque::new(),
        }
    }

    pub fn is_stale(&self, start: usize, read_set: &BTreeSet<Object>) -> bool {
        self.log[start..]
            .iter()
            .any(|write_set| !write_set.is_disjoint(read_set))
    }

    /// A commit is forgotten once `horizon` updates have come after it.
    pub fn has_forgotten(&self, start: usize, horizon: usize) -> bool {
        self.log
            .iter()
            .skip(start + 1)
            .map(BTreeSet::len)
            .sum::<usize>()
            >= horizon
    }

    /// Returns the size of the write set.
    pub fn apply(&mut self, run: &Run) -> usize {
        let mut write_set: BTreeSet<_> = run.updates.keys().copied().collect();
        let lens = self.contents.maps.each_ref().map(BTreeMap::len);
        for (&object, &value) in &run.updates {
            self.contents.write(object, value);
            if let Object::Key(map, _) = object {
                write_set.insert(Object::Contents(map));
            }
        }
        write_set.extend(
            (0..3)
                .filter(|&m| self.contents.maps[m].len() != lens[m])
                .map(Object::Len),
        );
        for _ in 0..run.popped {
            write_set.extend([Object::Head, Object::Item(self.ever_popped)]);
            self.contents.queue.pop_front();
            self.ever_popped += 1;
        }
        for &item in &run.pushed {
            let position = self.ever_popped + self.contents.queue.len();
            write_set.extend([Object::Tail, Object::Item(position)]);
            self.contents.queue.push_back(item);
        }
        let size = write_set.len();
        self.log.extend((size > 0).then_some(write_set));
        size
    }
}

impl Contents {
    fn write(&mut self, object: Object, value: Option<i64>) {
        match (object, value) {
            (Object::Element(array, index), Some(value)) => self.arrays[array][index] = value,
            (Object::Key(map, key), Some(value)) => drop(self.maps[map].insert(key, value)),
            (Object::Key(map, key), None) => drop(self.maps[map].remove(&key)),
            _ => unreachable!("runs write elements and keys"),
        }
    }
}

impl Run {
    pub fn has_updates(&self) -> bool {
        !self.updates.is_empty() || self.popped > 0 || !self.pushed.is_empty()
    }

    /// Returns whatever the operation gives, as a list of numbers.
    pub fn perform(&mut self, operation: Operation) -> Vec<i64> {
        match operation {
            Operation::GetElement(array, index) => vec![self.element(array, index)],
            Operation::GetMany(indexes) => indexes.map(|index| self.element(0, index)).into(),
            Operation::SetElement(array, i, value) => {
                self.write(Object::Element(array, i), Some(value))
            }
            Operation::Get(map, key) => self.get(map, key).into_iter().collect(),
            Operation::Insert(map, key, value) => self.write(Object::Key(map, key), Some(value)),
            Operation::Remove(map, key) => self.write_if_present(map, key, None),
            Operation::Replace(key, value) => self.write_if_present(HEAP, key, Some(value)),
            Operation::Create(key, value) => {
                self.get(HEAP, key);
                self.write(Object::Key(HEAP, key), Some(value))
            }
            Operation::Len(map) => {
                let own = self
                    .updates
                    .keys()
                    .filter(|o| matches!(o, Object::Key(m, _) if *m == map));
                self.read_set.extend(own.chain([&Object::Len(map)]));
                vec![self.seen.maps[map].len() as i64]
            }
            Operation::Iterate(map) => {
                self.read_set.insert(Object::Contents(map));
                self.seen.maps[map]
                    .iter()
                    .flat_map(|(&key, &value)| [key as i64, value])
                    .collect()
            }
            Operation::Push(item) => {
                self.pushed.push_back(item);
                vec![]
            }
            Operation::Pop => self.pop().into_iter().collect(),
            Operation::Peek(index) => self.peek(index).into_iter().collect(),
            Operation::QueueLen => vec![self.items().len() as i64],
            Operation::QueueItems => self.items(),
        }
    }

    fn element(&mut self, array: usize, index: usize) -> i64 {
        self.read_set.insert(Object::Element(array, index));
        self.seen.arrays[array][index]
    }

    fn get(&mut self, map: usize, key: u64) -> Option<i64> {
        self.read_set.insert(Object::Key(map, key));
        self.seen.maps[map].get(&key).copied()
    }

    fn write(&mut self, object: Object, value: Option<i64>) -> Vec<i64> {
        self.updates.insert(object, value);
        self.seen.write(object, value);
        vec![]
    }

    fn write_if_present(&mut self, map: usize, key: u64, value: Option<i64>) -> Vec<i64> {
        let present = self.get(map, key).is_some();
        if present {
            self.write(Object::Key(map, key), value);
        }
        vec![present.into()]
    }

    fn peek(&mut self, index: usize) -> Option<i64> {
        self.read_set
            .extend([Object::Head, Object::Item(self.head + self.popped + index)]);
        if index >= self.seen.queue.len() && !self.pushed.is_empty() {
            self.read_set.insert(Object::Tail);
        }
        self.seen
            .queue
            .iter()
            .chain(&self.pushed)
            .nth(index)
            .copied()
    }

    fn pop(&mut self) -> Option<i64> {
        self.peek(0)?;
        let committed = self.seen.queue.pop_front().inspect(|_| self.popped += 1);
        committed.or_else(|| self.pushed.pop_front())
    }

    fn items(&mut self) -> Vec<i64> {
        self.read_set.extend([Object::Head, Object::Tail]);
        self.seen
            .queue
            .iter()
            .chain(&self.pushed)
            .copied()
            .collect()
    }
}
