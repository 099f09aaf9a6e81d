//! Adding, changing and removing indexes on existing data.

use htr_stm_core::{Fit, Index, OrderedMap, RunId, Schema, Scratch, Store, Writer};

use crate::migrations::migrate;
use crate::support::{checkpoint, commit, deliver};
use crate::{assert_says, build};

type Ranks = Index<u32, u8, u32>;

fn scores(schema: &mut Schema) -> OrderedMap<u8, u32> {
    schema.ordered_map_with("scores", || [(1, 30), (2, 10)])
}

fn indexed() -> (Writer, (OrderedMap<u8, u32>, Ranks)) {
    build(|schema| {
        let map = scores(schema);
        (map, schema.unique_index("ranks", map, |_, score| *score))
    })
}

fn ranked(store: &Store, index: Ranks) -> Vec<u8> {
    index.iter(&store.view()).map(|entry| entry.0).collect()
}

#[test]
fn adding_an_index_is_an_everyday_change() {
    let (mut old, old_map) = build(scores);
    let ((mut new, (map, index)), (mut late, _)) = (indexed(), indexed());
    assert_eq!(new.compare(old.layout()), Ok(Fit::Everyday));
    new.follow(old.layout()).unwrap();

    // Before the switch it is a replica of the old program, which allows equal scores.
    let (before, mut scratch, mut descriptor) = (new.store(), Scratch::default(), Vec::new());
    let mut tx = before.begin(&mut scratch, RunId(0));
    map.insert(&mut tx, 3, 20);
    assert_eq!(index.get(&tx, &20).unwrap().unwrap().0, 3);
    tx.encode_for(&new.adapter().unwrap(), &mut descriptor)
        .unwrap();
    for (replica, map) in [(&mut old, old_map), (&mut new, map)] {
        deliver(replica, &descriptor).unwrap();
        commit(replica, |run| map.insert(run, 4, 10));
    }
    assert_eq!(checkpoint(&new), checkpoint(&old));
    late.follow(old.layout()).unwrap();
    late.restore(&mut &checkpoint(&old)[..]).unwrap();

    let layout = new.layout().clone();
    new.switch(&layout).unwrap();
    late.switch(&layout).unwrap();
    assert_eq!(checkpoint(&new), checkpoint(&late));
    assert_eq!(ranked(&before, index), [2, 4, 3, 1]);
    assert_eq!(ranked(&new.store(), index), [2, 4, 3, 1]);
    commit(&mut new, |run| map.insert(run, 2, 40));
    assert_eq!(ranked(&new.store(), index), [4, 3, 1, 2]);
    let mut scratch = Scratch::default();
    let mut run = new.begin(&mut scratch, RunId(0));
    map.insert(&mut run, 5, 40);
    assert_says(run.commit().unwrap_err(), &["`ranks`", "unique"]);
}

#[test]
fn an_index_that_is_built_otherwise_shows_in_the_digest() {
    let digest = |factor: u32| {
        let (mut writer, _) = build(|schema| {
            let map = scores(schema);
            schema.index("ranks", map, move |_, score| factor * score)
        });
        writer.follow(build(scores).0.layout()).unwrap();
        writer.switch(&writer.layout().clone()).unwrap();
        writer.digest()
    };
    assert_eq!(digest(1), digest(1));
    assert_ne!(digest(1), digest(2));
}

#[test]
fn an_index_that_a_checkpoint_lacks_is_built_from_its_map() {
    let ((mut old, map), (mut new, (_, index))) = (build(scores), indexed());
    commit(&mut old, |run| map.insert(run, 3, 20));
    new.restore(&mut &checkpoint(&old)[..]).unwrap();
    assert_eq!(ranked(&new.store(), index), [2, 3, 1]);
}

#[test]
fn a_migration_builds_indexes_again() {
    let (old, _) = indexed();
    let (mut migrated, index) = build(|schema| {
        let map = scores(schema);
        schema.migrate("scores", 2, |score: u32| 100 - score);
        schema.unique_index("ranks", map, |_, score| *score)
    });
    migrate(&old, &mut migrated).unwrap();
    assert_eq!(ranked(&migrated.store(), index), [1, 2]);

    let by_text = |version| {
        build(|schema| {
            let map = scores(schema);
            schema.version("ranks", version);
            schema.index("ranks", map, |_, score| format!("#{score}"))
        })
    };
    let refusal = by_text(1).0.compare(old.layout()).unwrap_err();
    assert_says(refusal, &[r#"schema.version("ranks", 2)"#]);
    let (mut changed, index) = by_text(2);
    migrate(&old, &mut changed).unwrap();
    assert_eq!(index.get(&changed.store().view(), "#30").unwrap().0, 1);

    let refusal = build(scores).0.compare(old.layout()).unwrap_err();
    assert_says(refusal, &[r#"schema.remove("ranks")"#]);
    migrate(&old, &mut build(|schema| scores(schema.remove("ranks"))).0).unwrap();
}
