//! Random interleavings of all kinds of run, on the model and on two unlike replicas.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use htr_stm_core::{
    Array, Clock, Conflict, Heap, Link, Map, ObjectId, Queue, RunId, Schema, Scratch, Store, Tx,
    TxMut, View, Writer,
};

use crate::model::{ARRAY_LEN, Contents, HEAP, INTEGERS, Model, Object, Operation, Run, TEXTS};
use crate::support::{checkpoint, deliver};

const SEEDS: u64 = 120;
const STEPS: usize = 600;
const KEYS: u64 = 14;

struct Handles {
    words: Array<i64>,
    boxes: Array<String>,
    integers: Map<u64, i64>,
    texts: Map<String, i64>,
    heap: Heap<String>,
    queue: Queue<String>,
}

fn declare(horizon: usize, reversed: bool) -> (Writer, Handles) {
    let mut schema = Schema::new();
    schema.horizon(horizon as u64);
    let s = &mut schema;
    // Fields are evaluated in the order written.
    let handles = if reversed {
        Handles {
            queue: s.queue("queue"),
            heap: s.heap("heap"),
            texts: s.map("texts"),
            integers: s.map("integers"),
            boxes: s.array("boxes", ARRAY_LEN, |_| "0".into()),
            words: s.array("words", ARRAY_LEN, |_| 0),
        }
    } else {
        Handles {
            words: s.array("words", ARRAY_LEN, |_| 0),
            boxes: s.array("boxes", ARRAY_LEN, |_| "0".into()),
            integers: s.map("integers"),
            texts: s.map("texts"),
            heap: s.heap("heap"),
            queue: s.queue("queue"),
        }
    };
    (schema.build().unwrap(), handles)
}

/// Keys far apart, and some in one stripe: they differ by a number whose hash is tiny.
fn spread(key: u64) -> u64 {
    (key / 2)
        .wrapping_mul(0xf1de_83e1_9937_733d)
        .wrapping_add(key % 2)
}

fn gather(spread_key: u64) -> u64 {
    (0..KEYS).find(|&key| spread(key) == spread_key).unwrap()
}

fn number<T: std::str::FromStr<Err: std::fmt::Debug>>(text: impl AsRef<str>) -> T {
    text.as_ref().parse().unwrap()
}

fn flatten(entries: impl Iterator<Item = (u64, i64)>) -> Vec<i64> {
    let mut entries: Vec<_> = entries.collect();
    entries.sort_unstable();
    entries
        .into_iter()
        .flat_map(|(key, value)| [key as i64, value])
        .collect()
}

impl Handles {
    fn perform(
        &self,
        tx: &mut TxMut<'_>,
        links: &mut Vec<Link<String>>,
        operation: Operation,
    ) -> Result<Vec<i64>, Conflict> {
        use Operation::*;
        let list = |value: Option<i64>| value.into_iter().collect();
        Ok(match operation {
            GetElement(0, index) => vec![self.words.get(tx, index)?],
            GetElement(_, index) => vec![number(&*self.boxes.get_ref(tx, index)?)],
            GetMany(indexes) => self.words.get_many(tx, indexes).collect::<Result<_, _>>()?,
            SetElement(0, index, value) => {
                self.words.set(tx, index, value);
                vec![]
            }
            SetElement(_, index, value) => {
                self.boxes.set(tx, index, value.to_string());
                vec![]
            }
            Get(INTEGERS, key) => list(self.integers.get(tx, &spread(key))?),
            Get(TEXTS, key) => list(self.texts.get(tx, key.to_string().as_str())?),
            Get(_, key) => list(self.heap.get(tx, links[key as usize])?.map(number)),
            Insert(INTEGERS, key, value) => {
                self.integers.insert(tx, spread(key), value);
                vec![]
            }
            Insert(_, key, value) => {
                self.texts.insert(tx, key.to_string(), value);
                vec![]
            }
            Remove(INTEGERS, key) => vec![self.integers.remove(tx, &spread(key))?.into()],
            Remove(TEXTS, key) => vec![self.texts.remove(tx, &key.to_string())?.into()],
            Remove(_, key) => vec![self.heap.free(tx, links[key as usize])?.into()],
            Len(INTEGERS) => vec![self.integers.len(tx)? as i64],
            Len(TEXTS) => vec![self.texts.len(tx)? as i64],
            Len(_) => vec![self.heap.len(tx)? as i64],
            Iterate(INTEGERS) => flatten(self.integers.iter(tx)?.map(|(k, v)| (gather(*k), *v))),
            Iterate(_) => flatten(self.texts.iter(tx)?.map(|(k, v)| (number(&*k), *v))),
            Create(key, value) => {
                let link = self.heap.create(tx, value.to_string());
                links.extend((key == links.len() as u64).then_some(link));
                assert_eq!(links[key as usize], link, "replicas make the same links");
                vec![]
            }
            Replace(key, value) => vec![
                self.heap
                    .set(tx, links[key as usize], value.to_string())?
                    .into(),
            ],
            Push(item) => {
                self.queue.push(tx, item.to_string());
                vec![]
            }
            Pop => list(self.queue.pop(tx)?.map(number)),
            Peek(index) => list(self.queue.get(tx, index)?.map(number)),
            QueueLen => vec![self.queue.len(tx)? as i64],
            QueueItems => self.queue.iter(tx)?.map(|item| number(&*item)).collect(),
        })
    }

    fn contents(&self, view: &View<'_>, links: &[Link<String>]) -> Contents {
        use std::array::from_fn;
        let integers: BTreeMap<_, _> = self
            .integers
            .iter(view)
            .map(|(k, v)| (gather(*k), *v))
            .collect();
        let texts: BTreeMap<u64, _> = self
            .texts
            .iter(view)
            .map(|(k, v)| (number(&*k), *v))
            .collect();
        let object = |(key, &link)| Some((key, number(self.heap.get(view, link)?)));
        let maps = [
            integers,
            texts,
            (0..).zip(links).filter_map(object).collect(),
        ];
        for key in 0..KEYS {
            assert_eq!(
                self.integers.get(view, &spread(key)),
                maps[INTEGERS].get(&key).copied()
            );
            assert_eq!(
                self.texts.get(view, &key.to_string()),
                maps[TEXTS].get(&key).copied()
            );
        }
        let lens = [
            self.integers.len(view),
            self.texts.len(view),
            self.heap.len(view),
        ];
        assert_eq!(lens, maps.each_ref().map(BTreeMap::len));
        Contents {
            arrays: [
                from_fn(|i| self.words.get(view, i)),
                from_fn(|i| number(self.boxes.get(view, i))),
            ],
            maps,
            queue: self.queue.iter(view).map(|item| number(&*item)).collect(),
        }
    }
}

/// A run that has ended and not been delivered.
struct Sent {
    run: Run,
    descriptor: Vec<u8>,
    read_set: Vec<ObjectId>,
}

#[derive(Debug, Default)]
struct Tally {
    commits: usize,
    early_conflicts: usize,
    late_conflicts: usize,
    too_old: usize,
}

struct World<'a> {
    rng: Rng,
    horizon: usize,
    model: Model,
    /// It has all the readers.
    first: (Writer, Handles),
    /// It declares its collections in reverse, and is restored again and again.
    second: (Writer, Handles),
    store: &'a Store,
    scratch: Scratch,
    links: Vec<Link<String>>,
    running: Vec<(Tx<'a>, Run)>,
    views: Vec<(View<'a>, Contents)>,
    sent: Vec<Sent>,
    tally: &'a mut Tally,
}

impl<'a> World<'a> {
    fn operation(&mut self) -> Operation {
        use Operation::*;
        let rng = &mut self.rng;
        let (side, index, key, value) = (
            rng.usize(..2),
            rng.usize(..ARRAY_LEN),
            rng.u64(..KEYS),
            rng.i64(..),
        );
        let created = self.links.len() as u64;
        let link = created.saturating_sub(1 + key);
        match rng.u8(..if created == 0 { 20 } else { 24 }) {
            0 | 1 => GetElement(side, index),
            2 | 3 => SetElement(side, index, value),
            4 => GetMany([index, rng.usize(..ARRAY_LEN)]),
            5 | 6 => Get(side, key),
            7..=9 => Insert(side, key, value),
            10 | 11 => Remove(side, key),
            12 => Len(side),
            13 => Iterate(side),
            14 | 15 => Push(value),
            16 | 17 => Pop,
            18 => [Peek(index), QueueLen, QueueItems][rng.usize(..3)],
            19 => Create(created, value),
            20 => Get(HEAP, link),
            21 => Remove(HEAP, link),
            22 => Replace(link, value),
            _ => Len(HEAP),
        }
    }

    fn step(&mut self, scratch: &'a mut Scratch) {
        match self.rng.u8(..40) {
            0..=4 if self.running.len() < 4 => {
                let tx = self.store.begin(scratch, RunId(self.rng.u128(..)));
                self.running.push((tx, self.model.begin()));
            }
            0..=24 if !self.running.is_empty() => self.advance(),
            25..=28 if !self.running.is_empty() => self.send(),
            29..=32 if !self.sent.is_empty() => self.deliver(),
            33 | 34 => self.run_exclusive(),
            35 => self
                .views
                .push((self.store.view(), self.model.contents.clone())),
            36 if !self.views.is_empty() => {
                let (view, contents) = self.views.swap_remove(self.rng.usize(..self.views.len()));
                assert_eq!(self.first.1.contents(&view, &self.links), contents);
            }
            37 => drop((self.first.0.collect(), self.second.0.collect())),
            38 if self.rng.u8(..4) == 0 => {
                let bytes = checkpoint(&self.first.0);
                assert_eq!(bytes, checkpoint(&self.second.0));
                self.second.0.restore(&mut &bytes[..]).unwrap();
            }
            _ => {}
        }
    }

    fn advance(&mut self) {
        let (operation, which) = (self.operation(), self.rng.usize(..self.running.len()));
        let (tx, run) = &mut self.running[which];
        let earlier = std::mem::take(&mut run.read_set);
        let expected = run.perform(operation);
        let read_now: BTreeSet<Object> = run.read_set.clone();
        run.read_set.extend(&earlier);
        match self
            .first
            .1
            .perform(&mut tx.reborrow(), &mut self.links, operation)
        {
            Ok(found) => {
                assert_eq!(found, expected, "{operation:?}");
                // A length need not check again the keys that it has checked before.
                let checked = if let Operation::Len(_) = operation {
                    &read_now - &earlier
                } else {
                    read_now
                };
                assert!(!self.model.is_stale(run.start, &checked), "{operation:?}");
            }
            Err(Conflict) => {
                assert!(self.model.is_stale(run.start, &read_now), "{operation:?}");
                assert!(tx.conflicted() && tx.certify().is_err());
                let mut descriptor = Vec::new();
                tx.encode(&mut descriptor).unwrap();
                assert_eq!(deliver(&mut self.second.0, &descriptor), Err(Conflict));
                self.tally.early_conflicts += 1;
                self.running.swap_remove(which);
            }
        }
    }

    fn send(&mut self) {
        let (mut tx, run) = self
            .running
            .swap_remove(self.rng.usize(..self.running.len()));
        let too_old = run.has_updates() && self.model.has_forgotten(run.start, self.horizon);
        assert_eq!(
            tx.certify().is_err(),
            too_old || self.model.is_stale(run.start, &run.read_set)
        );
        assert_eq!(tx.update_count() > 0, run.has_updates());
        assert_eq!(tx.read_set().len(), run.read_set.len());
        let mut descriptor = Vec::new();
        tx.encode(&mut descriptor).unwrap();
        self.sent.push(Sent {
            run,
            descriptor,
            read_set: tx.read_set().to_vec(),
        });
    }

    fn deliver(&mut self) {
        let Sent {
            run,
            descriptor,
            read_set,
        } = self.sent.swap_remove(self.rng.usize(..self.sent.len()));
        let stale = self.model.is_stale(run.start, &run.read_set);
        let too_old = self.model.has_forgotten(run.start, self.horizon);
        assert_eq!(
            self.store.changed_since(Clock(run.start as u64), &read_set),
            stale || too_old
        );
        let verdicts =
            [&mut self.first.0, &mut self.second.0].map(|w| deliver(w, &descriptor).is_ok());
        assert_eq!(verdicts, [!stale && !too_old; 2]);
        match (stale, too_old) {
            (true, _) => self.tally.late_conflicts += 1,
            (_, true) => self.tally.too_old += 1,
            _ => self.committed(&run),
        }
    }

    fn run_exclusive(&mut self) {
        let (id, mut run) = (RunId(self.rng.u128(..)), self.model.begin());
        let mut operations: Vec<_> = (0..self.rng.usize(..6)).map(|_| self.operation()).collect();
        if self.rng.u8(..8) == 0 {
            // More updates of one collection than are searched without an index.
            operations.splice(
                ..0,
                (0..KEYS).map(|key| Operation::Insert(INTEGERS, key, 7)),
            );
        }
        let mut next_link = self.links.len() as u64..;
        for operation in &mut operations {
            if let Operation::Create(key, _) = operation {
                *key = next_link.next().unwrap();
            }
        }
        let expected: Vec<_> = operations
            .iter()
            .map(|&operation| run.perform(operation))
            .collect();
        for (writer, handles) in [&mut self.first, &mut self.second] {
            let mut exclusive = writer.begin(&mut self.scratch, id);
            for (&operation, expected) in operations.iter().zip(&expected) {
                let found = handles.perform(&mut exclusive.as_tx(), &mut self.links, operation);
                assert_eq!(found.as_ref(), Ok(expected), "{operation:?}");
            }
            exclusive.commit().unwrap();
        }
        self.committed(&run);
    }

    fn committed(&mut self, run: &Run) {
        let updates = self.model.apply(run);
        for (writer, _) in [&self.first, &self.second] {
            assert_eq!(writer.clock(), Clock(self.model.clock() as u64));
            assert_eq!(writer.last_updates().len(), updates);
        }
        assert_eq!(self.first.0.digest(), self.second.0.digest());
        self.tally.commits += 1;
    }
}

fn replay(seed: u64, tally: &mut Tally) {
    let horizon = [1, 6, 30, 1 << 20][seed as usize % 4];
    let (first, second) = (declare(horizon, false), declare(horizon, true));
    let store = first.0.store();
    let mut scratches: Vec<_> = (0..STEPS).map(|_| Scratch::default()).collect();
    let mut world = World {
        rng: Rng::with_seed(seed),
        horizon,
        model: Model::default(),
        first,
        second,
        store: &store,
        scratch: Scratch::default(),
        links: Vec::new(),
        running: Vec::new(),
        views: Vec::new(),
        sent: Vec::new(),
        tally,
    };
    scratches.iter_mut().for_each(|scratch| world.step(scratch));
    for (writer, handles) in [&world.first, &world.second] {
        assert_eq!(
            handles.contents(&writer.store().view(), &world.links),
            world.model.contents
        );
    }
}

#[test]
fn values_and_verdicts_are_the_models_on_every_replica() {
    let mut tally = Tally::default();
    for seed in 0..SEEDS {
        println!("seed {seed}");
        replay(seed, &mut tally);
    }
    let Tally {
        commits,
        early_conflicts,
        late_conflicts,
        too_old,
    } = tally;
    assert!(
        commits
            .min(early_conflicts)
            .min(late_conflicts)
            .min(too_old)
            > 100,
        "{tally:?}"
    );
}
