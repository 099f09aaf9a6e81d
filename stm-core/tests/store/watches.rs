//! Which waiting runs a commit wakes, against a model.

use std::ops::{Bound, RangeBounds};

use htr_stm_core::{
    OrderedMap, ReadSet, RunId, Schema, Scratch, Value, View, Watches, WriteSet, Writer,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::allocator::measure;
use crate::support::{checkpoint, collect_all, commit};

type Bounds<K> = (Bound<K>, Bound<K>);

fn empty_map<K: Value + Ord + Clone>() -> (Writer, OrderedMap<K, u8>) {
    let mut schema = Schema::new();
    let map = schema.horizon(16).ordered_map("map");
    (schema.build().unwrap(), map)
}

fn touched(watches: &mut Watches<usize>, writer: &Writer) -> Vec<usize> {
    let mut writes = WriteSet::default();
    writes.add_last_commit(writer);
    watches.take_touched(&writes)
}

fn check<K: Value + Ord + Clone>(ranges: &[Bounds<K>], keys: &[K]) {
    for key in keys {
        let ((mut writer, map), mut watches) = (empty_map::<K>(), Watches::default());
        let (store, mut scratch) = (writer.store(), Scratch::default());
        let read = |(id, range): (usize, &Bounds<K>)| match id % 2 {
            0 => {
                store
                    .view()
                    .record(1, |view| map.range::<_, K>(view, range.clone()).count())
                    .1
            }
            _ => {
                let mut tx = store.begin(&mut scratch, RunId(0));
                assert_eq!(map.range::<_, K>(&tx, range.clone()).unwrap().count(), 0);
                tx.watch_set()
            }
        };
        let read_sets: Vec<ReadSet> = ranges.iter().enumerate().map(read).collect();
        (0..)
            .zip(&read_sets)
            .for_each(|(id, it)| watches.insert(id, it));
        commit(&mut writer, |run| map.insert(run, key.clone(), 0));

        let ids = || 0..ranges.len();
        let expected = Vec::from_iter(ids().filter(|&id| ranges[id].contains(key)));
        assert_eq!(touched(&mut watches, &writer), expected);
        assert_eq!(touched(&mut watches, &writer), []);
        assert!(
            ids()
                .filter(|&id| read_sets[id].has_changed(&store))
                .eq(expected)
        );
        (0..)
            .zip(&read_sets)
            .for_each(|(id, it)| watches.remove(id, it));
        assert!(watches.is_empty());
    }
}

fn ranges<S: Strategy<Value: Clone>>(
    key: fn() -> S,
) -> impl Strategy<Value = Vec<Bounds<S::Value>>> {
    let bound = || {
        prop_oneof![
            3 => key().prop_map(Bound::Included),
            3 => key().prop_map(Bound::Excluded),
            1 => any::<()>().prop_map(|()| Bound::Unbounded),
        ]
    };
    vec((bound(), bound()), 60)
}

/// Many lie next to each other, and next to where a bit or a word carries.
fn number() -> impl Strategy<Value = u64> {
    (select(&[0, 8, 1 << 32, 1 << 63][..]), -3..4_i64)
        .prop_map(|(base, step)| u64::wrapping_add_signed(base, step))
}

fn pair() -> impl Strategy<Value = (u64, u64)> {
    (select(&[0, 1, 2, u64::MAX][..]), number())
}

fn text() -> impl Strategy<Value = String> {
    vec(select(&["\0", "a", "b", "aaaaaaa", "\u{10ffff}"][..]), 0..4).prop_map(|it| it.concat())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(12))]

    #[test]
    fn a_number_wakes_just_the_ranges_that_hold_it(ranges in ranges(number), keys in vec(number(), 8)) {
        check(&ranges, &keys);
    }

    #[test]
    fn a_pair_wakes_just_the_ranges_that_hold_it(ranges in ranges(pair), keys in vec(pair(), 8)) {
        check(&ranges, &keys);
    }

    #[test]
    fn a_text_wakes_just_the_ranges_that_hold_it(ranges in ranges(text), keys in vec(text(), 8)) {
        check(&ranges, &keys);
    }
}

#[test]
fn a_view_with_too_many_scans_is_woken_by_any_commit() {
    let ((mut writer, map), mut watches) = (empty_map::<u8>(), Watches::default());
    let store = writer.store();
    for scans in [2, 3] {
        let scan =
            |view: &mut View<'_>| (0..scans).for_each(|it| _ = map.range(view, it..=it).count());
        watches.insert(scans.into(), &store.view().record(2, scan).1);
    }
    commit(&mut writer, |run| map.insert(run, 9, 0));
    assert_eq!(touched(&mut watches, &writer), [3]);
}

#[test]
fn a_read_set_has_changed_on_another_store_at_the_same_clock() {
    let (mut writer, map) = empty_map::<u8>();
    let (_, read_set) = writer.store().view().record(1, |view| map.get(view, &1));
    assert!(!read_set.has_changed(&writer.store()));
    writer.restore(&mut &checkpoint(&writer)[..]).unwrap();
    assert!(read_set.has_changed(&writer.store()));
}

#[test]
fn a_read_set_keeps_no_later_commit_alive() {
    let (mut writer, map) = empty_map::<u8>();
    let (_, read_set) = writer
        .store()
        .view()
        .record(1, |view| map.range(view, ..5).count());
    let mut write = || {
        (0..2000).for_each(|_| commit(&mut writer, |run| map.insert(run, 9, 0)));
        collect_all(&mut writer);
    };
    write();
    let usage = measure(write);
    assert!(
        usage.net_bytes < 50_000,
        "{} bytes are kept",
        usage.net_bytes
    );
    assert!(read_set.has_changed(&writer.store()));
}
