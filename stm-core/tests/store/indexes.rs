//! Secondary indexes: their contents against a model, what conflicts, and what is refused.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use htr_stm_core::{Conflict, Index, OrderedMap, Read, RunId, Schema, Scratch, Tx, Writer};
use proptest::collection::vec;
use proptest::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::{checkpoint, commit, deliver, describe};

/// A user's name and age.
type User = (String, u8);

#[derive(Clone, Copy)]
struct Users {
    map: OrderedMap<u8, User>,
    by_name: Index<String, u8, User>,
    by_age: Index<u8, u8, User>,
}

fn users(initial: &'static [(u8, &str, u8)]) -> (Schema, Users) {
    let mut schema = Schema::new();
    let entries = move || {
        initial
            .iter()
            .map(|&(id, name, age)| (id, (name.into(), age)))
    };
    let map: OrderedMap<u8, User> = schema.ordered_map_with("users", entries);
    let by_name = schema.unique_index("by name", map, |_, user| user.0.clone());
    let by_age = schema.index("by age", map, |_, user| user.1);
    (
        schema,
        Users {
            map,
            by_name,
            by_age,
        },
    )
}

fn ann_and_bob() -> (Writer, Users) {
    let (schema, users) = users(&[(1, "ann", 30), (2, "bob", 40)]);
    (schema.build().unwrap(), users)
}

fn check(users: Users, run: &impl Read, model: &BTreeMap<u8, User>, ages: (Bound<u8>, Bound<u8>)) {
    let mut expected = Vec::from_iter(model.clone());
    expected.retain(|(_, user)| ages.contains(&user.1));
    expected.sort_by_key(|(id, user)| Reverse((user.1, *id)));
    let found = run.check(users.by_age.range(run, ages)).unwrap().rev();
    assert_eq!(
        Vec::from_iter(found.map(|(id, user)| (id, user.clone()))),
        expected
    );
    assert_eq!(
        run.check(users.by_name.iter(run)).unwrap().count(),
        model.len()
    );
    for (id, user) in model {
        let found = run.check(users.by_name.get(run, user.0.as_str())).unwrap();
        assert_eq!(found.map(|found| found.0), Some(*id));
    }
}

fn age() -> impl Strategy<Value = u8> {
    prop::sample::select(&[0, 1, 2, 254, 255][..])
}

fn bound() -> impl Strategy<Value = Bound<u8>> {
    let (included, excluded) = (
        age().prop_map(Bound::Included),
        age().prop_map(Bound::Excluded),
    );
    prop_oneof![included, excluded, Just(Bound::Unbounded)]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn indexes_follow_every_write(
        runs in vec(vec((0..8_u8, 0..6_u8, 0..12_u8, age()), 1..5), 1..20),
        ages in (bound(), bound()),
    ) {
        let (schema, users) = users(&[]);
        let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
        let mut committed = BTreeMap::<u8, User>::new();
        'runs: for steps in runs {
            let (mut run, mut model) = (writer.begin(&mut scratch, RunId(0)), committed.clone());
            for (id, action, name, age) in steps {
                let user = (name.to_string(), age);
                match action {
                    0 => assert_eq!(users.map.remove(&mut run, &id), model.remove(&id).is_some()),
                    1 => assert_eq!(users.map.pop_last(&mut run), model.pop_last()),
                    _ => {
                        users.map.insert(&mut run, id, user.clone());
                        if model.iter().any(|(other, it)| *other != id && it.0 == user.0) {
                            assert_eq!(run.commit().unwrap_err().collection, "by name");
                            continue 'runs;
                        }
                        model.insert(id, user);
                    }
                }
                check(users, &run, &model, ages);
            }
            run.commit().unwrap();
            committed = model;
            check(users, &writer.store().view(), &committed, ages);
        }
        writer.restore(&mut &checkpoint(&writer)[..]).unwrap();
        check(users, &writer.store().view(), &committed, ages);
    }
}

#[test]
fn only_what_a_run_relied_on_conflicts() {
    let conflicts = |run: fn(Users, &mut Tx<'_>), (id, name, age): (u8, &str, u8)| {
        let (mut writer, users) = ann_and_bob();
        let descriptor = describe(&writer, |tx| run(users, tx));
        commit(&mut writer, |run| {
            users.map.insert(run, id, (name.into(), age))
        });
        u8::from(deliver(&mut writer, &descriptor) == Err(Conflict))
    };
    let writes = [
        (1, "anna", 30),
        (2, "bob", 41),
        (3, "cy", 30),
        (4, "di", 31),
        (9, "ed", 50),
    ];
    let verdicts = |run| writes.map(|write| conflicts(run, write));
    let thirty = verdicts(|users, tx| _ = users.by_age.get_all(tx, &30).unwrap().count());
    assert_eq!(thirty, [1, 0, 1, 0, 0]);
    let insert = verdicts(|users, tx| users.map.insert(tx, 9, ("di".into(), 30)));
    assert_eq!(insert, [0, 0, 0, 1, 1]);
}

#[test]
fn equal_keys_in_a_unique_index_are_refused() {
    let (schema, _) = users(&[(1, "ann", 30), (2, "ann", 40)]);
    let refusal = schema.build().unwrap_err().to_string();
    assert!(refusal.contains("`by name`") && refusal.contains("unique"));
}

#[test]
fn a_refused_write_leaves_no_row_of_the_value_that_it_replaced() {
    let ((mut writer, users), mut scratch) = (ann_and_bob(), Scratch::default());
    let mut run = writer.begin(&mut scratch, RunId(0));
    users.map.insert(&mut run, 1, ("bob".into(), 30));
    assert!(users.by_name.get(&run, &"ann".to_owned()).is_none());
    users.map.remove(&mut run, &1);
    assert_eq!(users.by_name.iter(&run).count(), 1);
    assert_eq!(run.commit().unwrap_err().collection, "by name");
}

#[test]
fn an_index_key_that_cannot_be_stored_is_refused() {
    let mut schema = Schema::new();
    let map = schema.ordered_map::<u8, String>("map");
    schema.index("long", map, |_, text| text.clone());
    schema.index("reversed", map, |key, _| Reverse(*key));
    let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
    commit(&mut writer, |run| map.insert(run, 1, "a".into()));
    for (key, len, culprit) in [(1, 1023, "long"), (2, 1, "reversed")] {
        let mut run = writer.begin(&mut scratch, RunId(0));
        map.insert(&mut run, key, "a".repeat(len));
        assert_eq!(run.commit().unwrap_err().collection, culprit);
    }
}

#[test]
fn an_index_sees_a_value_as_it_is_stored() {
    #[derive(Serialize, Deserialize)]
    struct Cached(u8, #[serde(skip)] u8);
    let mut schema = Schema::new();
    let map = schema.ordered_map::<u8, Cached>("map");
    let index = schema.index("index", map, |_, value| (value.0, value.1));
    let mut writer = schema.build().unwrap();
    commit(&mut writer, |run| map.insert(run, 1, Cached(5, 9)));
    assert!(index.get(&writer.store().view(), &(5, 0)).is_some());
    commit(&mut writer, |run| map.remove(run, &1));
    assert_eq!(index.prefix(&writer.store().view(), &5).count(), 0);
}
