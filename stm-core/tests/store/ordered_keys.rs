//! Keys of every kind sort as their derived `Ord` does, and come back whole.

use std::collections::BTreeSet;
use std::fmt::Debug;

use htr_stm_core::{OrderedMap, Schema, Store, Value, dump};
use proptest::collection::vec;
use proptest::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::checkpoint;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Part {
    Unit,
    Text(String),
    Signed(i8, i16, i32, i64),
    Wide { signed: i128, unsigned: u128 },
    Small(Option<bool>, char, [u8; 2]),
    List(Vec<Part>),
}

fn text() -> impl Strategy<Value = String> {
    let letter = prop::sample::select(&['\0', 'a', 'b', 'é', char::MAX][..]);
    vec(letter, 0..7).prop_map(String::from_iter)
}

/// Often at an edge, so that keys have equal beginnings and prefixes carry.
fn edgy() -> impl Strategy<Value = i64> {
    prop_oneof![-2..2_i64, Just(i64::MIN), Just(i64::MAX), any::<i64>()]
}

fn part() -> impl Strategy<Value = Part> {
    let leaf = prop_oneof![
        Just(Part::Unit),
        text().prop_map(Part::Text),
        [edgy(), edgy(), edgy(), edgy()]
            .prop_map(|[a, b, c, d]| Part::Signed(a as _, b as _, c as _, d)),
        any::<(i128, u128)>().prop_map(|(signed, unsigned)| Part::Wide { signed, unsigned }),
        any::<(Option<bool>, char, [u8; 2])>().prop_map(|(a, b, c)| Part::Small(a, b, c)),
    ];
    leaf.prop_recursive(2, 6, 3, |inner| vec(inner, 0..3).prop_map(Part::List))
}

/// Checks the order, and that a dump by shape shows the keys as a dump of values does.
fn stored<K: Value + Ord + Clone + Debug>(keys: &[K]) -> (Store, OrderedMap<K, K>, BTreeSet<K>) {
    let (mut schema, owned) = (Schema::new(), keys.to_vec());
    let entries = move || owned.clone().into_iter().map(|key| (key.clone(), key));
    let map = schema.ordered_map_with("map", entries);
    let (writer, sorted) = (schema.build().unwrap(), BTreeSet::from_iter(keys.to_vec()));
    let (store, mut out) = (writer.store(), Vec::new());
    let found = Vec::from_iter(map.iter(&store.view()).map(|(key, _)| key));
    assert_eq!(found, Vec::from_iter(sorted.clone()));
    dump(
        writer.layout(),
        &mut &checkpoint(&writer)[..],
        None,
        &mut out,
    )
    .unwrap();
    let out = String::from_utf8(out).unwrap();
    assert_eq!(out.lines().count(), sorted.len());
    for line in out.lines() {
        let (_, entry) = line.split_once(r#""key":"#).unwrap();
        let (key, value) = entry.split_once(r#","value":"#).unwrap();
        assert_eq!(Some(key), value.strip_suffix('}'));
    }
    (store, map, sorted)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn any_key_sorts_and_is_found(keys in vec(part(), 0..120), other in part()) {
        let (store, map, sorted) = stored(&keys);
        for key in keys.iter().chain([&other]) {
            assert_eq!(map.get(&store.view(), key).as_ref(), sorted.get(key));
        }
    }

    #[test]
    fn a_tuple_is_found_by_its_first_elements(keys in vec((edgy(), text(), edgy()), 0..60)) {
        let (store, map, sorted) = stored(&keys);
        let view = store.view();
        for (a, b, _) in &keys {
            let found = map.prefix(&view, a).map(|it| it.0);
            assert!(found.eq(sorted.iter().filter(|key| key.0 == *a).cloned()));
            let found = map.prefix(&view, &(*a, b.clone())).map(|it| it.0);
            assert!(found.eq(sorted.iter().filter(|key| (key.0, &key.1) == (*a, b)).cloned()));
        }
    }

    #[test]
    fn a_string_is_found_by_its_beginning(keys in vec(text(), 0..60)) {
        let (store, map, sorted) = stored(&keys);
        for key in keys.iter().map(String::as_str).chain([""]) {
            let view = store.view();
            let found = map.prefix(&view, key).values().map(|it| it.clone());
            assert!(found.eq(sorted.iter().filter(|it| it.starts_with(key)).cloned()));
        }
    }
}

#[test]
fn the_encoding_of_keys_is_as_documented() {
    let mut schema = Schema::new();
    let key = || (-2_i16, "ab".to_owned(), Some(Part::Unit), vec![7_u8]);
    schema.ordered_map_with("map", move || [(key(), 9_u8)]);
    let bytes = checkpoint(&schema.build().unwrap());
    let entry = [9, 0x7f, 0xfe, b'b', b'c', 0, 1, 0, 1, 7, 9];
    assert!(bytes.windows(entry.len()).any(|window| window == entry));
}
