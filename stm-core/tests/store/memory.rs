//! What is allocated, what is held, and how it comes back.

use std::sync::atomic::{AtomicUsize, Ordering};

use htr_stm_core::{Clock, Conflict, RunId, Schema, Scratch};
use serde::{Deserialize, Serialize};

use crate::allocator::measure;
use crate::support::{collect_all, commit, deliver, describe};

#[test]
fn a_read_only_run_allocates_nothing() {
    let mut schema = Schema::new();
    let (array, text) = (
        schema.array("array", 100, |n| n),
        schema.var("text", String::from("a")),
    );
    let (map, queue) = (schema.map::<String, u8>("map"), schema.queue::<u8>("queue"));
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    let behind = store.view();
    commit(&mut writer, |run| {
        array.set(run, 3, 4);
        text.set(run, "ab".into());
        map.insert(run, "key".into(), 1);
        queue.push(run, 1);
    });
    let usage = measure(|| {
        for (view, commits) in [(&behind, 0), (&store.view(), 1)] {
            assert_eq!(array.iter(view).sum::<usize>(), 4950 + commits);
            assert_eq!(
                array.get_many(view, [3, 3]).sum::<usize>(),
                2 * (3 + commits)
            );
            assert_eq!(text.get_ref(view).len(), 1 + commits);
            assert_eq!(map.get(view, "key").iter().count(), commits);
            assert_eq!(
                (map.len(view), queue.iter(view).count()),
                (commits, commits)
            );
        }
    });
    assert_eq!(usage.allocations, 0);
}

#[test]
fn an_update_of_words_allocates_nothing_once_its_buffers_are_warm() {
    let mut schema = Schema::new();
    let array = schema.array("array", 100, |_| 0);
    let store = schema.build().unwrap().store();
    let (mut scratch, mut descriptor) = (Scratch::default(), Vec::new());
    let mut run = || {
        let mut tx = store.begin(&mut scratch, RunId(0));
        (0..50).for_each(|index| array.update(&mut tx, index, |n| n + 1).unwrap());
        descriptor.clear();
        tx.certify().unwrap();
        tx.encode(&mut descriptor).unwrap();
    };
    run();
    assert_eq!(measure(run).allocations, 0);
}

#[test]
fn a_reader_open_across_a_million_commits_shows_and_its_memory_returns_in_steps() {
    const COMMITS: u64 = 1_000_000;
    let mut schema = Schema::new();
    schema.horizon(1000);
    let text = schema.var("text", String::from("first"));
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    let view = store.view();
    let mut blind = describe(&writer, |tx| text.set(tx, "later".into()));
    for commit in 0..COMMITS {
        // Describing a run costs more than delivering it, so reuse one while it is young enough.
        if commit % 500 == 0 {
            blind = describe(&writer, |tx| text.set(tx, "later".into()));
        }
        deliver(&mut writer, &blind).unwrap();
    }
    assert!(!writer.collect());
    let held = store.stats();
    assert_eq!(
        (held.readers, held.oldest_reader, held.clock),
        (1, Some(Clock(0)), Clock(COMMITS))
    );
    assert!(
        held.log_bytes > 40 * COMMITS && held.old_value_bytes > 30 * COMMITS,
        "{held:?}"
    );
    assert_eq!(text.get(&view), "first");

    drop(view);
    let mut more = true;
    while more {
        let by_commit = measure(|| _ = deliver(&mut writer, &blind));
        let by_step = measure(|| more = writer.collect());
        assert!(
            by_commit.frees < 100 && by_step.frees < 2500,
            "{by_commit:?} {by_step:?}"
        );
    }
    let left = store.stats();
    assert!(
        left.oldest_reader.is_none() && left.held_bytes() < 100_000,
        "{left:?}"
    );
}

#[test]
fn commits_alone_keep_memory_flat() {
    let mut schema = Schema::new();
    schema.horizon(500);
    let (text, queue) = (
        schema.var("text", String::new()),
        schema.queue::<String>("queue"),
    );
    let mut writer = schema.build().unwrap();
    let mut churn = || {
        for _ in 0..10_000 {
            commit(&mut writer, |run| {
                text.set(run, "x".repeat(100));
                queue.pop(run);
                queue.push(run, "y".repeat(100));
            });
        }
    };
    churn();
    let usage = measure(churn);
    assert!(usage.net_bytes < 50_000, "{usage:?}");
}

#[test]
fn old_values_go_before_their_records() {
    let mut schema = Schema::new();
    let blob = schema.var("blob", vec![0_u8; 1 << 20]);
    let mut writer = schema.build().unwrap();
    let reader = describe(&writer, |tx| _ = blob.get_ref(tx));
    commit(&mut writer, |run| blob.set(run, vec![]));
    let freed = measure(|| collect_all(&mut writer));
    assert!(freed.net_bytes < -(1 << 20), "{freed:?}");
    assert_eq!(deliver(&mut writer, &reader), Err(Conflict));
}

#[test]
fn a_replaced_shard_is_held_until_its_readers_have_gone() {
    let mut schema = Schema::new();
    // Its values fit their words, so only shards count as old values.
    let map = schema.map_with("map", || (0..100_u32).map(|key| (key, key)));
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    let view = store.view();
    commit(&mut writer, |run| {
        (100..20_000).for_each(|key| map.insert(run, key, key))
    });
    collect_all(&mut writer);
    assert!(store.stats().old_value_bytes > 0);
    assert_eq!(map.iter(&view).count(), 100);
    drop(view);
    collect_all(&mut writer);
    assert_eq!(store.stats().old_value_bytes, 0);
}

#[test]
fn memory_returns_when_keys_are_removed() {
    let mut schema = Schema::new();
    schema.horizon(100);
    let map = schema.map::<u32, String>("map");
    let mut writer = schema.build().unwrap();
    let batches = || (0..100).map(|batch| batch * 500..(batch + 1) * 500);
    let usage = measure(|| {
        for keys in batches() {
            commit(&mut writer, |run| {
                keys.for_each(|key| map.insert(run, key, "value".into()))
            });
        }
        for keys in batches() {
            commit(&mut writer, |run| {
                keys.for_each(|key| assert!(map.remove(run, &key)))
            });
        }
        collect_all(&mut writer);
    });
    assert!(
        usage.peak_bytes > 3_000_000 && usage.net_bytes < 300_000,
        "{usage:?}"
    );
}

#[test]
fn a_reader_far_behind_sees_its_snapshot_while_it_falls_further() {
    const LEN: usize = 4;
    let mut schema = Schema::new();
    let array = schema.array("array", LEN, |index| index);
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    let view = store.view();
    let mut indexed = false;
    for round in 0..1000 {
        // The last element changes only once the index is in use.
        let written = if indexed { LEN } else { LEN - 1 };
        commit(&mut writer, |run| {
            (0..written).for_each(|index| array.set(run, index, round + LEN))
        });
        indexed |= measure(|| assert!((0..LEN).all(|i| array.get(&view, i) == i))).allocations > 0;
    }
    assert!(indexed, "long walks give way to an index");
}

#[test]
fn an_iteration_that_falls_far_behind_sees_its_snapshot() {
    const LEN: usize = 50_000;
    let mut schema = Schema::new();
    let array = schema.array("array", LEN, |index| index);
    let mut writer = schema.build().unwrap();
    let (store, mut rng) = (writer.store(), fastrand::Rng::with_seed(1));
    let view = store.view();
    let mut allocations = 0;
    let mut elements = array.iter(&view);
    for index in 0..LEN {
        if index < 1000 || index % 10 == 0 {
            // Some elements get long lists, and the others a record or two at any time.
            let written = (1000..1100)
                .filter(|_| index < 1000)
                .chain([rng.usize(..LEN), LEN - 1]);
            commit(&mut writer, |run| {
                written.for_each(|index| array.set(run, index, 0))
            });
        }
        allocations += measure(|| assert_eq!(elements.next(), Some(index))).allocations;
    }
    assert!(allocations > 0, "long walks give way to a sweep");
}

static BRITTLE_DROPS: AtomicUsize = AtomicUsize::new(0);

#[derive(Serialize, Deserialize)]
struct Brittle(u8);

impl Drop for Brittle {
    fn drop(&mut self) {
        // The test arms it by setting the count to zero.
        assert_ne!(BRITTLE_DROPS.fetch_add(1, Ordering::Relaxed), 0, "brittle");
    }
}

#[test]
fn a_destructor_that_panics_runs_once_and_unwinds_no_caller() {
    BRITTLE_DROPS.store(1, Ordering::Relaxed);
    let mut schema = Schema::new();
    let brittle = schema.var("brittle", Brittle(0));
    let mut writer = schema.build().unwrap();
    commit(&mut writer, |run| brittle.set(run, Brittle(1)));
    BRITTLE_DROPS.store(0, Ordering::Relaxed);
    collect_all(&mut writer);
    assert_eq!(BRITTLE_DROPS.load(Ordering::Relaxed), 1);
    assert_eq!(brittle.get_ref(&writer.store().view()).0, 1);
}

#[test]
fn dropping_a_store_frees_everything() {
    let life = || {
        let mut schema = Schema::new();
        let text = schema.var("text", String::from("a"));
        let map = schema.map::<String, String>("map");
        let mut writer = schema.build().unwrap();
        let store = writer.store();
        let views: Vec<_> = (0..100).map(|_| store.view()).collect();
        for n in 0..3000 {
            commit(&mut writer, |run| {
                text.set(run, n.to_string());
                map.insert(run, n.to_string(), "value".into());
                map.remove(run, &(n / 2).to_string());
            });
        }
        drop(writer);
        assert_eq!(store.stats().readers, 100);
        assert!(
            views
                .iter()
                .all(|view| text.get(view) == "a" && map.is_empty(view))
        );
    };
    assert_eq!(measure(life).net_bytes, 0);
}
