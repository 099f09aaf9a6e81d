//! Hash sets in keys and values, which serde presents as sequences.

use std::borrow::Borrow;
use std::collections::HashSet;

use htr_stm_core::{Fit, Value, Writer, dump};

use crate::build;
use crate::support::{checkpoint, commit, deliver, describe};

type Set = HashSet<u8>;

fn sets() -> [Set; 2] {
    [(0..20).collect(), (20..40).collect()]
}

#[test]
fn any_list_of_sets_is_found_by_a_slice() {
    fn check<K: Value + Eq + Borrow<[Set]> + From<[Set; 2]>>() {
        let (mut writer, map) = build(|schema| schema.map::<K, u8>("m"));
        commit(&mut writer, |run| map.insert(run, sets().into(), 1));
        commit(&mut writer, |run| {
            assert_eq!(map.get(run, &sets()[..]), Some(1));
            assert_eq!(map.get(run, &sets()[..1]), None);
            assert!(map.remove(run, &sets()[..]));
        });
        assert!(!map.contains_key::<_, K>(&writer.store().view(), &sets().into()));
    }
    check::<Vec<Set>>();
    check::<[Set; 2]>();
    check::<Box<[Set]>>();
}

#[test]
fn an_untyped_store_tells_equal_keys_from_keys_with_equal_hashes() {
    let (mut typed, map) = build(|schema| schema.map::<Box<[Set]>, u8>("m"));
    let mut untyped = Writer::untyped(typed.layout());
    untyped.restore(&mut &checkpoint(&typed)[..]).unwrap();
    // A boxed slice of sets hashes without its order, and each copy of a set encodes differently.
    let blind_insert = |number: u8| {
        let mut key = sets();
        key.rotate_left(usize::from(number % 2));
        describe(&typed, |tx| map.insert(tx, key.into(), number))
    };
    for descriptor in [0, 1, 2, 3, 4].map(blind_insert) {
        deliver(&mut untyped, &descriptor).unwrap();
    }
    typed.restore(&mut &checkpoint(&untyped)[..]).unwrap();
    let store = typed.store();
    let values: HashSet<_> = map.iter(&store.view()).map(|(_, value)| *value).collect();
    assert_eq!((values, map.len(&store.view())), ([3, 4].into(), 2));
}

#[test]
fn the_digest_of_a_set_follows_from_its_shape() {
    let (mut old, var) = build(|schema| schema.var("v", (Set::new(), 0_u8)));
    let (mut new, _) = build(|schema| schema.var("v", (HashSet::<u64>::new(), 0_u16)));
    new.follow(old.layout()).unwrap();
    let descriptor = describe(&old, |tx| var.set(tx, ((0..40).collect(), 1)));
    deliver(&mut old, &descriptor).unwrap();
    deliver(&mut new, &descriptor).unwrap();
    assert_eq!(new.digest(), old.digest());
}

#[test]
fn a_type_whose_digest_does_not_follow_from_its_shape_is_migrated_instead() {
    let (old, _) = build(|schema| schema.queue::<(Box<[Set]>, u8)>("q"));
    let (new, _) = build(|schema| schema.queue::<(Box<[Set]>, u16)>("q"));
    assert_eq!(new.compare(old.layout()), Ok(Fit::Migration));
    assert!(old.has_exact_digest() && !Writer::untyped(old.layout()).has_exact_digest());
}

#[test]
fn a_dump_holds_one_line_of_a_bucket_at_a_time() {
    struct LineCounts(Vec<usize>);
    impl std::io::Write for LineCounts {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0
                .push(bytes.split_inclusive(|&byte| byte == b'\n').count());
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let (mut writer, map) = build(|schema| schema.map::<Box<[Set]>, Vec<()>>("m"));
    let [a, b] = sets();
    for key in [[a.clone(), b.clone()], [b, a]] {
        commit(&mut writer, |run| {
            map.insert(run, key.into(), vec![(); 9000])
        });
    }
    let mut counts = LineCounts(Vec::new());
    dump(
        writer.layout(),
        &mut &checkpoint(&writer)[..],
        None,
        &mut counts,
    )
    .unwrap();
    assert_eq!(counts.0, [1, 1]);
}
