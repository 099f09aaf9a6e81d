//! Changes that take a few lines, and the messages for those that are missing.

use std::collections::BTreeSet;

use htr_stm_core::{Conflict, Fit, Layout, Link, RestoreError, Schema, Writer, dump};

use crate::support::{checkpoint, commit, deliver, describe};
use crate::tracing::Sku;
use crate::{assert_says, build, types};

pub fn migrate(old: &Writer, new: &mut Writer) -> Result<(), RestoreError> {
    assert_eq!(new.compare(old.layout()), Ok(Fit::Migration));
    let mut untyped = Writer::untyped(old.layout());
    untyped.restore(&mut &checkpoint(old)[..]).unwrap();
    let bytes = [checkpoint(&untyped), vec![42]].concat();
    let mut input = &bytes[..];
    let migrated = new.migrated(old.layout(), &mut input)?;
    assert_eq!(input, [42]);
    new.install(migrated);
    Ok(())
}

fn dumped(writer: &Writer, only: Option<&str>) -> Vec<String> {
    let mut out = Vec::new();
    dump(
        writer.layout(),
        &mut &checkpoint(writer)[..],
        only,
        &mut out,
    )
    .unwrap();
    let mut lines = Vec::from_iter(String::from_utf8(out).unwrap().lines().map(str::to_owned));
    lines.sort();
    lines
}

types! {
    struct AccountV1 { owner: String, cents: i32 }
    /// The same, as the new program keeps it.
    struct Frozen { cents: i64, owner: String }
    struct Account { mills: i64 }
}

#[test]
fn every_kind_of_collection_is_migrated() {
    let (mut old, (accounts, nodes, jobs, slots, kept)) = build(|schema| {
        schema.var("junk", 1);
        (
            schema.map("accounts"),
            schema.heap("nodes"),
            schema.queue("jobs"),
            schema.array("slots", 2, |n| n.to_string()),
            schema.var("kept", 0),
        )
    });
    let link: Link<u8> = commit(&mut old, |run| {
        accounts.insert(
            run,
            7_u32,
            AccountV1 {
                owner: "ann".into(),
                cents: -5,
            },
        );
        (1..4_u8).for_each(|job| jobs.push(run, job));
        slots.set(run, 1, "set".into());
        nodes.create(run, 3)
    });
    let early = describe(&old, |tx| kept.set(tx, 2));
    commit(&mut old, |run| (jobs.pop(run), kept.set(run, 1)));

    let start = |factor: i64| {
        build(|schema| {
            schema
                .migrate("balances", 3, move |cents: i64| Account {
                    mills: cents * factor,
                })
                .migrate_entries("balances", 2, |id: u64, old: Frozen| {
                    (format!("{}-{id}", old.owner), old.cents)
                })
                .migrate("nodes", 2, |old: u8| old.to_string())
                .migrate("jobs", 2, |old: u8| old * 10)
                .rename("accounts", "ledger")
                .rename("ledger", "balances")
                .remove("junk");
            schema.array("slots", 3, |_| "new".to_owned());
            schema.var("kept", 0);
            schema.var("fresh", true);
            (
                schema.map::<String, Account>("balances"),
                schema.heap::<String>("nodes"),
                schema.queue::<u8>("jobs"),
            )
        })
    };
    let (mut new, (balances, nodes, jobs)) = start(10);
    migrate(&old, &mut new).unwrap();
    let link: Link<String> = postcard::from_bytes(&postcard::to_stdvec(&link).unwrap()).unwrap();
    let link_key: u64 = postcard::from_bytes(&postcard::to_stdvec(&link).unwrap()).unwrap();
    assert_eq!(
        dumped(&new, None),
        [
            r#"{"collection":"balances","key":"ann-7","value":{"mills":-50}}"#,
            r#"{"collection":"fresh","key":null,"value":true}"#,
            r#"{"collection":"jobs","key":0,"value":20}"#,
            r#"{"collection":"jobs","key":1,"value":30}"#,
            r#"{"collection":"kept","key":null,"value":1}"#,
            &format!(r#"{{"collection":"nodes","key":{link_key},"value":"3"}}"#),
            r#"{"collection":"slots","key":0,"value":"0"}"#,
            r#"{"collection":"slots","key":1,"value":"set"}"#,
            r#"{"collection":"slots","key":2,"value":"new"}"#,
        ]
    );
    assert_eq!(dumped(&new, Some("jobs")).len(), 2);
    let unknown = dump(new.layout(), &mut &[][..], Some("junk"), &mut Vec::new());
    assert_says(
        unknown.unwrap_err(),
        &["no collection `junk`", "`balances`"],
    );

    let stats = new.store().stats();
    assert_eq!([stats.clock, stats.horizon], [old.clock(); 2]);
    assert_eq!(deliver(&mut new, &early), Err(Conflict));
    for (factor, is_equal) in [(10, true), (11, false)] {
        let mut other = start(factor).0;
        migrate(&old, &mut other).unwrap();
        assert_eq!(other.digest() == new.digest(), is_equal);
    }
    commit(&mut new, |run| {
        assert_eq!(
            (balances.get(run, "ann-7"), balances.len(run)),
            (Some(Account { mills: -50 }), 1)
        );
        assert_eq!(
            (nodes.get(run, link), jobs.pop(run)),
            (Some("3".into()), Some(20))
        );
    });
    assert_eq!(
        start(10).0.compare(new.layout()),
        Ok(Fit::Same),
        "the lines are inert"
    );
}

fn numbers(declare: impl FnOnce(&mut Schema) -> &mut Schema) -> Writer {
    let (writer, _) = build(|schema| declare(schema).map_with("m", || [(1_u8, 10_i64), (2, 20)]));
    writer
}

#[test]
fn a_chain_starts_at_the_stored_version_and_can_be_deleted() {
    let mut third = numbers(|schema| {
        schema
            .migrate("m", 2, |n: i64| n * 1000)
            .migrate("m", 3, |n: i64| n + 1)
    });
    migrate(&numbers(|schema| schema.version("m", 2)), &mut third).unwrap();
    assert_eq!(
        dumped(&third, None)[0],
        r#"{"collection":"m","key":1,"value":11}"#
    );
    let tidied = numbers(|schema| schema.version("m", 3));
    assert_eq!(tidied.compare(third.layout()), Ok(Fit::Same));
    let first = numbers(|schema| schema);
    assert_says(
        tidied.compare(first.layout()).unwrap_err(),
        &[r#"schema.migrate("m", 2,"#],
    );
    assert_says(
        first.compare(third.layout()).unwrap_err(),
        &[r#"schema.version("m", 3)"#],
    );
}

#[test]
fn a_migration_that_fails_names_the_entry_and_changes_nothing() {
    let old = numbers(|schema| schema);
    let mut panics = numbers(|schema| schema.migrate("m", 2, |n: i64| 100 / (n - 20)));
    let before = checkpoint(&panics);
    assert_says(
        migrate(&old, &mut panics).unwrap_err(),
        &["collection `m` fails at key 2", "divide by zero"],
    );
    assert_eq!(checkpoint(&panics), before);

    let mut merges = numbers(|schema| schema.migrate_entries("m", 2, |_: u8, n: i64| (0_u8, n)));
    assert_says(migrate(&old, &mut merges).unwrap_err(), &["same new key"]);
    let (mut merges, _) = build(|schema| {
        schema
            .migrate_entries("m", 2, |_: u8, n: i64| (String::new(), n))
            .map::<String, i64>("m")
    });
    assert_says(migrate(&old, &mut merges).unwrap_err(), &["same new key"]);
}

fn layout<T>(declare: impl FnOnce(&mut Schema) -> T) -> Layout {
    build(declare).0.layout().clone()
}

#[test]
fn keys_that_hash_otherwise_and_sets_that_sort_otherwise_are_migrated_with_no_code() {
    types! {
        struct Id(u8);
        #[derive(PartialOrd, Ord)] enum Short { A, B }
        #[derive(PartialOrd, Ord)] enum Longer { A, B, C }
        #[derive(PartialOrd, Ord)] enum Reversed { B, A }
    }
    let (mut wrapped, map) = build(|schema| schema.map::<Id, i64>("m"));
    let old = numbers(|schema| schema);
    assert_says(
        wrapped.follow(old.layout()).unwrap_err(),
        &["`m` must be migrated"],
    );
    migrate(&old, &mut wrapped).unwrap();
    assert_eq!(map.get(&wrapped.store().view(), &Id(2)), Some(20));

    let stored = layout(|schema| schema.map::<Short, BTreeSet<Short>>("m"));
    let fits = [
        build(|schema| schema.map::<Longer, BTreeSet<Longer>>("m")).0,
        build(|schema| schema.map::<Reversed, BTreeSet<Short>>("m")).0,
        build(|schema| schema.map::<Short, BTreeSet<Reversed>>("m")).0,
    ];
    assert_eq!(
        fits.map(|new| new.compare(&stored).unwrap()),
        [Fit::Everyday, Fit::Migration, Fit::Migration]
    );
}

#[test]
fn a_refusal_says_which_line_to_add() {
    fn refusal<T>(stored: &Layout, declare: impl FnOnce(&mut Schema) -> T) -> String {
        build(declare).0.compare(stored).unwrap_err().to_string()
    }
    let stored = &layout(|schema| schema.map::<u8, AccountV1>("m"));
    assert_says(
        refusal(stored, |_| ()),
        &["collection `m`", r#"schema.remove("m")"#],
    );
    assert_says(
        refusal(stored, |schema| schema.queue::<AccountV1>("m")),
        &["from map to queue"],
    );
    assert_says(
        refusal(stored, |schema| schema.map::<u8, Account>("m")),
        &[
            "collection `m`",
            "field `owner`",
            "{ owner: String, cents: i32 }",
            "{ mills: i64 }",
            r#"schema.migrate("m", 2,"#,
        ],
    );
    assert_says(
        refusal(stored, |schema| schema.map::<i8, AccountV1>("m")),
        &["`key` has changed from u8 to i8", "migrate_entries"],
    );
    assert_says(
        refusal(stored, |schema| {
            schema.migrate("m", 2, |old: u8| old).map::<u8, u8>("m")
        }),
        &["its migration from version 1", "a struct to u8"],
    );
    let stored = &layout(|schema| [schema.array("a", 3, |_| 0), schema.array("b", 3, |_| 0)]);
    assert_says(
        refusal(stored, |schema| schema.array("a", 2, |_| 0)),
        &["array[3] to array[2]"],
    );
    assert_says(
        refusal(stored, |schema| {
            schema.rename("a", "b").array("b", 3, |_| 0)
        }),
        &["both become `b`"],
    );
}

#[test]
fn an_opaque_collection_gets_its_shape_from_a_sample_and_can_then_be_migrated() {
    let program = |has_sample: bool, version| {
        let (writer, _) = build(|schema| {
            has_sample.then(|| schema.sample(Sku("SKU-1".into())));
            (version == 2).then(|| schema.migrate("q", 2, |old: (Sku, u8)| old));
            schema.queue::<(Sku, u8)>("q")
        });
        writer
    };
    let (opaque, sampled) = (program(false, 1), program(true, 1));
    assert_eq!(opaque.layout().collections()[0].opaque_paths(), ["value.1"]);
    assert_says(
        program(true, 2).compare(opaque.layout()).unwrap_err(),
        &["`value.1`", "schema.sample"],
    );
    assert_eq!(sampled.compare(opaque.layout()), Ok(Fit::Everyday));
    assert_eq!(
        program(true, 2).compare(sampled.layout()),
        Ok(Fit::Migration)
    );
}

#[test]
fn mistakes_are_found_when_the_schema_is_built() {
    type Mistake = fn(&mut Schema) -> &mut Schema;
    let mistakes: [(Mistake, &str); 11] = [
        (
            |schema| schema.migrate("typo", 2, |n: u8| n),
            "not declared",
        ),
        (
            |schema| schema.migrate("v", 2, |n: u8| u16::from(n)),
            "gives `u16` where `u8` is needed",
        ),
        (
            |schema| {
                schema
                    .migrate("v", 2, |n: u8| n)
                    .migrate("v", 3, |n: i8| n as u8)
            },
            "gives `u8` where `i8`",
        ),
        (
            |schema| schema.migrate("v", 2, |n: u8| n).migrate("v", 4, |n: u8| n),
            "lacks a migration to version 3",
        ),
        (
            |schema| schema.migrate("v", 2, |n: u8| n).migrate("v", 2, |n: u8| n),
            "two migrations",
        ),
        (
            |schema| schema.migrate("v", 1, |n: u8| n),
            "first migration is to version 2",
        ),
        (
            |schema| schema.migrate_entries("v", 2, |key: u64, n: u8| (key, n)),
            "not a map",
        ),
        (|schema| schema.remove("v"), "also declared"),
        (
            |schema| schema.rename("a", "typo"),
            "`typo` is not declared",
        ),
        (
            |schema| schema.rename("a", "b").rename("b", "a"),
            "is not declared",
        ),
        (|schema| schema.rename("a", "v").remove("a"), "twice"),
    ];
    for (mistake, reason) in mistakes {
        let mut schema = Schema::new();
        mistake(&mut schema).var("v", 0_u8);
        assert_says(schema.build().unwrap_err(), &[reason]);
    }
}
