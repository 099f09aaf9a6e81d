//! Damaged and malicious shapes, layouts and bytes give errors, in bounded time and stack.

use std::collections::BTreeMap;

use fastrand::Rng;
use htr_stm_core::shape::{Resolver, Rules, project};
use htr_stm_core::{Layout, Shape, Writer, dump};

use crate::support::{checkpoint, commit};
use crate::{assert_says, build, types};

types! {
    struct Nothing {}
    struct Holder<T> { ignored: T }
    enum Item { Leaf(i32, String), Branch { children: Vec<Item>, notes: BTreeMap<u8, Option<char>> } }
}

fn item() -> Item {
    Item::Branch {
        children: vec![Item::Leaf(-1, "leaf".into())],
        notes: [(1, Some('x'))].into(),
    }
}

/// A shape of nodes that are pairs of the node that `next` numbers, or units.
fn pairs(len: usize, next: impl Fn(usize) -> Option<usize>) -> Shape {
    let node = |number| {
        let members = next(number).map(|next| vec![(Vec::<String>::new(), 0_u8, next); 2]);
        (4_u8, 1_u8, members.unwrap_or_default())
    };
    postcard::from_bytes(&postcard::to_stdvec(&Vec::from_iter((0..len).map(node))).unwrap())
        .unwrap()
}

#[test]
fn walks_end() {
    let many = postcard::to_stdvec(&u64::MAX).unwrap();
    // A dump goes deeper than a resolver does.
    let (deep, empty) = ("levels deep", "no size");
    let cases = [
        (pairs(1, Some), vec![], [deep, deep]),
        (
            pairs(5000, |n| (n < 4999).then_some(n + 1)),
            vec![],
            [empty, deep],
        ),
        (
            pairs(60, |n| (n < 59).then_some(n + 1)),
            vec![],
            [empty, empty],
        ),
        (Shape::of::<Vec<()>>(), many.clone(), [empty, empty]),
        (
            Shape::of::<BTreeMap<(), ()>>(),
            many.clone(),
            [empty, empty],
        ),
    ];
    for (shape, bytes, [in_json, reason]) in cases {
        assert_says(
            shape.write_json(&bytes, &mut Vec::new()).unwrap_err(),
            &[in_json],
        );
        assert!(shape.to_string().len() < 2010 && shape.opaque_paths().is_empty());
        if let Ok(resolver) = Resolver::<()>::new(&shape, &Shape::of::<()>(), Rules::Results) {
            assert_says(resolver.decode(&bytes).unwrap_err(), &[reason]);
        }
    }
    let units = Shape::of::<Vec<()>>();
    let resolver = Resolver::<Vec<()>>::new(&units, &units, Rules::Stored).unwrap();
    assert_says(resolver.decode(&many).unwrap_err(), &["no size"]);
    let ignoring = Resolver::<Nothing>::new(
        &Shape::of::<Holder<Item>>(),
        &Shape::of::<Nothing>(),
        Rules::Results,
    );
    assert_says(
        ignoring.unwrap().decode(&[1; 100_000]).unwrap_err(),
        &["levels deep"],
    );

    let ring = |len| pairs(len, |n| Some((n + 1) % len));
    assert_says(
        Resolver::<()>::new(&ring(1000), &ring(1001), Rules::Stored).unwrap_err(),
        &["too large"],
    );
}

fn damaged(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.u8(..3) {
        let position = rng.usize(..bytes.len());
        bytes[position] = if rng.bool() { rng.u8(..8) } else { rng.u8(..) };
    }
    bytes
}

#[test]
fn a_damaged_shape_or_value_never_panics() {
    let (own, mut rng, mut decoded) = (Shape::of::<Item>(), Rng::with_seed(1), 0);
    let [shape_bytes, value] =
        [postcard::to_stdvec(&own), postcard::to_stdvec(&item())].map(Result::unwrap);
    for _ in 0..20_000 {
        let Ok(shape) = postcard::from_bytes::<Shape>(&damaged(&mut rng, &shape_bytes)) else {
            continue;
        };
        let bytes = damaged(&mut rng, &value);
        let _ = (
            shape.write_json(&bytes, &mut Vec::new()),
            shape.to_string(),
            shape.opaque_paths(),
        );
        let _ = project(&item(), &own, &shape, &mut Vec::new());
        if let Ok(resolver) = Resolver::<Item>::new(&shape, &own, Rules::Results) {
            decoded += usize::from(resolver.decode(&bytes).is_ok());
        }
    }
    assert!(decoded > 1000, "{decoded}");
}

#[test]
fn a_damaged_layout_or_checkpoint_never_panics() {
    let (mut old, (map, queue)) = build(|schema| {
        schema.array("a", 2, |n| Some(n as u8));
        (schema.map("m"), schema.queue("q"))
    });
    commit(&mut old, |run| {
        (
            map.insert(run, "key".to_owned(), item()),
            queue.push(run, 1_u8),
        )
    });
    let (new, _) = build(|schema| {
        schema
            .migrate("m", 2, |old: Item| old)
            .remove("q")
            .map::<String, Item>("m");
        schema.array("a", 3, |_| Some(0_u16))
    });
    let (layout_bytes, bytes) = (postcard::to_stdvec(old.layout()).unwrap(), checkpoint(&old));
    let (mut rng, mut migrated) = (Rng::with_seed(1), 0);
    for _ in 0..1500 {
        let Ok(layout) = postcard::from_bytes::<Layout>(&damaged(&mut rng, &layout_bytes)) else {
            continue;
        };
        let bytes = damaged(&mut rng, &bytes);
        let _ = dump(&layout, &mut &bytes[..], None, &mut Vec::new());
        let _ = Writer::untyped(&layout).restore(&mut &bytes[..]);
        migrated += usize::from(new.migrated(&layout, &mut &bytes[..]).is_ok());
    }
    assert!(migrated > 100, "{migrated}");
}
