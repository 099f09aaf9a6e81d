//! Ordered maps: what conflicts, what is refused, what readers see, and what it costs in memory.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use htr_stm_core::{Conflict, OrderedMap, RunId, Schema, Scratch, Tx, Value, Writer};

use crate::allocator::measure;
use crate::support::{checkpoint, collect_all, commit, deliver, describe};

type Orders = OrderedMap<(u8, u32), u32>;

/// Districts 1 to 3, each with the orders 10, 20 and 30.
fn orders() -> (Writer, Orders) {
    let mut schema = Schema::new();
    let entries = || (1..=3).flat_map(|district| [10, 20, 30].map(|n| ((district, n), n)));
    let orders = schema.ordered_map_with("orders", entries);
    (schema.build().unwrap(), orders)
}

/// Whether a run that reads so is aborted by a commit that writes `key`.
fn conflicts(read: impl Fn(Orders, &mut Tx<'_>), key: (u8, u32)) -> bool {
    let (mut writer, orders) = orders();
    let descriptor = describe(&writer, |tx| read(orders, tx));
    commit(&mut writer, |run| orders.insert(run, key, 0));
    deliver(&mut writer, &descriptor) == Err(Conflict)
}

#[test]
fn a_scan_conflicts_up_to_where_it_stopped_and_no_further() {
    let keys = [(1, 99), (2, 0), (2, 10), (2, 11), (2, 30), (2, 31), (3, 0)];
    let verdicts = |read: fn(Orders, &mut Tx<'_>)| keys.map(|key| u8::from(conflicts(read, key)));
    let oldest = verdicts(|map, tx| _ = map.prefix(tx, &2).unwrap().next());
    assert_eq!(oldest, [0, 1, 1, 0, 0, 0, 0]);
    let newest = verdicts(|map, tx| _ = map.prefix(tx, &2).unwrap().next_back());
    assert_eq!(newest, [0, 0, 0, 0, 1, 1, 0]);
    let all = verdicts(|map, tx| _ = map.prefix(tx, &2).unwrap().count());
    assert_eq!(all, [0, 1, 1, 1, 1, 1, 0]);
    let gap = verdicts(|map, tx| _ = map.range(tx, (2, 11)..(2, 20)).unwrap().next());
    assert_eq!(gap, [0, 0, 0, 1, 0, 0, 0]);
    assert_eq!(verdicts(|map, tx| _ = map.iter(tx)), [0; 7]);
    assert_eq!(verdicts(|map, tx| map.insert(tx, (2, 11), 1)), [0; 7]);
}

#[test]
fn the_read_set_of_a_scan_changes_with_a_write_into_it() {
    let (mut writer, orders) = orders();
    let (store, mut scratch) = (writer.store(), Scratch::default());
    let mut tx = store.begin(&mut scratch, RunId(0));
    assert!(orders.prefix(&tx, &9).unwrap().next().is_none());
    let (start, read_set) = (tx.clock(), tx.read_set().to_vec());
    assert!(!store.changed_since(start, &read_set));
    commit(&mut writer, |run| orders.insert(run, (9, 1), 1));
    assert!(store.changed_since(start, &read_set));
    assert!(writer.last_updates().contains(&read_set[0]));
}

fn refusal<K: Value + Ord + Clone>(keys: impl IntoIterator<Item = K>) -> Option<String> {
    let mut schema = Schema::new();
    let map = schema.ordered_map("map");
    let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
    let mut run = writer.begin(&mut scratch, RunId(0));
    for key in keys {
        map.insert(&mut run, key, ());
    }
    run.commit().err().map(|error| error.to_string())
}

#[test]
fn keys_that_cannot_be_sorted_are_refused() {
    assert_eq!(refusal(["k".repeat(1023)]), None);
    let long = refusal(["k".repeat(1024)]).unwrap();
    assert!(long.contains("`map`") && long.contains("more than 1024 bytes"));
    let map = refusal([BTreeMap::from([(1, 1)])]).unwrap();
    assert!(map.contains("a float or a map"));
    let reversed = refusal([(Reverse(1), 0), (Reverse(2), 0)]).unwrap();
    assert!(reversed.contains("`Ord`"));
    let mut schema = Schema::new();
    schema.ordered_map_with("map", || [(Reverse(1), ()), (Reverse(2), ())]);
    assert!(schema.build().unwrap_err().to_string().contains("`Ord`"));
}

#[test]
fn a_bound_past_the_limit_on_keys_still_sorts() {
    let mut schema = Schema::new();
    let keys = || ["a".into(), "k".repeat(1023), "z".into()].map(|key| (key, ()));
    let map = schema.ordered_map_with("map", keys);
    let store = schema.build().unwrap().store();
    let (view, long) = (store.view(), "k".repeat(5000));
    assert!(!map.contains_key(&view, &long));
    assert_eq!(map.prefix(&view, long.as_str()).count(), 0);
    assert_eq!(map.range(&view, ..long).count(), 2);
}

#[test]
fn damaged_descriptors_and_checkpoints_leave_a_store_that_can_be_read() {
    let start = || {
        let mut schema = Schema::new();
        let map = schema.ordered_map::<(String, bool), String>("m");
        (schema.build().unwrap(), map)
    };
    let (mut writer, map) = start();
    let descriptor = describe(&writer, |tx| {
        assert_eq!(map.prefix(tx, "b").unwrap().count(), 0);
        for key in ["a", "b", "c"] {
            map.insert(tx, (key.into(), true), key.into());
        }
    });
    deliver(&mut writer, &descriptor).unwrap();
    let mut refused = 0;
    for (is_descriptor, bytes) in [(true, descriptor), (false, checkpoint(&writer))] {
        for (at, flip) in (0..bytes.len()).flat_map(|at| [1, 3, 0x80].map(|flip| (at, flip))) {
            let ((mut writer, map), mut bytes) = (start(), bytes.clone());
            bytes[at] ^= flip;
            let taken = match is_descriptor {
                true => (writer.certify(&bytes).ok().and_then(Result::ok))
                    .is_some_and(|certified| certified.apply().is_ok()),
                false => writer.restore(&mut &bytes[..]).is_ok(),
            };
            refused += usize::from(!taken);
            let store = writer.store();
            let keys = Vec::from_iter(map.iter(&store.view()).map(|(key, _)| key));
            assert!(keys.is_sorted_by(|a, b| a < b) && (taken || keys.is_empty()));
            assert_eq!(keys.len(), map.len(&store.view()));
            checkpoint(&writer);
        }
    }
    assert!(refused > 100);
}

#[test]
fn readers_see_whole_commits_while_the_tree_changes() {
    const KEYS: u64 = 3000;
    let mut schema = Schema::new();
    let map = schema.ordered_map_with("map", || (0..KEYS).map(|key| (key, key.to_string())));
    schema.horizon(64);
    let mut writer = schema.build().unwrap();
    let (store, done) = (writer.store(), AtomicBool::new(false));
    // Each commit moves three keys from the front to the back.
    let read = || {
        let view = store.view();
        let expected = 3 * view.clock().0..3 * view.clock().0 + KEYS;
        let entries = map
            .iter(&view)
            .map(|(key, text)| (key, text.parse().unwrap()));
        assert!(entries.eq(expected.clone().zip(expected.clone())));
        assert!(map.iter(&view).rev().map(|it| it.0).eq(expected.rev()));
    };
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                read();
                while !done.load(Ordering::Relaxed) {
                    read();
                }
            });
        }
        let commits = std::panic::AssertUnwindSafe(|| {
            for _ in 0..KEYS {
                commit(&mut writer, |run| {
                    for _ in 0..3 {
                        let key = map.pop_first(run).unwrap().0 + KEYS;
                        map.insert(run, key, key.to_string());
                    }
                });
            }
        });
        let committed = std::panic::catch_unwind(commits);
        done.store(true, Ordering::Relaxed);
        committed.unwrap();
    });
    read();
}

#[test]
fn an_entry_takes_at_most_twice_the_memory_of_one_in_std() {
    let entries = || (0..50_000_u64).map(|n| (n.wrapping_mul(0x9e37_79b9_7f4a_7c15), n));
    let (mut plain, mut writer) = (BTreeMap::new(), None);
    // Collecting packs the nodes full, which is the least that std can take.
    let theirs = measure(|| plain = entries().collect()).net_bytes;
    let ours = measure(|| {
        let mut schema = Schema::new();
        schema.ordered_map_with("map", entries);
        writer = schema.build().ok();
    });
    assert!(writer.is_some() && plain.len() == 50_000);
    assert!(ours.net_bytes <= 2 * theirs, "{ours:?} against {theirs}");
}

#[test]
fn old_versions_are_kept_for_a_reader_and_then_freed() {
    let work = || {
        let mut schema = Schema::new();
        let map = schema.ordered_map_with("map", || [(0, "first".to_owned())]);
        schema.horizon(16);
        let mut writer = schema.build().unwrap();
        let store = writer.store();
        let view = store.view();
        // Enough commits that dropping their list by recursion would overflow the stack.
        for n in 0..30_000 {
            commit(&mut writer, |run| map.insert(run, n % 100, n.to_string()));
        }
        assert_eq!(map.last(&view).unwrap().1.as_str(), "first");
        let held = store.stats().held_bytes();
        let checkpoint = writer.checkpoint();
        drop(view);
        collect_all(&mut writer);
        assert_eq!(store.stats().old_value_bytes, 0);
        assert!(store.stats().held_bytes() < held / 100);
        drop(checkpoint);
    };
    // The first run of a thread allocates what lasts as long as the thread.
    _ = orders().0.store().view();
    assert_eq!(measure(work).net_bytes, 0);
}

#[test]
fn a_commit_that_fails_halfway_frees_its_copies_and_leaves_the_tree_whole() {
    let mut schema = Schema::new();
    let map = schema.ordered_map_with("map", || (0..5000_u32).map(|key| (2 * key, key)));
    let mut writer = schema.build().unwrap();
    // It splits some leaves and merges others, and its last value is cut short.
    let mut descriptor = describe(&writer, |tx| {
        (0..300).for_each(|key| _ = map.remove(tx, &(2 * key)));
        (4000..4300).for_each(|key| map.insert(tx, 2 * key + 1, 0));
    });
    *descriptor.last_mut().unwrap() = 0x80;
    let before = checkpoint(&writer);
    let mut fail = || {
        assert!(
            writer
                .certify(&descriptor)
                .unwrap()
                .unwrap()
                .apply()
                .is_err()
        )
    };
    fail();
    assert_eq!(measure(fail).net_bytes, 0);
    assert_eq!(checkpoint(&writer), before);
}

#[test]
fn a_view_allocates_nothing_for_short_keys() {
    let (writer, orders) = orders();
    let store = writer.store();
    let view = store.view();
    let usage = measure(|| {
        assert_eq!(orders.get(&view, &(2, 20)), Some(20));
        assert_eq!(orders.prefix(&view, &2).rev().count(), 3);
    });
    assert_eq!(usage.allocations, 0);
}
