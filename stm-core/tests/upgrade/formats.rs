//! The bytes of shapes and layouts, which are stored and sent. Add cases; never change one.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashSet};
use std::fmt::Debug;

use htr_stm_core::{Shape, Value};

use crate::tracing::Sku;
use crate::{build, types};

#[track_caller]
fn assert_encoding<T: Value + PartialEq + Debug>(value: &T, expected: &str) {
    let bytes = postcard::to_stdvec(value).unwrap();
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(hex, expected.replace([' ', '\n'], ""));
    assert_eq!(postcard::from_bytes::<T>(&bytes).unwrap(), *value);
}

#[test]
fn shapes_keep_their_bytes() {
    types! {
        enum Tree { #[serde(alias = "K")] L, N { a: Box<Tree>, b: Option<u8> } }
        #[serde(untagged)]
        enum Any { A(u8) }
        struct Hidden { a: (Sku, u8), b: Any }
    }
    type Numbers = (
        bool,
        u8,
        u16,
        u32,
        u64,
        u128,
        i8,
        i16,
        i32,
        i64,
        i128,
        f32,
        f64,
        char,
        String,
    );
    assert_encoding(
        &Shape::of::<Numbers>(),
        "10 04 00 0f 000001 000002 000003 000004 000005 000006 000007 000008 000009 00000a 00000b
         00000c 00000d 00000e 00000f
         0000 0001 0002 0003 0004 0005 0006 0007 0008 0009 000a 000b 000c 000d 000e",
    );
    assert_encoding(
        &Shape::of::<BTreeMap<BTreeSet<u8>, Vec<HashSet<u8>>>>(),
        "05 030102 020103 020004 0001 020203",
    );
    assert_encoding(
        &Shape::of::<Tree>(),
        "05 05 02 02014b014c 00 01 01014e 00 02  040100  0402 02 010161 00 00 010162 01 03  0104 0001",
    );
    assert_encoding(
        &Shape::of::<Hidden>(),
        "05 0402 02 010161 00 01 010162 02 02  0400 02 000003 000004  06 000e 07",
    );
}

#[test]
fn a_binary_heap_and_an_unchecked_hash_keep_their_bytes() {
    let (writer, _) = build(|schema| schema.queue::<Sku>("q"));
    assert_encoding(writer.layout(), "01 0171 04 01 010004 01 01 01000e 00 02");
    assert_encoding(&Shape::of::<BinaryHeap<u8>>(), "02 020301 0001");
}

#[test]
fn layouts_keep_their_bytes() {
    let (writer, _) = build(|schema| {
        schema.version("m", 2).map::<String, u8>("m");
        schema.array("a", 3, |_| true);
        schema.heap::<u8>("h");
        schema.queue::<u8>("q");
        schema.var("v", 0_u128)
    });
    assert_encoding(
        writer.layout(),
        "05 0161 0103 01 010004 01 01 010000 01 01
            0168 03   01 010004 01 01 010001 01 01
            016d 02   02 01000e 00 01 010001 01 01
            0171 04   01 010004 01 01 010001 01 01
            0176 00   01 010004 01 01 010005 00 01",
    );
}
