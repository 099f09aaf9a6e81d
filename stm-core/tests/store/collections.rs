//! What conflicts with what, and the edges of each collection.

use std::collections::BTreeMap;

use htr_stm_core::{Conflict, Heap, Link, RunId, Schema, SchemaError, Scratch, View};
use serde::{Deserialize, Serialize, Serializer};

use crate::support::{checkpoint, commit, deliver, describe, panic_message};

#[test]
fn a_read_of_an_own_write_is_still_certified() {
    let mut schema = Schema::new();
    let x = schema.var("x", 0);
    let mut writer = schema.build().unwrap();
    let blind = describe(&writer, |tx| x.set(tx, 1));
    let reading = describe(&writer, |tx| {
        x.set(tx, 2);
        assert_eq!(x.get(tx), Ok(2));
    });
    commit(&mut writer, |run| x.set(run, 3));
    assert_eq!(deliver(&mut writer, &reading), Err(Conflict));
    assert!(deliver(&mut writer, &blind).is_ok());
}

#[test]
fn elements_that_share_a_stripe_do_not_conflict() {
    const STRIDE: usize = 1 << 16;
    let mut schema = Schema::new();
    let array = schema.array("array", 3 * STRIDE, |index| index);
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    let before = store.view();
    let [near, far] =
        [0, STRIDE].map(|i| describe(&writer, |tx| array.update(tx, i, |n| n + 1).unwrap()));
    commit(&mut writer, |run| {
        [STRIDE, 2 * STRIDE].map(|index| array.set(run, index, 7))
    });
    assert!(deliver(&mut writer, &near).is_ok());
    assert_eq!(deliver(&mut writer, &far), Err(Conflict));
    assert!(
        array
            .get_many(&before, [0, STRIDE, 2 * STRIDE])
            .eq([0, STRIDE, 2 * STRIDE])
    );
}

#[test]
fn read_sets_of_every_width_are_certified_exactly() {
    for width in 1..=8 {
        let mut schema = Schema::new();
        let map = schema.map::<u64, ()>("map");
        let mut writer = schema.build().unwrap();
        let last = u64::MAX >> (64 - 8 * width);
        let descriptor = describe(&writer, |tx| {
            assert_eq!([last, 3, 0].map(|key| map.get(tx, &key)), [Ok(None); 3]);
        });
        commit(&mut writer, |run| {
            [last - 1, 2].map(|key| map.insert(run, key, ()))
        });
        assert!(deliver(&mut writer, &descriptor).is_ok());
        commit(&mut writer, |run| map.insert(run, last, ()));
        assert_eq!(deliver(&mut writer, &descriptor), Err(Conflict));
    }
}

#[test]
fn read_sets_are_compact() {
    let mut schema = Schema::new();
    let array = schema.array("a", 100_000, |_| 0_u8);
    let writer = schema.build().unwrap();
    let size = |indexes: Vec<usize>| {
        describe(&writer, |tx| {
            assert!(array.get_many(tx, indexes.clone()).all(|n| n == Ok(0)))
        })
        .len()
    };
    assert!(size((0..1000).map(|n| n * 97).collect()) < 3 * 1000 + 20);
    assert!(size((5000..90_000).collect()) < 20);
    assert!(
        size((0..300_000).map(|n| n % 2 * 9).collect()) < 70_000,
        "repeats are dropped"
    );
}

#[test]
fn an_index_out_of_range_panics_and_leaves_all_usable() {
    let mut schema = Schema::new();
    let names = schema.array("names", 2, |_| String::from("old"));
    let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
    for write in [false, true] {
        let message = panic_message(|| {
            let mut run = writer.begin(&mut scratch, RunId(0));
            names.set(&mut run, 0, "lost".into());
            if write {
                names.set(&mut run, 2, "x".into())
            } else {
                drop(names.get(&run, 2))
            }
        });
        assert_eq!(
            message,
            "index 2 is out of range for array `names` of length 2"
        );
    }
    let mut run = writer.begin(&mut scratch, RunId(0));
    names.update(&mut run, 1, |name| name + "er");
    run.commit().unwrap();
    assert!(names.iter(&writer.store().view()).eq(["old", "older"]));
    assert_eq!(writer.store().stats().readers, 0);
}

#[test]
fn a_leaked_run_leaves_nothing_in_its_scratch() {
    let mut schema = Schema::new();
    let text = schema.var("text", String::from("old"));
    let (store, mut scratch) = (schema.build().unwrap().store(), Scratch::default());
    let mut tx = store.begin(&mut scratch, RunId(0));
    text.set(&mut tx, "leaked".into());
    std::mem::forget(tx);
    assert_eq!(
        text.get(&store.begin(&mut scratch, RunId(1))).unwrap(),
        "old"
    );
}

#[test]
fn a_handle_refuses_a_store_of_another_schema() {
    let (mut ours, mut theirs) = (Schema::new(), Schema::new());
    let text = ours.var("x", String::new());
    theirs.var("x", 1_u64);
    let store = theirs.build().unwrap().store();
    assert!(panic_message(|| drop(text.get(&store.view()))).contains("another store"));
}

#[test]
fn a_bad_schema_is_refused() {
    let mut schema = Schema::new();
    schema.var("x", 1);
    schema.queue::<u8>("x");
    assert_eq!(
        schema.build().unwrap_err(),
        SchemaError::DuplicateName("x".into())
    );
    let mut schema = Schema::new();
    schema.array("vast", usize::MAX / 32, |_| 0);
    assert!(matches!(
        schema.build(),
        Err(SchemaError::OutOfMemory { .. })
    ));
}

#[test]
fn a_key_inserted_and_removed_behind_a_reader_of_its_absence_conflicts_everywhere() {
    let mut schema = Schema::new();
    let map = schema.map::<String, u8>("map");
    let mut writer = schema.build().unwrap();
    let descriptor = describe(&writer, |tx| {
        assert_eq!(map.contains_key(tx, "key"), Ok(false));
        map.insert(tx, "other".into(), 1);
    });
    commit(&mut writer, |run| map.insert(run, "key".into(), 1));
    commit(&mut writer, |run| map.remove(run, "key"));
    assert_eq!(deliver(&mut writer, &descriptor), Err(Conflict));
    writer.restore(&mut &checkpoint(&writer)[..]).unwrap();
    assert_eq!(deliver(&mut writer, &descriptor), Err(Conflict));
}

#[test]
fn keys_are_found_by_their_borrowed_forms() {
    let mut schema = Schema::new();
    let vectors = schema.map_with("vectors", || [(b"ab".to_vec(), 1), (b"ab".to_vec(), 2)]);
    let arrays = schema.map_with("arrays", || [([1_u16, 2], 3)]);
    let signed = schema.map_with("signed", || [(-1_i8, 4)]);
    let store = schema.build().unwrap().store();
    let view = store.view();
    assert_eq!(
        (vectors.get(&view, &b"ab"[..]), vectors.len(&view)),
        (Some(2), 1)
    );
    assert_eq!(arrays.get(&view, &[1, 2][..]), Some(3));
    assert!(
        signed
            .iter(&view)
            .map(|(key, value)| (*key, *value))
            .eq([(-1, 4)])
    );
}

#[test]
fn iteration_order_owes_nothing_to_history() {
    let order = |keys: Vec<u32>| {
        let mut schema = Schema::new();
        let map = schema.map::<u32, ()>("map");
        let mut writer = schema.build().unwrap();
        commit(&mut writer, |run| {
            keys.iter().for_each(|&key| map.insert(run, key, ()))
        });
        commit(&mut writer, |run| {
            (5000..20_000).filter(|key| map.remove(run, key)).count()
        });
        map.iter(&writer.store().view())
            .map(|(key, _)| *key)
            .collect::<Vec<_>>()
    };
    let plain = order((0..5000).collect());
    assert_eq!(plain.len(), 5000);
    assert_eq!(plain, order((0..20_000).rev().collect()));
}

/// A key that shows the hasher only its parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
struct Colliding(u8);

impl Serialize for Colliding {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let hashing = std::any::type_name::<S>().contains("fingerprint");
        serializer.serialize_u8(if hashing { self.0 % 2 } else { self.0 })
    }
}

#[test]
fn keys_with_one_fingerprint_keep_their_own_values() {
    let mut schema = Schema::new();
    let map = schema.map::<Colliding, u32>("map");
    let mut writer = schema.build().unwrap();
    let reader = describe(&writer, |tx| {
        assert_eq!(map.get(tx, &Colliding(4)), Ok(None))
    });
    let inserts = [0, 2].map(|key| describe(&writer, |tx| map.insert(tx, Colliding(key), 0)));
    assert!(
        inserts
            .iter()
            .all(|descriptor| deliver(&mut writer, descriptor).is_ok())
    );
    assert_eq!(
        deliver(&mut writer, &reader),
        Err(Conflict),
        "the keys do collide"
    );

    let (mut model, mut rng) = (
        BTreeMap::from([(0, 0), (2, 0)]),
        fastrand::Rng::with_seed(1),
    );
    for _ in 0..300 {
        commit(&mut writer, |run| {
            for _ in 0..3 {
                let (key, value) = (rng.u8(..6), rng.u32(..));
                if rng.bool() {
                    map.insert(run, Colliding(key), value);
                    model.insert(key, value);
                } else {
                    assert_eq!(
                        map.remove(run, &Colliding(key)),
                        model.remove(&key).is_some()
                    );
                }
                assert_eq!(map.len(run), model.len());
            }
        });
        let store = writer.store();
        let found: BTreeMap<_, _> = map.iter(&store.view()).map(|(k, v)| (k.0, *v)).collect();
        assert_eq!((&found, map.len(&store.view())), (&model, model.len()));
    }
}

#[test]
fn pushes_conflict_with_neither_pushes_nor_a_pop_that_finds_an_item() {
    let mut schema = Schema::new();
    let queue = schema.queue::<u8>("queue");
    let mut writer = schema.build().unwrap();
    let empty_handed = describe(&writer, |tx| assert_eq!(queue.pop(tx), Ok(None)));
    commit(&mut writer, |run| queue.push(run, 1));
    let [two, three] = [2, 3].map(|item| describe(&writer, |tx| queue.push(tx, item)));
    let pop = describe(&writer, |tx| assert_eq!(queue.pop(tx), Ok(Some(1))));
    assert_eq!(deliver(&mut writer, &empty_handed), Err(Conflict));
    assert!(
        [&three, &pop, &two]
            .iter()
            .all(|descriptor| deliver(&mut writer, descriptor).is_ok())
    );
    assert_eq!(deliver(&mut writer, &pop), Err(Conflict));
    assert!(
        queue
            .iter(&writer.store().view())
            .map(|item| *item)
            .eq([3, 2])
    );
}

#[derive(Clone, Serialize, Deserialize)]
struct Node {
    number: u32,
    next: Option<Link<Node>>,
}

fn numbers(nodes: Heap<Node>, view: &View<'_>, first: Link<Node>) -> Vec<u32> {
    let follow = |node: &Node| nodes.get(view, node.next?);
    std::iter::successors(nodes.get(view, first), follow)
        .map(|node| node.number)
        .collect()
}

#[test]
fn a_linked_list_is_built_and_cut() {
    let mut schema = Schema::new();
    let nodes = schema.heap::<Node>("nodes");
    let mut writer = schema.build().unwrap();
    let last = commit(&mut writer, |run| {
        nodes.create(
            run,
            Node {
                number: 2,
                next: None,
            },
        )
    });
    let first = commit(&mut writer, |run| {
        nodes.create(
            run,
            Node {
                number: 1,
                next: Some(last),
            },
        )
    });
    let store = writer.store();
    let before = store.view();
    commit(&mut writer, |run| {
        assert!(nodes.update(run, first, |node| Node { number: 9, ..node }));
        assert!(nodes.free(run, last));
        assert!(
            !nodes.free(run, last)
                && !nodes.set(
                    run,
                    last,
                    Node {
                        number: 0,
                        next: None
                    }
                )
        );
    });
    assert_eq!(numbers(nodes, &before, first), [1, 2]);
    assert_eq!(numbers(nodes, &store.view(), first), [9]);
}

#[test]
fn runs_that_wrongly_share_an_id_cannot_both_create_the_same_object() {
    let mut schema = Schema::new();
    let heap = schema.heap::<u8>("heap");
    let mut writer = schema.build().unwrap();
    let [one, two] = [1, 2].map(|value| describe(&writer, |tx| _ = heap.create(tx, value)));
    assert!(deliver(&mut writer, &one).is_ok());
    assert_eq!(deliver(&mut writer, &two), Err(Conflict));
}

#[test]
fn a_huge_run_reads_its_own_writes() {
    const LEN: usize = 100_000;
    let mut schema = Schema::new();
    let (array, map) = (
        schema.array("array", LEN, |_| 0),
        schema.map::<usize, usize>("map"),
    );
    let mut writer = schema.build().unwrap();
    commit(&mut writer, |run| {
        for index in 1..LEN {
            array.set(run, index, array.get(run, index - 1) + 1);
            map.insert(run, index, map.len(run));
        }
    });
    let store = writer.store();
    assert!(array.iter(&store.view()).eq(0..LEN));
    assert_eq!(map.get(&store.view(), &(LEN - 1)), Some(LEN - 2));
}

#[test]
fn a_batched_read_gives_what_single_reads_do_however_it_is_consumed() {
    let mut schema = Schema::new();
    let array = schema.array("array", 1000, |index| index);
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    let view = store.view();
    commit(&mut writer, |run| array.set(run, 7, 0));
    for len in [0, 1, 127, 128, 129, 256, 300] {
        let indexes = (0..len).map(|number| number * 7 % 1000);
        for stepped in [0, 1, 128, 200, 300] {
            let mut values = array.get_many(&view, indexes.clone());
            let mut seen: Vec<_> = std::iter::from_fn(|| values.next()).take(stepped).collect();
            let left = len - seen.len();
            assert_eq!(values.size_hint(), (left, Some(left)));
            values.for_each(|value| seen.push(value));
            assert!(seen.into_iter().eq(indexes.clone()), "{len}, {stepped}");
        }
    }
    let mut values = array.get_many(&view, [5, 1000]);
    assert_eq!(values.next(), Some(5));
    assert!(panic_message(|| _ = values.next()).contains("index 1000 is out of range"));
}
