//! Values of all sorts, and values that misbehave.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::fmt::Debug;

use htr_stm_core::{Clock, EncodeError, RunId, Schema, SchemaError, Scratch, Value};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::support::{checkpoint, collect_all, commit, deliver, describe, panic_message};

/// Takes two values through every path, and returns whether they were stored in place.
fn survives<T: Value + Clone + Debug>(first: T, second: T) -> bool {
    let expected = format!("{:?}", [&first, &second]);
    let mut schema = Schema::new();
    let (a, b) = (
        schema.var("a", second.clone()),
        schema.var("b", first.clone()),
    );
    let mut writer = schema.build().unwrap();
    let descriptor = describe(&writer, |tx| a.set(tx, b.get(tx).unwrap()));
    deliver(&mut writer, &descriptor).unwrap();
    commit(&mut writer, |run| b.set(run, second));
    let in_place = writer.store().stats().old_value_bytes == 0;
    writer.restore(&mut &checkpoint(&writer)[..]).unwrap();
    let store = writer.store();
    let view = store.view();
    assert_eq!(
        format!("{:?}", [a.get_ref(&view), b.get_ref(&view)]),
        expected
    );
    in_place
}

#[test]
fn word_sized_values_are_stored_in_place() {
    macro_rules! extremes {
        ($($type:ty),+; $($small:ty),+) => {
            $(assert!(survives(<$type>::MIN, <$type>::MAX));)+
            $(assert!(survives(<$small>::MIN, <$small>::MAX));
            assert!(survives(Some(<$small>::MIN), Some(<$small>::MAX)));
            assert!(survives(None, Some(<$small>::default())));)+
        };
    }
    extremes!(u64, i64, usize, isize, f64; u8, u16, u32, i8, i16, i32, f32, char);
    assert!(survives(true, false) && survives(Some(false), None) && survives((), ()));
    assert!(survives(f64::NAN, -0.0));
}

#[test]
fn other_values_are_boxed() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    enum Shape {
        Point,
        Line(u8, u32),
        Text { body: String },
    }
    assert!(!survives((1_u8, 2_u32), (3, 4)), "a type with padding");
    assert!(!survives(None, Some(u64::MAX)) && !survives(0, u128::MAX));
    assert!(!survives(vec![], vec![0_u8, 200]) && !survives(String::new(), "é".into()));
    assert!(!survives(
        vec![Shape::Point, Shape::Line(1, 2)],
        vec![Shape::Text { body: "x".into() }]
    ));
}

#[test]
fn a_large_value_is_lent_not_copied() {
    let mut schema = Schema::new();
    let blob = schema.var("blob", vec![1_u8; 1 << 20]);
    let mut writer = schema.build().unwrap();
    let store = writer.store();
    let view = store.view();
    let lent = blob.get_ref(&view);
    assert_eq!(lent.as_ptr(), blob.get_ref(&view).as_ptr());
    commit(&mut writer, |run| {
        let own = vec![2; 1 << 20];
        let address = own.as_ptr();
        blob.set(run, own);
        assert_eq!(blob.get_ref(run).as_ptr(), address);
    });
    collect_all(&mut writer);
    drop(writer);
    assert!(lent.iter().all(|&byte| byte == 1));
}

#[test]
fn skipped_fields_are_reset_in_both_modes_and_at_the_start() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Cached(u8, #[serde(skip)] u8);
    let mut schema = Schema::new();
    let array = schema.array("array", 3, |_| Cached(1, 9));
    let mut writer = schema.build().unwrap();
    let descriptor = describe(&writer, |tx| array.set(tx, 1, Cached(2, 9)));
    deliver(&mut writer, &descriptor).unwrap();
    commit(&mut writer, |run| array.set(run, 2, Cached(3, 9)));
    assert!(
        array
            .iter(&writer.store().view())
            .map(|c| (c.0, c.1))
            .eq([(1, 0), (2, 0), (3, 0)])
    );
}

/// A byte that goes wrong in one way or another.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Fickle(u8);

const FAILS_TO_ENCODE: u8 = 1;
const FAILS_TO_DECODE: u8 = 2;
const DRIFTS: u8 = 3;
const PANICS: u8 = 4;

impl Serialize for Fickle {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            FAILS_TO_ENCODE => Err(serde::ser::Error::custom("no")),
            byte => serializer.serialize_u8(byte),
        }
    }
}

impl<'de> Deserialize<'de> for Fickle {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match u8::deserialize(deserializer)? {
            FAILS_TO_DECODE => Err(serde::de::Error::custom("no")),
            DRIFTS => Ok(Self(0)),
            PANICS => panic!("a fickle value"),
            byte => Ok(Self(byte)),
        }
    }
}

#[test]
fn a_value_that_does_not_survive_is_refused_and_changes_nothing() {
    let cases = [
        (FAILS_TO_ENCODE, "not encode"),
        (FAILS_TO_DECODE, "not decode"),
        (DRIFTS, "another value"),
    ];
    for (byte, reason) in cases {
        let mut schema = Schema::new();
        let (count, fickle) = (schema.var("count", 0), schema.var("fickle", Fickle(0)));
        let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
        let (store, mut out) = (writer.store(), vec![42]);
        let mut tx = store.begin(&mut scratch, RunId(0));
        fickle.set(&mut tx, Fickle(byte));
        let error = tx.encode(&mut out).unwrap_err();
        assert!(
            error.collection == "fickle" && error.reason.contains(reason),
            "{error}"
        );
        assert_eq!(out, [42]);
        drop(tx);

        let mut run = writer.begin(&mut scratch, RunId(0));
        count.set(&mut run, 1);
        fickle.set(&mut run, Fickle(byte));
        assert_eq!(run.commit(), Err(error.clone()));
        assert_eq!((store.clock(), count.get(&store.view())), (Clock(0), 0));

        let mut schema = Schema::new();
        schema.array("fickle", 3, move |index| {
            Fickle(if index == 1 { byte } else { 0 })
        });
        assert_eq!(
            schema.build().unwrap_err(),
            SchemaError::InitialValue(error)
        );
    }
}

#[test]
fn a_decoder_that_panics_applies_nothing_and_an_abort_decodes_nothing() {
    let mut schema = Schema::new();
    let (count, fickle) = (schema.var("count", 0), schema.var("fickle", Fickle(0)));
    let mut writer = schema.build().unwrap();
    let mut descriptor = describe(&writer, |tx| {
        count.update(tx, |n| n + 10).unwrap();
        fickle.set(tx, Fickle(0));
    });
    *descriptor.last_mut().unwrap() = PANICS;
    assert_eq!(
        panic_message(|| _ = deliver(&mut writer, &descriptor)),
        "a fickle value"
    );
    commit(&mut writer, |run| count.update(run, |n| n + 1));
    assert_eq!(
        (
            count.get(&writer.store().view()),
            writer.last_updates().len()
        ),
        (1, 1)
    );
    assert!(deliver(&mut writer, &descriptor).is_err());
}

/// Writes an `A`, and reads a `B`.
#[derive(Debug)]
enum Punned<A, B> {
    Written(A),
    Read(B),
}

impl<A: Serialize, B: Serialize> Serialize for Punned<A, B> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Written(value) => value.serialize(serializer),
            Self::Read(value) => value.serialize(serializer),
        }
    }
}

impl<'de, A, B: Deserialize<'de>> Deserialize<'de> for Punned<A, B> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        B::deserialize(deserializer).map(Self::Read)
    }
}

/// Whether `value` can be stored. Both modes must agree on that, on the contents and on the digest.
fn is_stored_alike<T: Value + Debug>(value: impl Fn() -> T) -> bool {
    let [exclusive, deferred] = [true, false].map(|is_exclusive| {
        let mut schema = Schema::new();
        let map = schema.map::<u8, T>("map");
        let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
        let (store, mut descriptor) = (writer.store(), Vec::new());
        let mut tx = store.begin(&mut scratch, RunId(0));
        map.insert(&mut tx, 0, value());
        if is_exclusive {
            writer.commit(tx)?;
        } else {
            tx.encode(&mut descriptor)?;
            deliver(&mut writer, &descriptor).unwrap();
        }
        let stored = format!("{:?}", map.get_ref(&store.view(), &0));
        Ok::<_, EncodeError>((stored, writer.digest()))
    });
    assert_eq!(exclusive, deferred);
    exclusive.is_ok()
}

#[test]
fn an_exclusive_run_stores_what_the_encoding_would_give() {
    #[derive(Debug, Serialize, Deserialize)]
    enum Kinds {
        Unit,
        Newtype(Option<Option<()>>),
        Tuple(char, bool, [i8; 2]),
        Struct { wide: (u128, i128), text: String },
        Numbers(u16, u32, u64, i16, i32, i64, f32, f64),
    }
    let kinds = || {
        let (wide, text) = ((u128::MAX - 1, -2), "é".into());
        vec![
            Kinds::Unit,
            Kinds::Newtype(Some(None)),
            Kinds::Tuple('λ', true, [-1, 1]),
            Kinds::Struct { wide, text },
            Kinds::Numbers(1, 2, 3, -4, -5, -6, 0.7, -0.8),
        ]
    };
    assert!(is_stored_alike(kinds));
    assert!(is_stored_alike(|| CString::from(c"bytes")));
    assert!(is_stored_alike(|| (
        HashSet::from([1]),
        HashMap::from([(2, 3)])
    )));
    // Up to and past the size that needs no encoding.
    assert!((200..300).all(|len| is_stored_alike(|| (7_u16, "x".repeat(len), "".to_owned()))));

    fn pun<A: Value + Debug + Clone, B: Value + Debug>(value: A) -> bool {
        is_stored_alike(|| Punned::<A, B>::Written(value.clone()))
    }
    assert!(pun::<u8, bool>(1) && pun::<u8, i8>(200) && pun::<u64, i64>(0));
    assert!(pun::<String, Vec<u8>>("ab".into()) && pun::<u32, Kinds>(0));
    assert!(!pun::<u8, bool>(2) && !pun::<u64, i64>(2) && !pun::<u32, u64>(1));
    assert!(!pun::<u32, f32>(1) && !pun::<char, u32>('a') && !pun::<u128, (u64, u64)>(1));
    assert!(!pun::<(u8, u8), Vec<u8>>((5, 6)) && !pun::<Vec<u8>, (u8, u8)>(vec![5, 6]));
    assert!(!pun::<(u8, u8), (u8,)>((1, 2)) && !pun::<(u8,), (u8, u8)>((1,)));
}

fn digest_after<T: Value + Default>(value: T) -> u64 {
    let mut schema = Schema::new();
    let var = schema.var("var", T::default());
    let mut writer = schema.build().unwrap();
    commit(&mut writer, |run| var.set(run, value));
    writer.digest()
}

#[test]
fn the_digest_follows_contents_and_not_hash_seeds() {
    let hashed = |len: u32| {
        let map: HashMap<_, _> = (0..len).map(|n| (n, n)).collect();
        digest_after((map, (0..40).collect::<HashSet<u32>>()))
    };
    assert_eq!(hashed(40), hashed(40));
    assert_ne!(hashed(40), hashed(41));
    assert_ne!(
        digest_after(HashSet::from([1])),
        digest_after(HashSet::from([2]))
    );
    assert_ne!(digest_after(vec![1, 2]), digest_after(vec![2, 1]));
    assert_ne!(digest_after(1), digest_after(2));
    assert_eq!(
        digest_after(vec![1_u8, 2]),
        digest_after(Box::<[u8]>::from([1, 2]))
    );
}
