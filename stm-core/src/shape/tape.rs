//! Copying a small value through its own `Serialize` and `Deserialize`, with no encoding between.
//!
//! A tape holds the bytes that a value's [fingerprint](super::fingerprint) would hash, and which
//! kind of [`Token`] begins at each. Postcard is a flat list of the same tokens. So a type that asks
//! for exactly the tokens on the tape, in their order, gets what postcard's decoder would give it.
//! And two values with equal tapes have equal fingerprints, so neither needs to be hashed.
//!
//! A tape only ever vouches for a value. Whatever is unusual makes it give up, and then the real
//! encoding decides: a map or a hash set, a long value, an error, or a token of another kind.

use std::hash::Hasher;

use serde::Serialize;
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};
use siphasher::sip::SipHasher13;

use super::depth::Depth;
use super::pass::{Name, Purpose, Token, pass_over};

/// The longest value that a tape takes. It has room for two, to compare them.
const VALUE_BYTES_MAX: usize = 256;
const ROOM: usize = 2 * VALUE_BYTES_MAX;
/// No token takes more than half as much again in postcard.
pub(crate) const TAPED_ENCODING_BYTES_MAX: usize = VALUE_BYTES_MAX * 3 / 2;

pub(crate) struct Tape {
    bytes: [u8; ROOM],
    /// At the first byte of each token, its kind.
    tokens: [Token; ROOM],
    /// Past the room, once it has given up.
    len: usize,
}

impl Purpose for &mut Tape {
    #[inline(always)]
    fn put(&mut self, token: Token, bytes: &[u8]) -> Result<(), std::fmt::Error> {
        let start = self.len;
        if start >= ROOM || bytes.len() > ROOM - start {
            return self.meet_unusual();
        }
        self.bytes[start..][..bytes.len()].copy_from_slice(bytes);
        self.tokens[start] = token;
        self.len = start + bytes.len();
        Ok(())
    }

    #[inline]
    fn meet_unusual(&mut self) -> Result<(), std::fmt::Error> {
        self.len = usize::MAX;
        Err(std::fmt::Error)
    }
}

impl Default for Tape {
    #[inline(always)]
    fn default() -> Self {
        Self {
            bytes: [0; ROOM],
            tokens: [Token::Text; ROOM],
            len: 0,
        }
    }
}

impl Tape {
    /// Records a value in place of any other. False if it is unusual, or is deeper than `depth`.
    #[inline]
    pub(crate) fn record<T: Serialize>(&mut self, value: &T, depth: Depth) -> bool {
        self.len = 0;
        size_of::<T>() <= VALUE_BYTES_MAX
            && pass_over(value, depth, &mut *self)
            && self.len <= VALUE_BYTES_MAX
    }

    /// Whether `value` is certain to have the fingerprint of the recorded one.
    #[inline]
    pub(crate) fn matches<T: Serialize>(&mut self, value: &T) -> bool {
        let len = self.len;
        let is_whole = pass_over(value, Depth::UNLIMITED, &mut *self);
        let end = std::mem::replace(&mut self.len, len);
        is_whole && self.bytes.get(len..end) == Some(&self.bytes[..len])
    }

    /// What the recorded value's encoding would decode to.
    #[inline]
    pub(crate) fn replay<T: DeserializeOwned>(&self) -> Option<T> {
        let mut replay = Replay { tape: self, at: 0 };
        let value = T::deserialize(&mut replay).ok()?;
        (replay.at == self.len).then_some(value)
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// That of the recorded value.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mut hasher = SipHasher13::new();
        let (words, rest) = self.bytes[..self.len].as_chunks();
        (words.iter()).for_each(|&word| hasher.write_u64(u64::from_ne_bytes(word)));
        rest.iter().for_each(|&byte| hasher.write_u8(byte));
        hasher.finish()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the tape cannot stand in for the encoding")]
struct Unusual;

impl de::Error for Unusual {
    fn custom<T: std::fmt::Display>(_: T) -> Self {
        Self
    }
}

struct Replay<'t> {
    tape: &'t Tape,
    /// Past the room after a refusal, so that a type cannot ignore one.
    at: usize,
}

impl<'t> Replay<'t> {
    #[inline(always)]
    fn give_up<T>(&mut self) -> Result<T, Unusual> {
        self.at = usize::MAX;
        Err(Unusual)
    }

    #[inline(always)]
    fn take<const N: usize>(&mut self, token: Token) -> Result<[u8; N], Unusual> {
        let start = self.at;
        if start > ROOM - N || start >= self.tape.len || self.tape.tokens[start] != token {
            return self.give_up();
        }
        self.at = start + N;
        Ok(std::array::from_fn(|n| self.tape.bytes[start + n]))
    }

    #[inline(always)]
    fn len(&mut self, token: Token) -> Result<usize, Unusual> {
        self.take(token).map(|len| u64::from_le_bytes(len) as usize)
    }

    #[inline]
    fn text(&mut self, token: Token) -> Result<&'t [u8], Unusual> {
        let len = self.len(token)?;
        self.at += len;
        Ok(&self.tape.bytes[self.at - len..self.at])
    }

    #[inline]
    fn string(&mut self) -> Result<&'t str, Unusual> {
        str::from_utf8(self.text(Token::Str)?).or_else(|_| self.give_up())
    }

    #[inline(always)]
    fn flag(&mut self) -> Result<bool, Unusual> {
        match self.take(Token::U8)? {
            [byte @ (0 | 1)] => Ok(byte == 1),
            _ => self.give_up(),
        }
    }

    #[inline(always)]
    fn items<V: Visitor<'t>>(&mut self, left: usize, visitor: V) -> Result<V::Value, Unusual> {
        visitor.visit_seq(Items { replay: self, left })
    }
}

/// Each method is its name, its arguments but for the visitor, and its body.
macro_rules! methods {
    ($self:ident, $visitor:ident; $($method:ident($($name:tt: $type:ty),*) $body:expr;)+) => {$(
        #[inline]
        fn $method<V: Visitor<'t>>($self, $($name: $type,)* $visitor: V) -> Result<V::Value, Unusual> {
            $body
        }
    )+};
}

impl<'t> de::Deserializer<'t> for &mut Replay<'t> {
    type Error = Unusual;

    methods! { self, visitor;
        deserialize_u8() visitor.visit_u8(u8::from_le_bytes(self.take(Token::U8)?));
        deserialize_u16() visitor.visit_u16(u16::from_le_bytes(self.take(Token::U16)?));
        deserialize_u32() visitor.visit_u32(u32::from_le_bytes(self.take(Token::U32)?));
        deserialize_u64() visitor.visit_u64(u64::from_le_bytes(self.take(Token::U64)?));
        deserialize_u128() visitor.visit_u128(u128::from_le_bytes(self.take(Token::U128)?));
        deserialize_i8() visitor.visit_i8(i8::from_le_bytes(self.take(Token::I8)?));
        deserialize_i16() visitor.visit_i16(i16::from_le_bytes(self.take(Token::I16)?));
        deserialize_i32() visitor.visit_i32(i32::from_le_bytes(self.take(Token::I32)?));
        deserialize_i64() visitor.visit_i64(i64::from_le_bytes(self.take(Token::I64)?));
        deserialize_i128() visitor.visit_i128(i128::from_le_bytes(self.take(Token::I128)?));
        deserialize_f32() visitor.visit_f32(f32::from_le_bytes(self.take(Token::F32)?));
        deserialize_f64() visitor.visit_f64(f64::from_le_bytes(self.take(Token::F64)?));
        deserialize_bool() visitor.visit_bool(self.flag()?);
        deserialize_char() match char::from_u32(u32::from_le_bytes(self.take(Token::Char)?)) {
            Some(c) => visitor.visit_char(c),
            None => self.give_up(),
        };
        deserialize_str() visitor.visit_borrowed_str(self.string()?);
        deserialize_string() visitor.visit_str(self.string()?);
        deserialize_bytes() visitor.visit_borrowed_bytes(self.text(Token::Bytes)?);
        deserialize_byte_buf() visitor.visit_bytes(self.text(Token::Bytes)?);
        deserialize_option() match self.flag()? {
            true => visitor.visit_some(self),
            false => visitor.visit_none(),
        };
        deserialize_unit() visitor.visit_unit();
        deserialize_unit_struct(_: Name) visitor.visit_unit();
        deserialize_newtype_struct(_: Name) visitor.visit_newtype_struct(self);
        deserialize_seq() self.len(Token::Seq).and_then(|len| self.items(len, visitor));
        deserialize_tuple(len: usize) self.len(Token::Tuple).and_then(|_| self.items(len, visitor));
        deserialize_tuple_struct(_: Name, len: usize) self.items(len, visitor);
        deserialize_struct(_: Name, fields: &'static [Name]) self.items(fields.len(), visitor);
        deserialize_enum(_: Name, _: &'static [Name]) visitor.visit_enum(self);
    }

    methods! { self, _visitor;
        deserialize_map() self.give_up();
        deserialize_any() self.give_up();
        deserialize_identifier() self.give_up();
        deserialize_ignored_any() self.give_up();
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<'t> de::EnumAccess<'t> for &mut Replay<'t> {
    type Error = Unusual;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'t>>(self, seed: S) -> Result<(S::Value, Self), Unusual> {
        let index = u32::from_le_bytes(self.take(Token::U32)?);
        Ok((seed.deserialize(index.into_deserializer())?, self))
    }
}

impl<'t> de::VariantAccess<'t> for &mut Replay<'t> {
    type Error = Unusual;

    #[inline]
    fn unit_variant(self) -> Result<(), Unusual> {
        Ok(())
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'t>>(self, seed: S) -> Result<S::Value, Unusual> {
        seed.deserialize(self)
    }

    methods! { self, visitor;
        tuple_variant(len: usize) self.items(len, visitor);
        struct_variant(fields: &'static [Name]) self.items(fields.len(), visitor);
    }
}

struct Items<'a, 't> {
    replay: &'a mut Replay<'t>,
    left: usize,
}

impl<'t> de::SeqAccess<'t> for Items<'_, 't> {
    type Error = Unusual;

    #[inline(always)]
    fn next_element_seed<S: DeserializeSeed<'t>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Unusual> {
        let Some(left) = self.left.checked_sub(1) else {
            return Ok(None);
        };
        self.left = left;
        seed.deserialize(&mut *self.replay).map(Some)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}
