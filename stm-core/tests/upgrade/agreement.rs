//! Rare types and runs, on which old, following and untyped stores must still agree.

use std::collections::{BinaryHeap, HashSet};

use htr_stm_core::{Fit, Value, Writer};
use serde::{Deserialize, Serialize};

use crate::support::{checkpoint, commit, deliver};
use crate::tracing::Sku;
use crate::{build, types};

fn queue_of<T: Value>() -> Writer {
    build(|schema| schema.queue::<T>("q")).0
}

/// Pushes `value` as the old program, and checks that `New` follows it and can migrate it.
pub fn assert_is_carried_over<Old: Value, New: Value>(value: Old) {
    let (mut old, queue) = build(|schema| schema.queue::<Old>("q"));
    let (mut new, mut untyped) = (queue_of::<New>(), Writer::untyped(old.layout()));
    new.follow(old.layout()).unwrap();
    untyped.restore(&mut &checkpoint(&old)[..]).unwrap();
    // A descriptor by hand, since the release had no limit on what it wrote.
    let mut descriptor = b"\x01\0\x01\x01q\x03\0\0".to_vec();
    let update = postcard::to_stdvec(&(3_u8, value)).unwrap();
    descriptor.extend((update.len() as u32).to_le_bytes());
    descriptor.extend(update);
    for writer in [&mut old, &mut new, &mut untyped] {
        deliver(writer, &descriptor).unwrap();
    }
    assert_eq!(queue.len(&old.store().view()), 1);
    let bytes = checkpoint(&old);
    assert!(checkpoint(&new) == bytes && checkpoint(&untyped) == bytes);
    new.migrated(old.layout(), &mut &bytes[..]).unwrap();
}

#[test]
fn links_in_a_new_heap_leave_those_in_an_old_one_alone() {
    let (mut old, old_orders) = build(|schema| schema.heap("orders"));
    let (mut new, (audit, orders)) = build(|schema| (schema.heap("audit"), schema.heap("orders")));
    new.follow(old.layout()).unwrap();
    for _ in 0..2 {
        let expected = commit(&mut old, |run| old_orders.create(run, 1_u8));
        let (entry, order) = commit(&mut new, |run| {
            (audit.create(run, 0_u8), orders.create(run, 1_u8))
        });
        assert_eq!((order, new.digest()), (expected, old.digest()));
        assert_ne!(entry, order);
        new.restore(&mut &checkpoint(&old)[..]).unwrap();
    }
    // After the switch it draws as a replica does that has never followed.
    new.switch(&new.layout().clone()).unwrap();
    let (mut late, heaps) = build(|schema| [schema.heap("audit"), schema.heap("orders")]);
    late.restore(&mut &checkpoint(&new)[..]).unwrap();
    assert_eq!(
        commit(&mut new, |run| [audit, orders].map(|it| it.create(run, 2))),
        commit(&mut late, |run| heaps.map(|it| it.create(run, 2)))
    );
}

#[test]
fn many_items_of_no_size_are_carried_over() {
    types! {
        struct Old { n: u8, units: Vec<()>, pairs: Vec<((), ())> }
        struct New { pairs: Vec<((), ())>, units: Vec<()>, n: u16 }
    }
    assert_is_carried_over::<Old, New>(Old {
        n: 1,
        units: vec![(); 70_000],
        pairs: vec![((), ()); 70_000],
    });
}

#[test]
fn a_binary_heap_that_may_sort_otherwise_is_migrated() {
    types! {
        #[derive(PartialOrd, Ord)] struct Job { due: u8, cost: u8 }
        #[derive(PartialOrd, Ord)] struct Swapped { cost: u8, due: u8 }
    }
    #[derive(Serialize, Deserialize)]
    struct Jobs<T: Ord, N>(BinaryHeap<T>, N);
    let old = queue_of::<Jobs<Job, u8>>();
    let fits = [
        queue_of::<Jobs<Swapped, u8>>(),
        queue_of::<Jobs<Job, u16>>(),
    ]
    .map(|new| new.compare(old.layout()).unwrap());
    assert_eq!(fits, [Fit::Migration, Fit::Everyday]);
    let list = queue_of::<Vec<u8>>();
    assert!(queue_of::<BinaryHeap<u8>>().compare(list.layout()).is_err());
}

#[test]
fn a_digest_that_was_never_checked_is_not_trusted_and_a_sample_can_be_added() {
    fn check<T: Value>(is_exact_with_sample: bool) {
        let unsampled = queue_of::<T>();
        assert!(!Writer::untyped(unsampled.layout()).has_exact_digest());
        let (sampled, _) = build(|schema| schema.sample(Sku("SKU-1".into())).queue::<T>("q"));
        assert_eq!(
            Writer::untyped(sampled.layout()).has_exact_digest(),
            is_exact_with_sample
        );
        assert_eq!(sampled.compare(unsampled.layout()), Ok(Fit::Everyday));
    }
    types! {
        struct Line<T> { rest: T, sku: Sku }
    }
    type Irregular = Box<[HashSet<u8>]>;
    check::<(Sku, Irregular)>(false);
    check::<Line<Irregular>>(false);
    check::<Vec<Line<Irregular>>>(false);
    check::<Line<u8>>(true);
}

#[test]
fn a_kind_that_is_stored_alike_is_still_another_kind() {
    let (map, _) = build(|schema| schema.map::<u64, u8>("c"));
    let (heap, _) = build(|schema| schema.heap::<u8>("c"));
    let (var, _) = build(|schema| schema.var("c", 0));
    let (array, _) = build(|schema| schema.array("c", 1, |_| 0));
    for (a, b) in [(&map, &heap), (&heap, &map), (&var, &array), (&array, &var)] {
        crate::assert_says(a.compare(b.layout()).unwrap_err(), &["has changed from"]);
    }
}
