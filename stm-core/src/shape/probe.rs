//! Finds out what a type expects at one place, by calling its `Deserialize`.
//!
//! A probe steers that code along a path to the place, notes what it asks for there, and then
//! returns an error. No enclosing value is ever built, so a part that rejects every sample hides
//! little else.

use std::any::TypeId;
use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, mem};

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::depth::NEWTYPES_MAX;
use super::graph::SeqKind;
use super::pass::{Name, is_named};
use super::scalar::{Scalar, with_scalar_methods};

/// From a value to one of its parts.
pub(super) enum Step {
    Some,
    /// The element that follows these encoded ones.
    Element(Vec<Vec<u8>>),
    Field(Name),
    Key,
    /// The value under this encoded key. Most maps will ask for a value with no key too.
    Value(Option<Vec<u8>>),
    Variant(u32),
}

#[derive(Clone, Copy)]
pub(super) enum Label {
    Name(Name),
    Index(u32),
}

#[derive(Clone, Copy)]
pub(super) enum Question<'a> {
    /// What does the place ask a deserialiser for?
    Request,
    /// Do these bytes begin with a value for it?
    Decode(&'a [u8]),
    /// Which field or variant does it take this label for?
    Identify(Label),
    /// Are these encoded elements enough for it?
    Elements(&'a [Vec<u8>]),
    /// Are these encoded fields enough for it?
    Fields(&'a [(Name, &'a [u8])]),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Answer {
    Unreached,
    /// The place was reached, and asked for nothing or refused what it was given.
    Reached,
    Panicked,
    Request(Request),
    /// It took this many bytes.
    Decoded(usize),
    /// Equal for the labels of one field or variant.
    Identity(u64),
    Enough,
    Missing(Name),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Request {
    pub(super) form: Form,
    /// The name of a struct or an enum, and otherwise empty.
    pub(super) name: Name,
    /// It tells apart two types of one name, and the instances of a generic type.
    visitor: TypeId,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Form {
    Scalar(Scalar),
    Bytes,
    Unit,
    Option,
    Seq(SeqKind),
    Map,
    Tuple(usize),
    TupleStruct(usize),
    Struct(&'static [Name]),
    Enum(&'static [Name]),
    /// Something that only a self-describing format has.
    Unreadable,
}

pub(super) fn ask<T: DeserializeOwned>(path: &[Step], question: Question<'_>) -> Answer {
    let answer = Cell::new(Answer::Unreached);
    let probe = Probe {
        path,
        question,
        answer: &answer,
        newtypes: 0,
    };
    let run = || drop(probe.descend(std::marker::PhantomData::<T>));
    if catch_unwind(AssertUnwindSafe(run)).is_err() {
        probe.note(Answer::Panicked);
    }
    answer.get()
}

#[derive(Debug, thiserror::Error)]
#[error("the type is being traced")]
struct Stop {
    missing: Option<Name>,
}

const STOP: Stop = Stop { missing: None };

impl de::Error for Stop {
    fn custom<T: fmt::Display>(_: T) -> Self {
        STOP
    }

    fn missing_field(name: Name) -> Self {
        Self {
            missing: Some(name),
        }
    }
}

#[derive(Clone, Copy)]
struct Probe<'de> {
    /// What is left of the way.
    path: &'de [Step],
    question: Question<'de>,
    answer: &'de Cell<Answer>,
    newtypes: u8,
}

impl<'de> Probe<'de> {
    /// The first real answer stands, whatever the type does with the error.
    fn note(self, answer: Answer) -> Stop {
        if matches!(self.answer.get(), Answer::Unreached | Answer::Reached) {
            self.answer.set(answer);
        }
        STOP
    }

    /// Decoding happens here, outside the seed, so that it includes the checks of a `try_from`.
    fn descend<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Stop> {
        if self.path.is_empty() {
            self.note(Answer::Reached);
            if let Question::Decode(bytes) = self.question {
                let (_, taken) = decode(bytes, seed)?;
                return Err(self.note(Answer::Decoded(taken)));
            }
        }
        seed.deserialize(self).and(Err(STOP))
    }

    fn meet<V: Visitor<'de>>(self, form: Form, name: Name, visitor: V) -> Result<V::Value, Stop> {
        let encoded = |parts: &'de [Vec<u8>]| parts.iter().map(|part| Source::Encoded(part));
        let (sources, is_seq) = match (self.path, self.question) {
            ([step, path @ ..], _) => {
                let next = Self {
                    path,
                    newtypes: 0,
                    ..self
                };
                let inner = Source::Probe(next);
                match step {
                    Step::Some => return next.descend(Payload(Form::Option, visitor)),
                    Step::Element(before) => (encoded(before).chain([inner]).collect(), true),
                    Step::Field(name) => (vec![Source::Label(Label::Name(name)), inner], false),
                    Step::Key => (vec![inner], false),
                    Step::Value(key) => (
                        vec![
                            key.as_deref().map_or(Source::Absent, Source::Encoded),
                            inner,
                        ],
                        false,
                    ),
                    Step::Variant(index) => {
                        (vec![Source::Label(Label::Index(*index)), inner], false)
                    }
                }
            }
            (_, Question::Identify(label)) => (vec![Source::Identify(label, self)], false),
            (_, Question::Elements(elements)) => (encoded(elements).collect(), true),
            (_, Question::Fields(fields)) => {
                let entry =
                    |&(name, value)| [Source::Label(Label::Name(name)), Source::Encoded(value)];
                (fields.iter().flat_map(entry).collect(), false)
            }
            (_, Question::Request | Question::Decode(_)) => {
                let visitor = typeid::of::<V>();
                return Err(self.note(Answer::Request(Request {
                    form,
                    name,
                    visitor,
                })));
            }
        };
        let feed = Feed(sources.into_iter());
        let visited = match form {
            Form::Enum(_) => visitor.visit_enum(feed),
            _ if is_seq => visitor.visit_seq(feed),
            _ => visitor.visit_map(feed),
        };
        match visited.map_err(|stop| stop.missing) {
            Ok(_) if self.path.is_empty() => Err(self.note(Answer::Enough)),
            Err(Some(name)) if self.path.is_empty() => Err(self.note(Answer::Missing(name))),
            _ => Err(STOP),
        }
    }
}

/// Returns the value and the number of bytes that it took.
fn decode<'de, S: DeserializeSeed<'de>>(
    bytes: &'de [u8],
    seed: S,
) -> Result<(S::Value, usize), Stop> {
    let mut postcard = postcard::Deserializer::from_bytes(bytes);
    let value = seed.deserialize(&mut postcard).map_err(|_| STOP)?;
    let rest = postcard.finalize().map_err(|_| STOP)?;
    Ok((value, bytes.len() - rest.len()))
}

macro_rules! requests {
    ($($method:ident($($argument:ident: $type:ty),*) => $form:expr, $name:expr;)+) => {$(
        fn $method<V: Visitor<'de>>(self, $($argument: $type,)* visitor: V) -> Result<V::Value, Stop> {
            self.meet($form, $name, visitor)
        }
    )+};
    ($($method:ident: $scalar:ident),+) => {
        requests! { $($method() => Form::Scalar(Scalar::$scalar), "";)+ }
    };
}

impl<'de> Deserializer<'de> for Probe<'de> {
    type Error = Stop;

    with_scalar_methods!(requests);

    requests! {
        deserialize_bytes() => Form::Bytes, "";
        deserialize_byte_buf() => Form::Bytes, "";
        deserialize_unit() => Form::Unit, "";
        deserialize_unit_struct(_name: Name) => Form::Unit, "";
        deserialize_option() => Form::Option, "";
        deserialize_map() => Form::Map, "";
        deserialize_tuple(len: usize) => Form::Tuple(len), "";
        deserialize_tuple_struct(name: Name, len: usize) => Form::TupleStruct(len), name;
        deserialize_struct(name: Name, fields: &'static [Name]) => Form::Struct(fields), name;
        deserialize_enum(name: Name, variants: &'static [Name]) => Form::Enum(variants), name;
        deserialize_any() => Form::Unreadable, "";
        deserialize_identifier() => Form::Unreadable, "";
        deserialize_ignored_any() => Form::Unreadable, "";
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let kind = if is_named::<V::Value>("HashSet") {
            SeqKind::HashSet
        } else if is_named::<V::Value>("BTreeSet") {
            SeqKind::BTreeSet
        } else if is_named::<V::Value>("BinaryHeap") {
            SeqKind::BinaryHeap
        } else {
            SeqKind::List
        };
        self.meet(Form::Seq(kind), "", visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        mut self,
        _: Name,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        if self.newtypes == NEWTYPES_MAX {
            return Err(STOP);
        }
        self.newtypes += 1;
        visitor.visit_newtype_struct(self)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// What answers a visitor's request for one element, key or value.
enum Source<'de> {
    Encoded(&'de [u8]),
    Label(Label),
    Identify(Label, Probe<'de>),
    Probe(Probe<'de>),
    Absent,
}

impl<'de> Source<'de> {
    fn give<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Stop> {
        match self {
            Self::Encoded(bytes) => decode(bytes, seed).map(|(value, _)| value),
            Self::Label(Label::Name(name)) => seed.deserialize(name.into_deserializer()),
            Self::Label(Label::Index(index)) => seed.deserialize(index.into_deserializer()),
            // Derived code turns a label into a private enum, with a variant for each position.
            Self::Identify(label, probe) => {
                let variant = mem::discriminant(&Self::Label(label).give(seed)?);
                let hasher = BuildHasherDefault::<DefaultHasher>::default();
                Err(probe.note(Answer::Identity(hasher.hash_one(variant))))
            }
            Self::Probe(probe) => probe.descend(seed),
            Self::Absent => Err(STOP),
        }
    }
}

struct Feed<'de>(std::vec::IntoIter<Source<'de>>);

impl<'de> Feed<'de> {
    fn next<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Stop> {
        self.0.next().map(|source| source.give(seed)).transpose()
    }

    fn expect<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        self.next(seed)?.ok_or(STOP)
    }
}

impl<'de> de::SeqAccess<'de> for Feed<'de> {
    type Error = Stop;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        self.next(seed)
    }
}

impl<'de> de::MapAccess<'de> for Feed<'de> {
    type Error = Stop;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Stop> {
        self.next(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Stop> {
        self.expect(seed)
    }

    fn next_entry_seed<K: DeserializeSeed<'de>, V: DeserializeSeed<'de>>(
        &mut self,
        key: K,
        value: V,
    ) -> Result<Option<(K::Value, V::Value)>, Stop> {
        if let [Source::Absent, ..] = self.0.as_slice() {
            self.0.next();
            return self.expect(value).and(Err(STOP));
        }
        let key = self.next(key)?;
        key.map(|key| Ok((key, self.expect(value)?))).transpose()
    }
}

impl<'de> de::EnumAccess<'de> for Feed<'de> {
    type Error = Stop;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<(S::Value, Self), Stop> {
        Ok((self.expect(seed)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Feed<'de> {
    type Error = Stop;

    fn unit_variant(mut self) -> Result<(), Stop> {
        self.expect(std::marker::PhantomData)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<S::Value, Stop> {
        self.expect(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(mut self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        self.expect(Payload(Form::TupleStruct(len), visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        mut self,
        fields: &'static [Name],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.expect(Payload(Form::Struct(fields), visitor))
    }
}

/// The contents of a variant or a `Some`, as a seed.
struct Payload<V>(Form, V);

impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Payload<V> {
    type Value = V::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<V::Value, D::Error> {
        match self.0 {
            Form::TupleStruct(len) => deserializer.deserialize_tuple_struct("", len, self.1),
            Form::Struct(fields) => deserializer.deserialize_struct("", fields, self.1),
            _ => self.1.visit_some(deserializer),
        }
    }
}
