//! Holds an encoding to the bytes with which it was released.

use std::collections::BTreeSet;
use std::fmt::Debug;

use serde::de::IntoDeserializer;
use serde::de::value::Error;
use serde::{Deserialize, Serialize};

/// The bytes that `text` spells in hexadecimal, where `'word'` stands for a word's own bytes.
pub fn hex(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for word in text.split_whitespace() {
        match word.strip_prefix('\'') {
            Some(word) => bytes.extend(word.trim_end_matches('\'').bytes()),
            None => bytes.extend((0..word.len()).step_by(2).map(|at| {
                u8::from_str_radix(&word[at..at + 2], 16).expect("two hexadecimal digits")
            })),
        }
    }
    bytes
}

/// Asserts that `value` is written as these bytes, and is read back from them.
#[track_caller]
pub fn pin<'a, T: Serialize + Deserialize<'a> + Debug>(value: &T, text: &str) {
    let bytes: &[u8] = hex(text).leak();
    let encoded = postcard::to_stdvec(value).expect("it encodes");
    assert!(encoded == bytes, "{value:?} is now {encoded:02x?}");
    let (decoded, rest) = postcard::take_from_bytes::<T>(bytes).expect("it decodes");
    assert_eq!(
        (format!("{decoded:?}"), rest.len()),
        (format!("{value:?}"), 0)
    );
}

/// Pins values of an enum, and asserts that no variant lacks one.
#[track_caller]
pub fn pin_variants<'a, T: Serialize + Deserialize<'a> + Debug>(cases: &[(T, &str)]) {
    cases.iter().for_each(|(value, text)| pin(value, text));
    let pinned: BTreeSet<u32> = cases.iter().map(|it| hex(it.1)[0].into()).collect();
    // Serde answers an index past the last variant with the range that it expects.
    let exists = |index: &u32| {
        let variant = T::deserialize(IntoDeserializer::<Error>::into_deserializer(*index));
        !variant.is_err_and(|error| error.to_string().contains("variant index"))
    };
    let missing: Vec<_> = (0..128)
        .filter(exists)
        .filter(|it| !pinned.contains(it))
        .collect();
    assert!(missing.is_empty(), "variants {missing:?} have no case");
}

#[test]
#[should_panic(expected = "variants [1] have no case")]
fn a_variant_without_a_case_is_noticed() {
    #[derive(Debug, Serialize, Deserialize)]
    enum Grown {
        Old,
        New(u8),
    }
    pin_variants(&[(Grown::Old, "00")]);
}
