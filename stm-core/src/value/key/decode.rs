//! Reading a key back from its limbs.

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::{KEY_BYTES_MAX, KeyError, WIDE_VARIANT};

type Name = &'static str;

#[inline]
pub(crate) fn decode<K: DeserializeOwned>(limbs: &[u64]) -> Result<K, KeyError> {
    K::deserialize(&mut Decoder::new(limbs))
}

/// For a key that has been stored, and so is known to decode.
#[inline(always)]
pub(crate) fn stored_key<K: DeserializeOwned>(limbs: &[u64]) -> K {
    let short = |high, low| K::deserialize(&mut Decoder(u128::from(high) << 64 | u128::from(low)));
    let decoded = match *limbs {
        [high] => short(high, 0),
        [high, low] => short(high, low),
        _ => decode(limbs),
    };
    decoded.expect("the key decoded when it was stored")
}

/// The bytes of a key, and zeroes after them.
pub(crate) trait Bytes {
    /// The next eight.
    fn peek(&self) -> u64;
    /// Passes up to eight.
    fn skip(&mut self, bytes: usize) -> Result<(), KeyError>;
    /// No more than so many are left before the zeroes.
    fn left_max(&self) -> usize;
}

pub(crate) struct Limbs<'a> {
    limbs: &'a [u64],
    read_bytes: usize,
}

impl Bytes for Limbs<'_> {
    #[inline(always)]
    fn peek(&self) -> u64 {
        let (index, used) = (self.read_bytes / 8, self.read_bytes % 8);
        let limb = |index: usize| u128::from(self.limbs.get(index).copied().unwrap_or(0));
        ((limb(index) << 64 | limb(index + 1)) >> (64 - 8 * used)) as u64
    }

    #[inline(always)]
    fn skip(&mut self, bytes: usize) -> Result<(), KeyError> {
        self.read_bytes += bytes;
        if self.read_bytes > KEY_BYTES_MAX {
            return Err(KeyError::TooLong);
        }
        Ok(())
    }

    #[inline]
    fn left_max(&self) -> usize {
        (8 * self.limbs.len()).saturating_sub(self.read_bytes)
    }
}

/// A short key is shifted out of registers. That code is so small that the compiler inlines the
/// whole of a tuple's decoding into a scan. It has no limit on length, so the key must be valid.
impl Bytes for u128 {
    #[inline(always)]
    fn peek(&self) -> u64 {
        (self >> 64) as u64
    }

    #[inline(always)]
    fn skip(&mut self, bytes: usize) -> Result<(), KeyError> {
        *self <<= 8 * bytes;
        Ok(())
    }

    #[inline]
    fn left_max(&self) -> usize {
        size_of::<Self>()
    }
}

pub(crate) struct Decoder<B>(B);

impl<'a> Decoder<Limbs<'a>> {
    #[inline]
    pub(crate) fn new(limbs: &'a [u64]) -> Self {
        Self(Limbs {
            limbs,
            read_bytes: 0,
        })
    }
}

impl<B: Bytes> Decoder<B> {
    /// Reads whether an option is filled, or a sequence has another item.
    #[inline]
    pub(crate) fn flag(&mut self) -> Result<bool, KeyError> {
        Ok(self.take(1)? != 0)
    }

    /// Reads which variant an enum is.
    #[inline]
    pub(crate) fn position(&mut self) -> Result<u32, KeyError> {
        match self.take(1)? as u32 {
            WIDE_VARIANT => Ok(self.take(4)? as u32),
            position => Ok(position),
        }
    }

    /// Reads from one to eight bytes.
    #[inline(always)]
    fn take(&mut self, bytes: usize) -> Result<u64, KeyError> {
        let value = self.0.peek() >> (64 - 8 * bytes);
        self.0.skip(bytes).map(|()| value)
    }

    /// Goes eight bytes at a time, since a scan over string keys spends most of its time here.
    #[inline]
    fn take_string(&mut self) -> Result<String, KeyError> {
        const ONES: u64 = u64::from_le_bytes([1; 8]);
        let mut bytes = Vec::with_capacity(self.0.left_max() + 8);
        loop {
            let chunk = self.0.peek().swap_bytes();
            // Only a zero borrows from the next byte, so all is right up to the first zero.
            let text = chunk.wrapping_sub(ONES);
            let len = (text & !chunk & (ONES << 7)).trailing_zeros() as usize / 8;
            bytes.extend_from_slice(&text.to_le_bytes());
            if len < 8 {
                bytes.truncate(bytes.len() - 8 + len);
                self.0.skip(len + 1)?;
                return String::from_utf8(bytes).map_err(|_| KeyError::Changed);
            }
            self.0.skip(8)?;
        }
    }

    #[inline]
    fn take_u128(&mut self) -> Result<u128, KeyError> {
        Ok(u128::from(self.take(8)?) << 64 | u128::from(self.take(8)?))
    }
}

macro_rules! integers {
    ($($method:ident($type:ty) $visit:ident),+) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, KeyError> {
            visitor.$visit((self.take(size_of::<$type>())? as $type).wrapping_add(<$type>::MIN))
        }
    )+};
}

macro_rules! methods {
    ($($($method:ident($($argument:tt: $type:ty),*))|+ => |$this:pat_param, $visitor:pat_param| $body:expr;)+) => {$(
        methods!(@ [$($method($($argument: $type),*))+] $this, $visitor, $body);
    )+};
    (@ [$($method:ident($($argument:tt: $type:ty),*))+] $this:pat_param, $visitor:pat_param, $body:expr) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($argument: $type,)* $visitor: V) -> Result<V::Value, KeyError> {
            let $this = self;
            $body
        }
    )+};
}

impl<'de, B: Bytes> Deserializer<'de> for &mut Decoder<B> {
    type Error = KeyError;

    integers! {
        deserialize_u8(u8) visit_u8, deserialize_u16(u16) visit_u16,
        deserialize_u32(u32) visit_u32, deserialize_u64(u64) visit_u64,
        deserialize_i8(i8) visit_i8, deserialize_i16(i16) visit_i16,
        deserialize_i32(i32) visit_i32, deserialize_i64(i64) visit_i64
    }

    methods! {
        deserialize_u128() => |this, visitor| visitor.visit_u128(this.take_u128()?);
        deserialize_i128() => |this, visitor| {
            visitor.visit_i128((this.take_u128()? as i128).wrapping_add(i128::MIN))
        };
        deserialize_bool() => |this, visitor| visitor.visit_bool(this.flag()?);
        deserialize_char() => |this, visitor| {
            visitor.visit_char(char::from_u32(this.take(4)? as u32).ok_or(KeyError::Changed)?)
        };
        deserialize_str() | deserialize_string() => |this, visitor| {
            visitor.visit_string(this.take_string()?)
        };
        deserialize_bytes() | deserialize_byte_buf() => |this, visitor| {
            visitor.visit_byte_buf(de::Deserialize::deserialize(this)?)
        };
        deserialize_option() => |this, visitor| match this.flag()? {
            true => visitor.visit_some(this),
            false => visitor.visit_none(),
        };
        deserialize_unit() | deserialize_unit_struct(_: Name) => |_, visitor| visitor.visit_unit();
        deserialize_newtype_struct(_: Name) => |this, visitor| visitor.visit_newtype_struct(this);
        deserialize_seq() => |this, visitor| visitor.visit_seq(Items(this));
        deserialize_tuple(len: usize) => |this, visitor| visitor.visit_seq(Fields(this, len));
        deserialize_tuple_struct(_: Name, len: usize) => |this, visitor| {
            visitor.visit_seq(Fields(this, len))
        };
        deserialize_struct(_: Name, fields: &'static [Name]) => |this, visitor| {
            visitor.visit_seq(Fields(this, fields.len()))
        };
        deserialize_enum(_: Name, _: &'static [Name]) => |this, visitor| visitor.visit_enum(this);
        deserialize_any() => |_, _| Err(KeyError::Changed);
    }

    serde::forward_to_deserialize_any!(f32 f64 map identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }
}

struct Items<'d, B>(&'d mut Decoder<B>);

impl<'de, B: Bytes> de::SeqAccess<'de> for Items<'_, B> {
    type Error = KeyError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, KeyError> {
        let more = self.0.flag()?;
        more.then(|| seed.deserialize(&mut *self.0)).transpose()
    }
}

/// The fields of a record, and how many are left.
struct Fields<'d, B>(&'d mut Decoder<B>, usize);

impl<'de, B: Bytes> de::SeqAccess<'de> for Fields<'_, B> {
    type Error = KeyError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, KeyError> {
        let Some(left) = self.1.checked_sub(1) else {
            return Ok(None);
        };
        self.1 = left;
        seed.deserialize(&mut *self.0).map(Some)
    }
}

impl<'de, B: Bytes> de::EnumAccess<'de> for &mut Decoder<B> {
    type Error = KeyError;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), KeyError> {
        let position = self.position()?.into_deserializer();
        seed.deserialize(position).map(|variant| (variant, self))
    }
}

impl<'de, B: Bytes> de::VariantAccess<'de> for &mut Decoder<B> {
    type Error = KeyError;

    #[inline]
    fn unit_variant(self) -> Result<(), KeyError> {
        Ok(())
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, KeyError> {
        seed.deserialize(self)
    }

    methods! {
        tuple_variant(len: usize) => |this, visitor| visitor.visit_seq(Fields(this, len));
        struct_variant(fields: &'static [Name]) => |this, visitor| {
            visitor.visit_seq(Fields(this, fields.len()))
        };
    }
}
