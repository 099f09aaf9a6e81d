//! The serialiser that walks a value to [hash](super::fingerprint) it, to measure its depth, or to
//! record it on a [tape](super::tape). The bytes that it puts out are part of the formats.

use std::any::type_name;
use std::collections::HashSet;
use std::fmt::Error;
use std::hash::Hasher;

use serde::ser::{self, Serialize, Serializer};
use siphasher::sip::SipHasher13;

use super::depth::{Depth, TooDeep};

pub(super) type Name = &'static str;

/// Takes `value` through a pass with another purpose than hashing. False if that ends early.
#[inline]
pub(super) fn pass_over<T: Serialize>(value: &T, depth: Depth, purpose: impl Purpose) -> bool {
    let mut state = State::new(purpose);
    value.serialize(state.pass(depth)).is_ok() && state.verdict.is_ok()
}

/// Serde presents a set as a sequence. Only the name of its type gives it away.
#[inline]
pub(super) fn is_named<T: ?Sized>(name: &str) -> bool {
    // Unlike `str::split`, a plain loop is folded to a constant.
    let name_bytes = type_name::<T>().as_bytes();
    let end = name_bytes.iter().position(|&byte| byte == b'<');
    name_bytes[..end.unwrap_or(name_bytes.len())].ends_with(name.as_bytes())
}

/// What some of the hashed bytes are. Postcard writes two things of one kind in the same way.
#[derive(Clone, Copy, PartialEq)]
#[rustfmt::skip]
pub(super) enum Token {
    /// What follows the length of a string or of a byte string.
    Text,
    U8, U16, U32, U64, U128, I8, I16, I32, I64, I128, F32, F64, Char,
    // The lengths of these.
    Str, Bytes, Seq, Tuple,
}

/// What a pass does, apart from measuring depth.
pub(super) trait Purpose {
    const HASHES: bool = false;

    /// The type `_owner` has serialised a field or a variant under `_name`.
    #[inline]
    fn meet(&mut self, _owner: Name, _name: Name) {}

    /// These bytes are hashed next. An error ends the pass.
    #[inline(always)]
    fn put(&mut self, _token: Token, _bytes: &[u8]) -> Result<(), Error> {
        Ok(())
    }

    /// What comes next has no order, or no length that is known ahead. An error ends the pass.
    #[inline(always)]
    fn meet_unusual(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

impl Purpose for () {}

impl Purpose for &mut HashSet<(Name, Name)> {
    fn meet(&mut self, owner: Name, name: Name) {
        self.insert((owner, name));
    }
}

pub(super) struct State<P> {
    pub(super) hasher: SipHasher13,
    purpose: P,
    pub(super) verdict: Result<(), TooDeep>,
}

impl<P: Purpose> State<P> {
    #[inline]
    pub(super) fn new(purpose: P) -> Self {
        Self {
            hasher: SipHasher13::new(),
            purpose,
            verdict: Ok(()),
        }
    }

    #[inline]
    pub(super) fn add<T: Serialize + ?Sized>(&mut self, value: &T) {
        let _ = value.serialize(self.pass(Depth::UNLIMITED));
    }

    #[inline]
    pub(super) fn add_bytes(&mut self, bytes: &[u8]) {
        let _ = self.put_text(Token::Bytes, bytes);
    }

    /// The hash of what `add` adds, on its own.
    #[inline]
    pub(super) fn apart<T>(&mut self, add: impl FnOnce(&mut Self) -> T) -> (u64, T) {
        let (first, second) = self.hasher.keys();
        let outer = std::mem::replace(&mut self.hasher, SipHasher13::new_with_keys(first, second));
        let result = add(self);
        let inner = std::mem::replace(&mut self.hasher, outer);
        (if P::HASHES { inner.finish() } else { 0 }, result)
    }

    #[inline]
    fn put_text(&mut self, token: Token, bytes: &[u8]) -> Result<(), Error> {
        self.put(token, &(bytes.len() as u64).to_le_bytes())?;
        if P::HASHES {
            self.hasher.write(bytes);
        }
        self.purpose.put(Token::Text, bytes)
    }

    /// For a number. Its length is a constant, so this comes to a few instructions.
    #[inline(always)]
    fn put(&mut self, token: Token, bytes: &[u8]) -> Result<(), Error> {
        match *bytes {
            _ if !P::HASHES => {}
            [byte] => self.hasher.write_u8(byte),
            [a, b] => self.hasher.write_u16(u16::from_ne_bytes([a, b])),
            [a, b, c, d] => self.hasher.write_u32(u32::from_ne_bytes([a, b, c, d])),
            _ => {
                for &word in bytes.as_chunks().0 {
                    self.hasher.write_u64(u64::from_ne_bytes(word));
                }
            }
        }
        self.purpose.put(token, bytes)
    }

    #[inline]
    pub(super) fn pass(&mut self, depth: Depth) -> Pass<'_, P> {
        Pass {
            state: self,
            depth,
            in_order: false,
        }
    }
}

/// The serialiser for one value.
pub(super) struct Pass<'a, P> {
    state: &'a mut State<P>,
    depth: Depth,
    /// This value is a sequence, whatever its type is named.
    pub(super) in_order: bool,
}

impl<P: Purpose> Pass<'_, P> {
    #[inline]
    fn part(&mut self) -> Pass<'_, P> {
        self.state.pass(self.depth)
    }

    #[inline]
    fn deeper(mut self, step: fn(Depth) -> Result<Depth, TooDeep>) -> Result<Self, Error> {
        match step(self.depth) {
            Ok(depth) => self.depth = depth,
            Err(too_deep) => {
                self.state.verdict = Err(too_deep);
                return Err(Error);
            }
        }
        Ok(self)
    }

    #[inline]
    fn begin(self, token: Token, len: usize) -> Result<Self, Error> {
        self.state.put(token, &(len as u64).to_le_bytes())?;
        self.deeper(Depth::enter)
    }

    #[inline]
    fn variant(self, owner: Name, index: u32, name: Name) -> Result<Self, Error> {
        self.state.purpose.meet(owner, name);
        self.state.put(Token::U32, &index.to_le_bytes())?;
        self.deeper(Depth::wrap)
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty) $token:ident),+) => {$(
        #[inline(always)]
        fn $method(self, number: $type) -> Result<(), Error> {
            self.state.put(Token::$token, &number.to_le_bytes())
        }
    )+};
}

impl<'a, P: Purpose> Serializer for Pass<'a, P> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeStruct = Fields<'a, P>;
    type SerializeStructVariant = Fields<'a, P>;
    type SerializeMap = Unordered<'a, P>;

    numbers! { serialize_u8(u8) U8, serialize_u16(u16) U16, serialize_u32(u32) U32 }
    numbers! { serialize_i8(i8) I8, serialize_i16(i16) I16, serialize_i32(i32) I32 }
    numbers! { serialize_u64(u64) U64, serialize_u128(u128) U128, serialize_f32(f32) F32 }
    numbers! { serialize_i64(i64) I64, serialize_i128(i128) I128, serialize_f64(f64) F64 }

    fn serialize_bool(self, flag: bool) -> Result<(), Error> {
        self.serialize_u8(flag.into())
    }

    fn serialize_char(self, c: char) -> Result<(), Error> {
        self.state.put(Token::Char, &u32::from(c).to_le_bytes())
    }

    fn serialize_str(self, text: &str) -> Result<(), Error> {
        self.state.put_text(Token::Str, text.as_bytes())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        self.state.put_text(Token::Bytes, bytes)?;
        self.deeper(Depth::enter).map(drop)
    }

    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_u8(0)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.state.put(Token::U8, &[1])?;
        value.serialize(self.deeper(Depth::wrap)?)
    }

    fn serialize_unit(self) -> Result<(), Error> {
        self.deeper(Depth::enter).map(drop)
    }

    fn serialize_unit_struct(self, _: Name) -> Result<(), Error> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, owner: Name, index: u32, name: Name) -> Result<(), Error> {
        self.variant(owner, index, name)?.serialize_unit()
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: Name,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self.deeper(Depth::newtype)?)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        owner: Name,
        index: u32,
        name: Name,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self.variant(owner, index, name)?)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Self, Error> {
        if len.is_none() {
            self.state.purpose.meet_unusual()?;
        }
        self.begin(Token::Seq, len.unwrap_or(0))
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Self, Error> {
        self.begin(Token::Tuple, len)
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Self, Error> {
        self.deeper(Depth::enter)
    }

    fn serialize_tuple_variant(
        self,
        owner: Name,
        index: u32,
        name: Name,
        _: usize,
    ) -> Result<Self, Error> {
        self.variant(owner, index, name)?.deeper(Depth::enter)
    }

    #[inline]
    fn serialize_struct(self, owner: Name, _: usize) -> Result<Fields<'a, P>, Error> {
        Ok(Fields(self.deeper(Depth::enter)?, owner))
    }

    fn serialize_struct_variant(
        self,
        owner: Name,
        index: u32,
        name: Name,
        len: usize,
    ) -> Result<Fields<'a, P>, Error> {
        self.variant(owner, index, name)?
            .serialize_struct(owner, len)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Unordered<'a, P>, Error> {
        self.state.purpose.meet_unusual()?;
        self.deeper(Depth::enter).map(Unordered::new)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        let items = items.into_iter();
        let (len, len_max) = items.size_hint();
        // An empty set hashes as an empty sequence does.
        let is_set = !self.in_order && len_max != Some(0) && is_named::<I>("HashSet");
        if is_set || len_max != Some(len) {
            self.state.purpose.meet_unusual()?;
        }
        if is_set {
            let mut set = Unordered::new(self.deeper(Depth::enter)?);
            items.for_each(|item| set.add(&[], &item));
            return ser::SerializeMap::end(set);
        }
        let mut pass = self.begin(Token::Seq, len)?;
        for item in items {
            item.serialize(pass.part())?;
        }
        Ok(())
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The fields of a struct or a variant, and the name of their type.
pub(super) struct Fields<'a, P>(Pass<'a, P>, Name);

impl<P: Purpose> Fields<'_, P> {
    #[inline]
    fn part(&mut self, name: Name) -> Pass<'_, P> {
        self.0.state.purpose.meet(self.1, name);
        self.0.part()
    }
}

macro_rules! in_order {
    ($($type:ident: $kind:ident::$method:ident($($name:ident)?)),+) => {$(
        impl<P: Purpose> ser::$kind for $type<'_, P> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Result<(), Error> {
                value.serialize(self.part($($name)?))
            }

            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        }
    )+};
}

in_order!(
    Pass: SerializeSeq::serialize_element(),
    Pass: SerializeTuple::serialize_element(),
    Pass: SerializeTupleStruct::serialize_field(),
    Pass: SerializeTupleVariant::serialize_field(),
    Fields: SerializeStruct::serialize_field(name),
    Fields: SerializeStructVariant::serialize_field(name)
);

pub(super) struct Unordered<'a, P> {
    outer: Pass<'a, P>,
    key: u64,
    sum: u64,
}

impl<'a, P: Purpose> Unordered<'a, P> {
    fn new(outer: Pass<'a, P>) -> Self {
        Self {
            outer,
            key: 0,
            sum: 0,
        }
    }

    fn hash<T: Serialize + ?Sized>(&mut self, prefix: &[u64], value: &T) -> u64 {
        let depth = self.outer.depth;
        let add = |state: &mut State<P>| {
            prefix.iter().for_each(|number| state.add(number));
            value.serialize(state.pass(depth))
        };
        self.outer.state.apart(add).0
    }

    fn add<T: Serialize + ?Sized>(&mut self, prefix: &[u64], value: &T) {
        self.sum = self.sum.wrapping_add(self.hash(prefix, value));
    }
}

impl<P: Purpose> ser::SerializeMap for Unordered<'_, P> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.key = self.hash(&[], key);
        Ok(())
    }

    /// An entry hashes as the pair of its key's hash and its value.
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.add(&[2, self.key], value);
        Ok(())
    }

    fn end(self) -> Result<(), Error> {
        self.outer.serialize_u64(self.sum)
    }
}
