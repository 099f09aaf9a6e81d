//! Reading and writing real types in other shapes.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;

use htr_stm_core::shape::{Resolver, Rules, project};
use htr_stm_core::{Schema, Shape, Value};

use crate::tracing::Sku;
use crate::{assert_says, types};

fn read<Old: Value, New: Value>(old: &Old, rules: Rules) -> Result<New, String> {
    let resolver = Resolver::new(&Shape::of::<Old>(), &Shape::of::<New>(), rules);
    let resolver = resolver.map_err(|mismatch| format!("mismatch: {mismatch}"))?;
    (resolver.decode(&postcard::to_stdvec(old).unwrap())).map_err(|error| format!("value: {error}"))
}

fn write<New: Value, Old: Value>(new: &New) -> Result<Old, String> {
    let mut bytes = Vec::new();
    let written = project(new, &Shape::of::<New>(), &Shape::of::<Old>(), &mut bytes);
    assert!(written.is_ok() || bytes.is_empty());
    written.map_err(|error| error.to_string())?;
    Ok(postcard::from_bytes(&bytes).unwrap())
}

types! {
    struct Before { id: u32, name: String, states: Vec<StateBefore> }
    enum StateBefore { Open, Closed { at: u16 } }
    struct After { states: Vec<State>, #[serde(alias = "name")] title: String, note: Option<String>, id: Id, #[serde(default = "seven")] rank: u8 }
    enum State { Frozen, #[serde(alias = "Closed")] Shut { at: u64 }, Open { #[serde(default)] since: u8 } }
    struct Id(i64);
}

fn seven() -> u8 {
    7
}

#[test]
fn everyday_changes_are_read_by_name_and_written_back() {
    let before = Before {
        id: u32::MAX,
        name: "x".into(),
        states: vec![StateBefore::Closed { at: 300 }, StateBefore::Open],
    };
    let mut after = After {
        states: vec![State::Shut { at: 300 }, State::Open { since: 0 }],
        title: "x".into(),
        note: None,
        id: Id(u32::MAX.into()),
        rank: 7,
    };
    assert_eq!(read(&before, Rules::Stored), Ok(after.clone()));
    after.note = Some("dropped".into());
    assert_eq!(write(&after), Ok(before.clone()));
    assert_eq!(read(&after, Rules::Results), Ok(before));

    after.id = Id(-1);
    assert_says(
        write::<_, Before>(&after).unwrap_err(),
        &["-1 does not fit u32"],
    );
    after.states.push(State::Frozen);
    assert_says(
        write::<_, Before>(&after).unwrap_err(),
        &["no variant `Frozen`"],
    );
    assert_eq!(
        read(&vec![1_u8, 2], Rules::Stored),
        Ok(CString::new([1, 2]).unwrap())
    );
}

#[test]
fn a_wider_float_keeps_every_bit() {
    for bits in [0x7f80_0001, 0xffc0_1234, 0x8000_0000, 1, 1.1_f32.to_bits()] {
        let wide: f64 = read(&f32::from_bits(bits), Rules::Stored).unwrap();
        assert_eq!(write(&wide).map(f32::to_bits), Ok(bits));
    }
    assert_says(
        write::<_, f32>(&0.1_f64).unwrap_err(),
        &["0.1 does not fit f32"],
    );
}

#[test]
fn each_set_of_rules_allows_a_little_more() {
    types! {
        enum Two { A, B }
        enum One { B }
        struct Both { a: u8, b: u8 }
        struct Last { b: u8 }
    }
    assert_says(
        read::<_, One>(&Two::B, Rules::Stored).unwrap_err(),
        &["mismatch", "lost the variant `A`"],
    );
    assert_eq!(read(&Two::B, Rules::Arguments), Ok(One::B));
    assert_says(
        read::<_, One>(&Two::A, Rules::Arguments).unwrap_err(),
        &["value:", "no variant `A`"],
    );

    let both = Both { a: 1, b: 2 };
    assert_says(
        read::<_, Last>(&both, Rules::Arguments).unwrap_err(),
        &["lost the field `a`"],
    );
    assert_eq!(read(&both, Rules::Results), Ok(Last { b: 2 }));
    assert_says(
        read::<_, Both>(&Last { b: 2 }, Rules::Results).unwrap_err(),
        &["gained the field `a`", "serde(default)"],
    );
    assert_says(
        read::<_, u64>(&1_i64, Rules::Arguments).unwrap_err(),
        &["from i64 to u64"],
    );
    assert_eq!(read(&1_i64, Rules::Results), Ok(1_u8));
    assert_says(
        read::<_, BTreeSet<u8>>(&vec![1_u8, 1], Rules::Stored).unwrap_err(),
        &["a list to a BTreeSet"],
    );
    assert_says(
        read::<_, [u8; 2]>(&[0_u8; 3], Rules::Results).unwrap_err(),
        &["3 elements to 2"],
    );
}

#[test]
fn a_mismatch_names_the_field_and_both_shapes() {
    types! {
        struct Account<T> { history: Vec<Event<T>> }
        enum Event<T> { Paid { amount: T } }
    }
    assert_eq!(
        read::<Account<i64>, Account<u64>>(&Account { history: vec![] }, Rules::Stored)
            .unwrap_err(),
        "mismatch: `value.history[]::Paid.amount` has changed from i64 to u64 (it is written as \
         `{ history: Vec<enum { Paid { amount: i64 } }> }` and read as \
         `{ history: Vec<enum { Paid { amount: u64 } }> }`)"
    );
}

#[test]
fn an_alias_that_matches_twice_is_refused() {
    types! {
        enum Apart { A, B }
        enum Merged { #[serde(alias = "A")] B }
    }
    assert_says(
        read::<_, Merged>(&Apart::A, Rules::Stored).unwrap_err(),
        &["more than one match"],
    );
    assert_says(
        read::<_, Apart>(&Merged::B, Rules::Results).unwrap_err(),
        &["more than one match"],
    );
}

#[test]
fn opaque_parts_are_read_only_where_nothing_has_moved() {
    types! {
        struct Old { line: (Sku, u32), n: u8 }
        struct Renamed { line: (Sku, u32), #[serde(alias = "n")] m: u8 }
        struct Moved { n: u8, line: (Sku, u32) }
        struct Checked { sku: Sku }
        struct Extended { sku: Sku, #[serde(default)] count: u8 }
    }
    let sku = Sku("SKU-1".into());
    let line = (sku.clone(), 5);
    let old = Old {
        line: line.clone(),
        n: 1,
    };
    assert_eq!(read(&old, Rules::Stored), Ok(Renamed { line, m: 1 }));
    assert_says(
        read::<_, Moved>(&old, Rules::Results).unwrap_err(),
        &["value.line.1", "schema.sample"],
    );

    assert_says(
        read::<_, Extended>(&Checked { sku: sku.clone() }, Rules::Stored).unwrap_err(),
        &["`count`", "schema.sample"],
    );
    let own = Schema::new().sample(&sku).shape_of::<Extended>();
    let resolver = Resolver::new(&Shape::of::<Checked>(), &own, Rules::Stored).unwrap();
    assert_eq!(
        resolver.decode(b"\x05SKU-1"),
        Ok(Extended { sku, count: 0 })
    );
}

#[test]
fn any_value_is_written_as_json() {
    fn json<T: Value>(value: T) -> String {
        let (bytes, mut out) = (postcard::to_stdvec(&value).unwrap(), Vec::new());
        Shape::of::<T>().write_json(&bytes, &mut out).unwrap();
        String::from_utf8(out).unwrap()
    }
    assert_eq!(
        json(vec![StateBefore::Open, StateBefore::Closed { at: 3 }]),
        r#"["Open",{"Closed":{"at":3}}]"#
    );
    assert_eq!(
        json((f64::NAN, f32::NEG_INFINITY, 1e300, 0.5_f32)),
        r#"["NaN","-inf",1e300,0.5]"#
    );
    assert_eq!(
        json((1_u128 << 64, -5_i128, u64::MAX)),
        r#"["18446744073709551616",-5,18446744073709551615]"#
    );
    assert_eq!(
        json(("\"\\\né".to_owned(), '\0', (), None::<u8>)),
        r#"["\"\\\u000aé","\u0000",null,null]"#
    );
    assert_eq!(
        json(BTreeMap::from([(-1, CString::new([7]).unwrap())])),
        r#"{"-1":[7]}"#
    );
    assert_eq!(json(BTreeMap::from([((1, 2), true)])), "[[[1,2],true]]");
}
