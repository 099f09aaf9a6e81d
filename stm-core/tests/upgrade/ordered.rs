//! Ordered maps through everyday changes and migrations.

use htr_stm_core::{Conflict, Fit, RunId, Scratch};

use crate::migrations::migrate;
use crate::support::{checkpoint, commit, deliver, describe};
use crate::{assert_says, build, types};

types! {
    struct Old { cents: u32 }
    struct New { cents: u32, note: Option<String> }
}

#[test]
fn a_new_field_and_a_new_ordered_map_are_everyday_changes() {
    let (mut old, orders) = build(|schema| schema.ordered_map::<(u8, i32), Old>("orders"));
    commit(&mut old, |run| {
        orders.insert(run, (1, -1), Old { cents: 5 })
    });
    let (mut new, (new_orders, added)) = build(|schema| {
        (
            schema.ordered_map::<(u8, i32), New>("orders"),
            schema.ordered_map_with("added", || [(2_u8, 3_u8)]),
        )
    });
    assert_eq!(new.compare(old.layout()), Ok(Fit::Everyday));
    new.follow(old.layout()).unwrap();
    new.restore(&mut &checkpoint(&old)[..]).unwrap();

    let stale = describe(&old, |tx| _ = orders.last(tx));
    let (store, mut scratch, mut descriptor) = (new.store(), Scratch::default(), Vec::new());
    let mut tx = store.begin(&mut scratch, RunId(0));
    assert_eq!(added.iter(&tx).unwrap().count(), 1);
    let (_, first) = new_orders.pop_first(&mut tx).unwrap().unwrap();
    new_orders.insert(&mut tx, (1, 0), first);
    tx.encode_for(&new.adapter().unwrap(), &mut descriptor)
        .unwrap();
    for replica in [&mut old, &mut new] {
        deliver(replica, &descriptor).unwrap();
        assert_eq!(deliver(replica, &stale), Err(Conflict));
    }
    assert_eq!(checkpoint(&new), checkpoint(&old));

    new.switch(&new.layout().clone()).unwrap();
    let order = commit(&mut new, |run| new_orders.pop_last(run));
    assert_eq!(
        order,
        Some((
            (1, 0),
            New {
                cents: 5,
                note: None
            }
        ))
    );
}

#[test]
fn other_keys_take_a_migration_and_are_sorted_anew() {
    let entries = || [(1_u8, 10_u8), (2, 20), (200, 30)];
    let (old, _) = build(|schema| schema.ordered_map_with("map", entries));
    let printed = old.layout().to_string();
    assert_eq!(printed, "map (version 1): ordered map from u8 to u8\n");

    let (mut wider, map) = build(|schema| schema.ordered_map::<i64, u8>("map"));
    migrate(&old, &mut wider).unwrap();
    let keys = Vec::from_iter(map.iter(&wider.store().view()).map(|entry| entry.0));
    assert_eq!(keys, [1, 2, 200]);

    let start = |divisor: i16| {
        build(|schema| {
            let convert = move |key: u8, value: u8| (-i16::from(key) / divisor, value);
            schema.migrate_entries("map", 2, convert);
            schema.ordered_map::<i16, u8>("map")
        })
    };
    let (mut negated, map) = start(1);
    migrate(&old, &mut negated).unwrap();
    let store = negated.store();
    assert!(
        map.iter(&store.view())
            .values()
            .map(|it| *it)
            .eq([30, 20, 10])
    );
    assert_eq!(map.len(&store.view()), 3);
    let collision = migrate(&old, &mut start(10).0).unwrap_err();
    assert_says(collision, &["at key 2", "the same new key"]);

    let (hashed, _) = build(|schema| schema.map::<u8, u8>("map"));
    let refusal = hashed.compare(old.layout()).unwrap_err();
    assert_says(refusal, &["from ordered map to map"]);
}
