//! Adding, changing and removing indexes on existing data.

use htr_stm_core::{Fit, Index, OrderedMap, RunId, Schema, Scratch, Store, Writer};

use crate::migrations::migrate;
use crate::support::{checkpoint, commit, deliver, describe};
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

type Emails = OrderedMap<u8, String>;

/// Entry 2 has no domain, that of entry 3 is too long, and entries 1 and 4 share theirs.
fn old_emails() -> Writer {
    let (mut writer, map) = build(|schema| schema.ordered_map::<u8, String>("emails"));
    let long = format!("cy@{}", "x".repeat(2000));
    for (id, email) in (1..).zip(["ann@a", "bob", &long, "di@a"]) {
        commit(&mut writer, |run| map.insert(run, id, email.into()));
    }
    writer
}

fn by_domain(schema: &mut Schema) -> (Emails, Index<String, u8, String>) {
    let map: Emails = schema.ordered_map("emails");
    let domain = |_: &u8, email: &String| email.split_once('@').unwrap().1.to_owned();
    (map, schema.unique_index("domains", map, domain))
}

fn switched(old: &Writer) -> (Writer, (Emails, Index<String, u8, String>)) {
    let (mut new, handles) = build(by_domain);
    new.follow(old.layout()).unwrap();
    new.restore(&mut &checkpoint(old)[..]).unwrap();
    assert_eq!(handles.1.iter(&new.store().view()).count(), 2);
    new.switch(&new.layout().clone()).unwrap();
    (new, handles)
}

#[test]
fn stored_entries_that_an_index_would_refuse_are_reported_and_stop_nothing() {
    let old = old_emails();
    let ((mut new, _), (mut restored, _)) = (switched(&old), build(by_domain));
    restored.restore(&mut &checkpoint(&new)[..]).unwrap();
    let (mut migrated, _) = build(|schema| by_domain(schema.migrate("emails", 2, |it: String| it)));
    migrate(&old, &mut migrated).unwrap();

    let flaws = new.take_index_flaws();
    assert_eq!(flaws.len(), 2);
    assert_says(
        &flaws[0],
        &[
            "`domains`",
            "refused 2",
            "at 2",
            "panicked",
            "Index::omitted",
        ],
    );
    assert_says(&flaws[1], &["refused 1", r#"at ["a",4]"#, "unique"]);
    assert_eq!(restored.take_index_flaws(), flaws);
    assert_eq!(migrated.take_index_flaws(), flaws);
    assert!(new.take_index_flaws().is_empty());
}

#[test]
fn an_entry_that_an_index_leaves_out_can_be_read_repaired_and_removed() {
    for (repaired, removed) in [(2, 3), (3, 2)] {
        let (mut writer, (map, index)) = switched(&old_emails());
        let store = writer.store();
        assert_eq!(index.omitted(&store.view()), [2, 3]);
        assert_eq!(map.get(&store.view(), &2).unwrap(), "bob");
        commit(&mut writer, |run| map.insert(run, repaired, "ed@e".into()));
        assert!(commit(&mut writer, |run| map.remove(run, &removed)));
        assert_eq!(index.omitted(&store.view()), []);
        assert!(
            index
                .iter(&store.view())
                .map(|it| it.0)
                .eq([1, 4, repaired])
        );
        writer.restore(&mut &checkpoint(&writer)[..]).unwrap();
    }
}

#[test]
fn duplicates_in_a_unique_index_can_be_updated_but_not_joined() {
    let (mut writer, (map, index)) = switched(&old_emails());
    commit(&mut writer, |run| map.insert(run, 4, "dina@a".into()));
    let store = writer.store();
    assert!(index.get_all(&store.view(), "a").map(|it| it.0).eq([1, 4]));
    commit(&mut writer, |run| map.remove(run, &1));
    let mut scratch = Scratch::default();
    let mut run = writer.begin(&mut scratch, RunId(0));
    map.insert(&mut run, 5, "ed@a".into());
    assert_says(run.commit().unwrap_err(), &["unique"]);
}

#[test]
fn another_map_or_uniqueness_needs_a_higher_version() {
    let program = |map: usize, is_unique, version| {
        let declared = build(|schema| {
            let map = [scores(schema), schema.ordered_map("others")][map];
            schema.version("ranks", version);
            match is_unique {
                true => schema.unique_index("ranks", map, |_, score| *score),
                false => schema.index("ranks", map, |_, score| *score),
            }
        });
        declared.0
    };
    let old = program(0, false, 1);
    for (map, is_unique, kind) in [(0, true, "to unique index"), (1, false, "of `others`")] {
        let refusal = program(map, is_unique, 1)
            .compare(old.layout())
            .unwrap_err();
        assert_says(refusal, &[kind, r#"schema.version("ranks", 2)"#]);
        migrate(&old, &mut program(map, is_unique, 2)).unwrap();
    }
}

#[test]
fn an_index_follows_its_map_through_a_rename() {
    let (mut renamed, index) = build(|schema| {
        let map = schema.rename("scores", "points").ordered_map("points");
        schema.unique_index("ranks", map, |_, score| *score)
    });
    migrate(&indexed().0, &mut renamed).unwrap();
    assert_eq!(ranked(&renamed.store(), index), [2, 1]);
}

#[test]
fn a_changed_function_is_found_by_a_restore_and_by_a_write() {
    let functions: [fn(&u8, &u32) -> u32; 2] = [
        |_, score| score + 1,
        |_, score| if *score == 20 { panic!() } else { *score },
    ];
    for (case, function) in functions.into_iter().enumerate() {
        let (mut old, (old_map, _)) = indexed();
        let (mut new, map) = build(|schema| {
            let map = scores(schema);
            schema.unique_index("ranks", map, function);
            map
        });
        let descriptor = describe(&old, |tx| old_map.insert(tx, 3, 20));
        deliver(&mut old, &descriptor).unwrap();
        let refusal = new.restore(&mut &checkpoint(&old)[..]).unwrap_err();
        assert_says(refusal, &["`scores`", r#"schema.version("ranks", 2)"#]);
        if case == 0 {
            deliver(&mut new, &descriptor).unwrap();
            let mut scratch = Scratch::default();
            let mut run = new.begin(&mut scratch, RunId(0));
            map.remove(&mut run, &3);
            assert_says(run.commit().unwrap_err(), &["`ranks`", "schema.version"]);
        }
    }
}

#[test]
fn a_checkpoint_holds_the_indexes_that_there_were_when_it_was_captured() {
    let (mut writer, (map, _)) = indexed();
    commit(&mut writer, |run| map.insert(run, 3, 20));
    let (captured, expected, mut written) = (writer.checkpoint(), checkpoint(&writer), Vec::new());
    let (mut old, old_map) = build(scores);
    writer.follow(old.layout()).unwrap();
    captured.write_to(&mut written).unwrap();
    assert_eq!(written, expected);

    // A later one lacks the index, and the records of its updates too.
    commit(&mut old, |run| old_map.insert(run, 3, 20));
    let digest_end = 37;
    assert_eq!(
        checkpoint(&writer)[digest_end..],
        checkpoint(&old)[digest_end..]
    );
}
