//! Writing a key so that its bytes sort as a derived `Ord` would.

use serde::ser::{self, Impossible, Serialize, Serializer};
use smallvec::SmallVec;

use super::{KEY_BYTES_MAX, Key, KeyError, WIDE_VARIANT};

type Name = &'static str;
type Done = Result<(), KeyError>;

#[derive(Clone, Default)]
pub(super) struct Encoder {
    limbs: SmallVec<[u64; 4]>,
    len_bytes: usize,
}

impl Encoder {
    #[inline]
    pub(super) fn finish(self) -> Key {
        Key::trim(self.limbs)
    }

    /// Takes back the zero that ends a string.
    pub(super) fn reopen_string(&mut self) {
        self.len_bytes -= 1;
        self.limbs.truncate(self.len_bytes.div_ceil(8));
    }

    /// Adds one to the last byte. `None` if that carries out of the first.
    pub(super) fn successor(mut self) -> Option<Key> {
        let mut step = 1 << (8 * (self.len_bytes.wrapping_neg() % 8));
        while let Some(limb) = self.limbs.pop() {
            if let Some(sum) = limb.checked_add(step) {
                self.limbs.push(sum);
                return Some(self.finish());
            }
            step = 1;
        }
        None
    }

    /// Appends the low `bytes` bytes of `value`, from one to eight.
    #[inline(always)]
    fn put(&mut self, value: u64, bytes: usize) -> Done {
        let (used, aligned) = (self.len_bytes % 8, value << (64 - 8 * bytes));
        match self.limbs.last_mut() {
            Some(last) if used > 0 => {
                *last |= aligned >> (8 * used);
                if used + bytes > 8 {
                    self.limbs.push(aligned << (64 - 8 * used));
                }
            }
            _ => self.limbs.push(aligned),
        }
        self.len_bytes += bytes;
        if self.len_bytes > KEY_BYTES_MAX {
            return Err(KeyError::TooLong);
        }
        Ok(())
    }

    #[inline]
    fn variant(&mut self, position: u32) -> Done {
        self.put(position.min(WIDE_VARIANT).into(), 1)?;
        if position >= WIDE_VARIANT {
            self.put(position.into(), 4)?;
        }
        Ok(())
    }
}

/// Subtracting the least value makes a signed integer sort as an unsigned one.
macro_rules! integers {
    ($($method:ident($type:ty)),+) => {$(
        #[inline]
        fn $method(self, value: $type) -> Done {
            self.put(value.wrapping_sub(<$type>::MIN) as u64, size_of::<$type>())
        }
    )+};
}

impl Serializer for &mut Encoder {
    type Ok = ();
    type Error = KeyError;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Impossible<(), KeyError>;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    integers! {
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64)
    }

    #[inline]
    fn serialize_u128(self, value: u128) -> Done {
        self.put((value >> 64) as u64, 8)?;
        self.put(value as u64, 8)
    }

    #[inline]
    fn serialize_i128(self, value: i128) -> Done {
        self.serialize_u128(value.wrapping_sub(i128::MIN) as u128)
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Done {
        self.put(value.into(), 1)
    }

    fn serialize_char(self, value: char) -> Done {
        self.serialize_u32(value.into())
    }

    fn serialize_f32(self, _: f32) -> Done {
        Err(KeyError::Unsortable)
    }

    fn serialize_f64(self, _: f64) -> Done {
        Err(KeyError::Unsortable)
    }

    /// UTF-8 has no byte 255, so adding one to each leaves zero free to end the string.
    #[inline]
    fn serialize_str(self, value: &str) -> Done {
        let shifted = |word, &byte: &u8| word << 8 | u64::from(byte + 1);
        for chunk in value.as_bytes().chunks(8) {
            self.put(chunk.iter().fold(0, shifted), chunk.len())?;
        }
        self.put(0, 1)
    }

    /// A shape does not tell a byte string from a list of bytes, so neither may the encoding.
    fn serialize_bytes(self, value: &[u8]) -> Done {
        self.collect_seq(value)
    }

    #[inline]
    fn serialize_none(self) -> Done {
        self.put(0, 1)
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        self.put(1, 1)?;
        value.serialize(self)
    }

    #[inline]
    fn serialize_unit(self) -> Done {
        Ok(())
    }

    #[inline]
    fn serialize_unit_struct(self, _: Name) -> Done {
        Ok(())
    }

    #[inline]
    fn serialize_unit_variant(self, _: Name, position: u32, _: Name) -> Done {
        self.variant(position)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Done {
        value.serialize(self)
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        position: u32,
        _: Name,
        value: &T,
    ) -> Done {
        self.variant(position)?;
        value.serialize(self)
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<Self, KeyError> {
        Ok(self)
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Self, KeyError> {
        Ok(self)
    }

    #[inline]
    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Self, KeyError> {
        Ok(self)
    }

    #[inline]
    fn serialize_struct(self, _: Name, _: usize) -> Result<Self, KeyError> {
        Ok(self)
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        _: Name,
        position: u32,
        _: Name,
        _: usize,
    ) -> Result<Self, KeyError> {
        self.variant(position).map(|()| self)
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: Name,
        position: u32,
        _: Name,
        _: usize,
    ) -> Result<Self, KeyError> {
        self.variant(position).map(|()| self)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self::SerializeMap, KeyError> {
        Err(KeyError::Unsortable)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl ser::SerializeSeq for &mut Encoder {
    type Ok = ();
    type Error = KeyError;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, item: &T) -> Done {
        self.serialize_some(item)
    }

    #[inline]
    fn end(self) -> Done {
        self.serialize_none()
    }
}

/// The fields of a record simply follow each other.
macro_rules! records {
    ($($trait:ident::$method:ident($($name:ty)?)),+) => {$(
        impl ser::$trait for &mut Encoder {
            type Ok = ();
            type Error = KeyError;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? field: &T) -> Done {
                field.serialize(&mut **self)
            }

            #[inline]
            fn end(self) -> Done {
                Ok(())
            }
        }
    )+};
}

records! {
    SerializeTuple::serialize_element(),
    SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(),
    SerializeStruct::serialize_field(Name),
    SerializeStructVariant::serialize_field(Name)
}
