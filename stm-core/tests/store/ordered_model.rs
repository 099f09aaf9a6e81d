//! Ordered maps against `BTreeMap`: the results of overlapping runs, and their exact verdicts on a
//! replica that has run all along, one that keeps being restored, and one with no program.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use htr_stm_core::{OrderedMap, RunId, Schema, Scratch, Value, Write, Writer};
use proptest::prelude::*;

use crate::support::{checkpoint, commit, deliver};

/// The model has numbers as keys, and `key` gives the map's own in the same order.
#[derive(Clone)]
struct World<K> {
    map: OrderedMap<K, String>,
    key: fn(u32) -> K,
    keys: u32,
}

#[derive(Default)]
struct Run {
    contents: BTreeMap<u32, String>,
    reads: Vec<(Bound<u32>, Bound<u32>)>,
    reads_len: bool,
    writes: BTreeMap<u32, Option<String>>,
}

impl Run {
    fn read(&mut self, key: u32) {
        self.reads
            .push((Bound::Included(key), Bound::Included(key)));
    }

    fn write(&mut self, key: u32, value: Option<String>) {
        set(&mut self.contents, key, value.clone());
        self.writes.insert(key, value);
    }

    fn is_aborted_by(&self, (keys, changed_len): &(BTreeSet<u32>, bool)) -> bool {
        let was_read = |key| self.reads.iter().any(|range| range.contains(key));
        keys.iter().any(was_read) || (self.reads_len && *changed_len)
    }
}

fn set(contents: &mut BTreeMap<u32, String>, key: u32, value: Option<String>) {
    match value {
        Some(value) => contents.insert(key, value),
        None => contents.remove(&key),
    };
}

impl<K: Value + Ord + Clone + Debug> World<K> {
    fn run(&self, rng: &mut Rng, tx: &mut impl Write, contents: &BTreeMap<u32, String>) -> Run {
        let mut run = Run {
            contents: contents.clone(),
            ..Run::default()
        };
        for _ in 0..rng.usize(1..5) {
            self.step(rng, tx, &mut run);
        }
        run
    }

    fn step(&self, rng: &mut Rng, tx: &mut impl Write, run: &mut Run) {
        let (Self { map, key, keys }, at) = (self, rng.u32(..self.keys));
        let stretch = at..(*keys).min(at + if rng.u8(..4) == 0 { keys / 2 } else { 2 });
        match rng.u8(..12) {
            0..3 => {
                for at in stretch.step_by(rng.usize(1..4)) {
                    let value = rng.u16(..).to_string();
                    map.insert(tx, key(at), value.clone());
                    run.write(at, Some(value));
                }
            }
            3..5 => {
                for at in stretch {
                    let removed = map.remove(tx, &key(at));
                    assert_eq!(tx.check(removed), Ok(run.contents.contains_key(&at)));
                    run.read(at);
                    if run.contents.contains_key(&at) {
                        run.write(at, None);
                    }
                }
            }
            5 => {
                let value = tx.check(map.get(tx, &key(at))).unwrap();
                assert_eq!(value.as_ref(), run.contents.get(&at));
                run.read(at);
            }
            6 => {
                assert_eq!(tx.check(map.len(tx)), Ok(run.contents.len()));
                run.reads_len = true;
                (run.writes.clone().into_keys()).for_each(|key| run.read(key));
            }
            7 => (0..rng.u8(1..4)).for_each(|_| self.pop(rng.bool(), tx, run)),
            _ => self.scan(rng, tx, run),
        }
    }

    fn pop(&self, last: bool, tx: &mut impl Write, run: &mut Run) {
        let (popped, expected) = match last {
            false => (self.map.pop_first(tx), run.contents.pop_first()),
            true => (self.map.pop_last(tx), run.contents.pop_last()),
        };
        let at = expected.as_ref().map(|entry| entry.0);
        let expected = expected.map(|(at, value)| ((self.key)(at), value));
        assert_eq!(tx.check(popped), Ok(expected));
        let bound = at.map_or(Bound::Unbounded, Bound::Included);
        run.reads.push(match last {
            false => (Bound::Unbounded, bound),
            true => (bound, Bound::Unbounded),
        });
        at.inspect(|&at| run.write(at, None));
    }

    fn scan(&self, rng: &mut Rng, tx: &impl Write, run: &mut Run) {
        let [start, end] = [(); 2].map(|()| match (rng.u8(..5), rng.u32(..self.keys)) {
            (0, _) => Bound::Unbounded,
            (1 | 2, at) => Bound::Included(at),
            (_, at) => Bound::Excluded(at),
        });
        let range = (self.map).range::<_, K>(tx, (start.map(self.key), end.map(self.key)));
        let mut range = tx.check(range).unwrap();
        let mut expected = (run.contents.iter()).filter(|entry| (start, end).contains(entry.0));
        let backwards_in_4 = rng.u8(..5);
        for _ in 0..[0, 1, 3, self.keys + 1][rng.usize(..4)] {
            let backwards = rng.u8(..4) < backwards_in_4;
            let (found, expected) = match backwards {
                false => (range.next(), expected.next()),
                true => (range.next_back(), expected.next_back()),
            };
            assert_eq!(
                found.map(|(key, value)| (key, value.clone())),
                expected.map(|(&at, value)| ((self.key)(at), value.clone()))
            );
            run.reads.push(match expected {
                None => (start, end),
                Some((&at, _)) if backwards => (Bound::Included(at), end),
                Some((&at, _)) => (start, Bound::Included(at)),
            });
        }
    }
}

fn check<K: Value + Ord + Clone + Debug>(seed: u64, keys: u32, key: fn(u32) -> K) {
    let start = || {
        let mut schema = Schema::new();
        let map = schema.ordered_map("map");
        (schema.build().unwrap(), map)
    };
    let ((mut writer, map), (mut restored, _)) = (start(), start());
    let mut untyped = Writer::untyped(writer.layout());
    untyped.restore(&mut &checkpoint(&writer)[..]).unwrap();
    let (world, rng, store) = (
        World { map, key, keys },
        &mut Rng::with_seed(seed),
        writer.store(),
    );
    let (mut contents, mut views) = (BTreeMap::new(), Vec::new());
    for _ in 0..12 {
        // Optimistic runs begin together, and commit one after another.
        let mut scratches: [Scratch; 4] = Default::default();
        let begin = |scratch| {
            let mut tx = store.begin(scratch, RunId(0));
            (world.run(rng, &mut tx, &contents), tx)
        };
        let mut commits = Vec::new();
        for (run, mut tx) in scratches.each_mut().map(begin) {
            let aborts = commits.iter().any(|commit| run.is_aborted_by(commit));
            assert_eq!(tx.certify().is_err(), aborts);
            let mut descriptor = Vec::new();
            tx.encode(&mut descriptor).unwrap();
            if rng.u8(..6) == 0 {
                restored.restore(&mut &checkpoint(&untyped)[..]).unwrap();
            }
            for replica in [&mut writer, &mut restored, &mut untyped] {
                assert_eq!(deliver(replica, &descriptor).is_err(), aborts);
            }
            if !aborts {
                let (len, written) = (contents.len(), run.writes.keys().copied().collect());
                (run.writes.into_iter()).for_each(|(at, value)| set(&mut contents, at, value));
                commits.push((written, contents.len() != len));
            }
        }
        views.push((store.view(), contents.clone()));
    }
    for replica in [&restored, &untyped] {
        assert_eq!(replica.digest(), writer.digest());
        assert!(checkpoint(replica) == checkpoint(&writer));
    }
    for _ in 0..6 {
        contents = commit(&mut writer, |run| world.run(rng, run, &contents)).contents;
        views.push((store.view(), contents.clone()));
    }
    for (view, contents) in views {
        let found = map.iter(&view).map(|(key, value)| (key, value.clone()));
        assert_eq!(map.len(&view), contents.len());
        assert!(found.eq(contents.into_iter().map(|(at, value)| (key(at), value))));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn few_keys(seed: u64) {
        check(seed, 24, |at| at);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(6))]

    #[test]
    fn many_keys_of_two_limbs(seed: u64) {
        check(seed, 1000, |at| (u64::from(at / 7), at % 7));
    }

    /// Wide keys make small leaves, and so a tree of three levels.
    #[test]
    fn keys_of_mixed_widths(seed: u64) {
        check(seed, 800, |at| (at, "wide".repeat([0, 1, 30][at as usize % 3])));
    }
}
