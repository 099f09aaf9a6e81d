//! Hash tables through growth and churn, pooled values, batched reads, and long lists of records.

use std::collections::BTreeMap;

use fastrand::Rng;
use htr_stm_core::{Clock, Conflict, Map, RunId, Schema, Scratch, View, Write};
use serde::{Deserialize, Serialize};

use crate::allocator::measure;
use crate::support::{checkpoint, collect_all, commit, deliver, describe};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Pair(u64, u64);

/// Keys that all fall into the first shard, so that a few thousand make it a large one.
fn crowded(number: u64) -> u64 {
    /// Undoes the multiplication by which keys are sharded.
    const INVERSE: u64 = 0xf1de_83e1_9937_733d;
    number.wrapping_mul(INVERSE)
}

fn assert_holds(map: Map<u64, Pair>, view: &View<'_>, model: &BTreeMap<u64, Pair>, keys: u64) {
    let entries: Vec<_> = map.iter(view).map(|(key, value)| (*key, *value)).collect();
    assert_eq!((entries.len(), map.len(view)), (model.len(), model.len()));
    assert_eq!(&entries.into_iter().collect::<BTreeMap<_, _>>(), model);
    let keys = || (0..keys).map(crowded);
    let expected = || keys().map(|key| model.get(&key).copied());
    assert!(keys().map(|key| map.get(view, &key)).eq(expected()));
    assert!(map.get_many(view, keys()).eq(expected()));
}

#[test]
fn a_shard_grows_churns_and_shrinks_under_open_views() {
    const KEYS: u64 = 3000;
    let mut schema = Schema::new();
    let map = schema.map::<u64, Pair>("map");
    let mut writer = schema.build().unwrap();
    let (store, mut rng, mut model) = (writer.store(), Rng::with_seed(1), BTreeMap::new());
    let mut behind = (store.view(), model.clone());
    for percent_full in [2, 90, 50, 50, 50, 1, 0] {
        for _ in 0..100 {
            commit(&mut writer, |run| {
                for _ in 0..100 {
                    let (key, value) = (crowded(rng.u64(..KEYS)), Pair(rng.u64(..), rng.u64(..)));
                    if rng.u32(..100) < percent_full {
                        map.insert(run, key, value);
                        model.insert(key, value);
                    } else {
                        assert_eq!(map.remove(run, &key), model.remove(&key).is_some());
                    }
                }
            });
        }
        assert_holds(map, &behind.0, &behind.1, KEYS);
        behind = (store.view(), model.clone());
        collect_all(&mut writer);
        assert_holds(map, &behind.0, &model, KEYS);
        assert_eq!(store.stats().old_value_bytes, 0);
    }
}

#[test]
fn readers_see_their_snapshots_while_slots_and_cells_are_reused() {
    const KEYS: u64 = 300;
    let mut schema = Schema::new();
    let entry = |number| (crowded(number), Pair(number, !number));
    let map = schema.map_with("map", move || (0..KEYS).map(entry));
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            for oldest in 0..10_000 {
                commit(&mut writer, |run| {
                    let (key, value) = entry(oldest + KEYS);
                    map.remove(run, &crowded(oldest));
                    map.insert(run, key, value);
                });
                writer.collect();
            }
        });
        while !writing.is_finished() {
            let view = store.view();
            let present = view.clock().0..view.clock().0 + KEYS;
            let numbers = present.start.saturating_sub(20)..present.end + 20;
            let expected = (numbers.clone()).map(|n| present.contains(&n).then(|| entry(n).1));
            assert!(map.get_many(&view, numbers.map(crowded)).eq(expected));
            assert_eq!(map.iter(&view).count() as u64, KEYS);
        }
    });
}

#[test]
fn batched_reads_see_a_runs_writes_and_read_only_what_they_yield() {
    let mut schema = Schema::new();
    let numbers = schema.map_with("numbers", || (0..100_u64).map(|n| (2 * n, n)));
    let names = schema.map_with("names", || (0..100).map(|n| (n.to_string(), Pair(n, n))));
    let mut writer = schema.build().unwrap();
    let (store, mut scratch) = (writer.store(), Scratch::default());
    for len in [0, 1, 63, 64, 65, 128, 200] {
        let mut tx = store.begin(&mut scratch, RunId(0));
        numbers.insert(&mut tx, 1, 7);
        names.remove(&mut tx, "0").unwrap();
        let singly = (0..len).map(|key| numbers.get(&tx, &key));
        let batched = numbers.get_many(&tx, 0..len);
        assert_eq!(batched.size_hint(), singly.size_hint());
        let expected: Vec<_> = singly.collect();
        assert!(batched.eq(expected.iter().copied()));
        // `for_each` takes another path than `next`, and may begin inside a batch.
        let mut batched = numbers.get_many(&tx, 0..len);
        let mut found = Vec::from_iter(batched.next());
        batched.for_each(|value| found.push(value));
        assert_eq!(found, expected);
        let keys: Vec<_> = (0..len).map(|key| key.to_string()).collect();
        let singly = keys.iter().map(|key| names.get(&tx, key));
        assert!(names.get_many(&tx, &keys).eq(singly));
    }

    let tx = store.begin(&mut scratch, RunId(0));
    let mut values = numbers.get_many(&tx, 0..100);
    assert_eq!(values.next(), Some(Ok(Some(0))));
    commit(&mut writer, |run| numbers.insert(run, 3, 3));
    assert_eq!((tx.read_count(), tx.certify()), (1, Ok(())));
    let next: Vec<_> = values.take(3).collect();
    assert_eq!(next, [Ok(None), Ok(Some(1)), Err(Conflict)]);
}

/// A new entry, an overwritten one and a removed one, under keys of both kinds.
fn churn(maps: (Map<u64, Pair>, Map<u128, Pair>), run: &mut impl Write, n: u64) {
    for key in [n, n / 2] {
        maps.0.insert(run, key, Pair(n, key));
        maps.1.insert(run, key.into(), Pair(key, n));
    }
    maps.0.remove(run, &(n / 3));
    maps.1.remove(run, &u128::from(n / 3));
}

#[test]
fn both_modes_store_the_same_structs() {
    let build = || {
        let mut schema = Schema::new();
        let maps = (schema.map("direct"), schema.map("hashed"));
        (schema.build().unwrap(), maps)
    };
    let ((mut exclusive, own), (mut deferred, sent)) = (build(), build());
    for n in 0..500 {
        commit(&mut exclusive, |run| churn(own, run, n));
        let descriptor = describe(&deferred, |tx| churn(sent, tx, n));
        deliver(&mut deferred, &descriptor).unwrap();
    }
    assert_eq!(checkpoint(&exclusive), checkpoint(&deferred));
}

#[test]
fn applying_a_struct_allocates_nothing_once_its_pool_is_warm() {
    let mut schema = Schema::new();
    let map = schema.map_with("map", || (0..100_u64).map(|key| (key, Pair(0, 0))));
    let mut writer = schema.build().unwrap();
    let descriptor = describe(&writer, |tx| map.insert(tx, 1, Pair(1, 1)));
    let mut apply = || (0..1000).for_each(|_| _ = deliver(&mut writer, &descriptor).unwrap());
    apply();
    let usage = measure(apply);
    assert!(usage.allocations < 20, "only the log grows: {usage:?}");
}

#[test]
fn verdicts_are_exact_when_many_reads_meet_long_lists() {
    const LEN: usize = 1000;
    let mut schema = Schema::new();
    schema.array_stripes_max(2);
    let array = schema.array("array", LEN, |_| 0);
    let mut writer = schema.build().unwrap();
    let (store, mut scratch) = (writer.store(), Scratch::default());
    let reading = |last| {
        describe(&writer, |tx| {
            (3..LEN).chain([last]).for_each(|i| _ = array.get(tx, i))
        })
    };
    let [clean, stale] = [3, 2].map(reading);
    let mut tx = store.begin(&mut scratch, RunId(0));
    commit(&mut writer, |run| array.set(run, 2, 1));
    for n in 0..1000 {
        commit(&mut writer, |run| array.set(run, n % 2, n));
    }
    assert!(deliver(&mut writer, &clean).is_ok());
    assert_eq!(deliver(&mut writer, &stale), Err(Conflict));

    assert!((3..LEN).all(|index| array.get(&tx, index) == Ok(0)));
    assert_eq!(tx.certify(), Ok(()));
    assert!(!store.changed_since(Clock(0), tx.read_set()));
    assert_eq!(array.get(&tx, 2), Err(Conflict));
    assert!(store.changed_since(Clock(0), tx.read_set()));
}

#[test]
fn thousands_of_views_on_one_thread_are_all_seen() {
    const VIEWS: u64 = 4000;
    let mut schema = Schema::new();
    let array = schema.array("array", VIEWS as usize, |_| Pair(0, 0));
    let mut writer = schema.build().unwrap();
    let (store, mut views) = (writer.store(), Vec::new());
    for n in 0..VIEWS {
        views.push(store.view());
        commit(&mut writer, |run| array.set(run, n as usize, Pair(1, n)));
    }
    assert_eq!(store.stats().readers as u64, VIEWS);
    for (n, view) in (0..).zip(views) {
        if n % 500 == 0 {
            collect_all(&mut writer);
            assert_eq!(store.stats().oldest_reader, Some(Clock(n)));
        }
        assert_eq!(array.get(&view, n as usize), Pair(0, 0));
    }
    assert_eq!(store.stats().readers, 0);
}
