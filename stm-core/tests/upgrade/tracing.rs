//! The shapes of real types.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::CString;
use std::net::IpAddr;
use std::num::{NonZeroI8, NonZeroU32};
use std::time::{Duration, SystemTime};

use htr_stm_core::{Link, Schema, Shape};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::types;

#[track_caller]
fn assert_shape<T: DeserializeOwned>(expected: &str) {
    assert_eq!(Shape::of::<T>().to_string(), expected);
    assert_eq!(Shape::of::<T>(), Shape::of::<T>());
}

types! {
    /// Accepts no value that tracing would think of.
    #[derive(PartialOrd, Ord)]
    #[serde(try_from = "String")]
    pub struct Sku(pub String);
}

impl TryFrom<String> for Sku {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.starts_with("SKU-")
            .then_some(Self(text))
            .ok_or("not a SKU")
    }
}

#[test]
fn standard_types() {
    assert_shape::<(NonZeroU32, NonZeroI8, char, f32, usize)>("(u32, i8, char, f32, u64)");
    assert_shape::<(Duration, bool)>("({ secs: u64, nanos: u32 }, bool)");
    assert_shape::<SystemTime>("{ secs_since_epoch: u64, nanos_since_epoch: u32 }");
    assert_shape::<IpAddr>("enum { V4([u8; 4]), V6([u8; 16]) }");
    assert_shape::<Result<(), String>>("enum { Ok, Err(String) }");
    assert_shape::<BTreeMap<Link<u8>, [i128; 32]>>("Map<u64, [i128; 32]>");
    assert_shape::<(HashSet<u8>, BTreeSet<u8>)>("(HashSet<u8>, BTreeSet<u8>)");
    assert_eq!(Shape::of::<CString>(), Shape::of::<Vec<u8>>(), "bytes");
}

#[test]
fn recursive_types() {
    types! {
        enum Expr { Add(Box<Expr>, Box<Expr>), Call { function: Box<Function>, lazy: bool }, Number(i32) }
        struct Function { body: Expr, name: String }
        #[serde(transparent)]
        struct Tree(Vec<(Tree, Tree)>);
        struct Endless(Box<Endless>);
        struct Barren { next: Box<Barren>, tail: u8 }
    }
    assert_shape::<Expr>(
        "enum { Add(.., ..), Call { function: { body: .., name: String }, lazy: bool }, Number(i32) }",
    );
    assert_shape::<Tree>("Vec<(.., ..)>");
    assert_shape::<(u8, Endless)>("(u8, ?)");
    assert_shape::<Barren>("{ next: .., tail: u8 }");
}

#[test]
fn types_are_told_apart_by_structure_and_not_by_name() {
    types! {
        struct Wrap<T> { inner: T }
        enum Never {}
        enum Inner { A, B(u8), C(Never) }
        enum Outer { X(Inner, Inner), Y(Option<Wrap<Inner>>) }
        #[serde(rename = "Wrap")]
        struct Namesake { inner: i64 }
        struct Id(u8);
    }
    assert_shape::<Wrap<Wrap<u8>>>("{ inner: { inner: u8 } }");
    assert_shape::<(Wrap<u8>, Namesake)>("({ inner: u8 }, { inner: i64 })");
    let inner = "enum { A, B(u8), C(enum {  }) }";
    assert_shape::<Outer>(&format!(
        "enum {{ X({inner}, {inner}), Y(Option<{{ inner: {inner} }}>) }}"
    ));
    assert_eq!(
        Shape::of::<(Wrap<i64>, Namesake, Id)>(),
        Shape::of::<(Namesake, Namesake, u8)>()
    );
}

#[test]
fn attributes() {
    mod as_text {
        use super::*;

        pub fn serialize<S: Serializer>(number: &u32, serializer: S) -> Result<S::Ok, S::Error> {
            number.to_string().serialize(serializer)
        }

        pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
            String::deserialize(deserializer)?
                .parse()
                .map_err(Error::custom)
        }
    }
    types! {
        #[serde(deny_unknown_fields)]
        struct Fields {
            #[serde(alias = "z", alias = "a")] m: u8,
            #[serde(skip)] cache: u8,
            #[serde(with = "as_text")] b: u32,
            #[serde(default, rename = "c")] renamed: i8,
        }
        enum Variants { #[serde(alias = "A", alias = "Z")] M(u8), B, #[serde(other)] Other }
        struct Tail(u8, #[serde(default)] u16);
    }
    assert_shape::<Fields>("{ a|m|z: u8, b: String, c: i8 = _ }");
    assert_shape::<Variants>("enum { A|M|Z(u8), B, Other }");
    assert_shape::<Tail>("(u8, u16 = _)");

    let mut schema = Schema::new();
    schema.queue::<(Fields, Variants)>("q");
    assert_eq!(
        schema.layout().to_string(),
        "q (version 1): queue of ({ m|a|z: u8, b: String, c: i8 = _ }, enum { M|A|Z(u8), B, Other })\n",
        "a stored type also serialises, which tells a name from its aliases"
    );
}

#[test]
fn plausible_values_get_past_common_checks() {
    struct Uuid;
    struct Date;
    impl<'de> Deserialize<'de> for Uuid {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            let len = CString::deserialize(deserializer)?.count_bytes();
            (len == 16)
                .then_some(Self)
                .ok_or(Error::custom("not 16 bytes"))
        }
    }
    impl<'de> Deserialize<'de> for Date {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            let text = String::deserialize(deserializer)?;
            let is_date = text.split('-').map(str::len).eq([4, 2, 2]);
            is_date.then_some(Self).ok_or(Error::custom("not a date"))
        }
    }
    assert_shape::<(Uuid, Date, i8)>("(Vec<u8>, String, i8)");
}

#[test]
fn only_what_cannot_be_reached_is_opaque_and_a_sample_reaches_it() {
    types! {
        struct Order { sku: Sku, line: (Sku, u32), prices: BTreeMap<Sku, i64> }
    }
    assert_shape::<Order>("{ sku: String, line: (String, ?), prices: Map<String, i64> }");
    assert_eq!(Shape::of::<Order>().opaque_paths(), ["value.line.1"]);
    let sku = || Sku("SKU-1".into());
    for shape in [
        Schema::new().sample(sku()).shape_of::<Order>(),
        Schema::new().sample((7, vec![sku()])).shape_of::<Order>(),
    ] {
        assert_eq!(
            shape.to_string(),
            "{ sku: String, line: (String, u32), prices: Map<String, i64> }"
        );
        assert!(!shape.is_opaque());
    }
}

#[test]
fn types_that_postcard_cannot_read_or_that_panic_are_opaque() {
    struct Panics;
    impl<'de> Deserialize<'de> for Panics {
        fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Self, D::Error> {
            panic!("a type that panics")
        }
    }
    types! {
        #[serde(untagged)]
        enum Untagged { A(u8), B(String) }
        struct Holder { any: Untagged, after: u8 }
    }
    assert_shape::<Holder>("{ any: ?, after: u8 }");
    assert_eq!(Shape::of::<Vec<Holder>>().opaque_paths(), ["value[].any"]);
    assert_shape::<(Option<Panics>, u8)>("(Option<?>, u8)");
}
