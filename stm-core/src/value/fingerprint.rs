//! A hash of what a value serialises, the same on every machine and Rust version.
//!
//! `std::hash::Hash` promises neither, and the encoded bytes will not do: a `HashMap` encodes in
//! another order in each process. Here maps and hash sets are summed, so their order drops out.
//! Slices, arrays, tuples and byte strings hash alike, so a key and its borrowed form agree.
//!
//! Map keys are stored under this hash: changing it changes the descriptor and checkpoint formats.

use std::any::{Any, type_name};
use std::fmt::Error;
use std::hash::Hasher;

use serde::ser::{self, Serialize, Serializer};
use siphasher::sip::SipHasher13;

/// A value that fails to serialise hashes as far as it got. Encoding it reports the failure.
pub(crate) fn fingerprint<T: Serialize + ?Sized>(value: &T) -> u64 {
    let mut state = State(SipHasher13::new());
    let _ = value.serialize(&mut state);
    state.0.finish()
}

/// The same as [`fingerprint`], and quick for a vector of bytes.
pub(crate) fn fingerprint_owned<T: Serialize + 'static>(value: &T) -> u64 {
    let Some(bytes) = (value as &dyn Any).downcast_ref::<Vec<u8>>() else {
        return fingerprint(value);
    };
    let mut state = State(SipHasher13::new());
    let _ = state.serialize_bytes(bytes);
    state.0.finish()
}

struct State(SipHasher13);

impl State {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.0.write(bytes);
        Ok(())
    }

    fn begin(&mut self, len: usize) -> Result<&mut Self, Error> {
        self.serialize_u64(len as u64)?;
        Ok(self)
    }

    fn variant(&mut self, index: u32) -> Result<&mut Self, Error> {
        self.serialize_u32(index)?;
        Ok(self)
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty)),+) => {$(
        #[inline]
        fn $method(self, number: $type) -> Result<(), Error> {
            self.put(&number.to_le_bytes())
        }
    )+};
}

type Name = &'static str;

impl<'a> Serializer for &'a mut State {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;
    type SerializeMap = Unordered<'a>;

    numbers!(
        serialize_u16(u16),
        serialize_u32(u32),
        serialize_u64(u64),
        serialize_u128(u128)
    );
    numbers!(
        serialize_i16(i16),
        serialize_i32(i32),
        serialize_i64(i64),
        serialize_i128(i128)
    );
    numbers!(serialize_i8(i8), serialize_f32(f32), serialize_f64(f64));

    #[inline]
    fn serialize_u8(self, byte: u8) -> Result<(), Error> {
        self.0.write_u8(byte);
        Ok(())
    }

    fn serialize_bool(self, flag: bool) -> Result<(), Error> {
        self.serialize_u8(flag.into())
    }

    fn serialize_char(self, c: char) -> Result<(), Error> {
        self.serialize_u32(c.into())
    }

    fn serialize_str(self, text: &str) -> Result<(), Error> {
        self.serialize_bytes(text.as_bytes())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        self.begin(bytes.len())?.put(bytes)
    }

    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_u8(0)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.serialize_u8(1)?;
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result<(), Error> {
        Ok(())
    }

    fn serialize_unit_struct(self, _: Name) -> Result<(), Error> {
        Ok(())
    }

    fn serialize_unit_variant(self, _: Name, index: u32, _: Name) -> Result<(), Error> {
        self.serialize_u32(index)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: Name,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        index: u32,
        _: Name,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self.variant(index)?)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Self, Error> {
        self.begin(len.unwrap_or(0))
    }

    fn serialize_tuple(self, len: usize) -> Result<Self, Error> {
        self.begin(len)
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Self, Error> {
        Ok(self)
    }

    fn serialize_tuple_variant(
        self,
        _: Name,
        index: u32,
        _: Name,
        _: usize,
    ) -> Result<Self, Error> {
        self.variant(index)
    }

    fn serialize_struct(self, _: Name, _: usize) -> Result<Self, Error> {
        Ok(self)
    }

    fn serialize_struct_variant(
        self,
        _: Name,
        index: u32,
        _: Name,
        _: usize,
    ) -> Result<Self, Error> {
        self.variant(index)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Unordered<'a>, Error> {
        Ok(Unordered {
            outer: self,
            key: 0,
            sum: 0,
        })
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        // Serde presents a set as a sequence. Only the name of its type gives it away.
        let outermost = type_name::<I>().split('<').next().unwrap_or_default();
        let mut items = items.into_iter();
        if outermost.ends_with("HashSet") {
            let sum = items.fold(0, |sum: u64, item| sum.wrapping_add(fingerprint(&item)));
            return self.serialize_u64(sum);
        }
        self.begin(items.size_hint().0)?;
        items.try_for_each(|item| item.serialize(&mut *self))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! in_order {
    ($($kind:ident::$method:ident($($name:ty)?)),+) => {$(
        impl ser::$kind for &mut State {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<(), Error> {
                value.serialize(&mut **self)
            }

            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        }
    )+};
}

in_order!(
    SerializeSeq::serialize_element(),
    SerializeTuple::serialize_element(),
    SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(),
    SerializeStruct::serialize_field(Name),
    SerializeStructVariant::serialize_field(Name)
);

struct Unordered<'a> {
    outer: &'a mut State,
    key: u64,
    sum: u64,
}

impl ser::SerializeMap for Unordered<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.key = fingerprint(key);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.sum = self.sum.wrapping_add(fingerprint(&(self.key, value)));
        Ok(())
    }

    fn end(self) -> Result<(), Error> {
        self.outer.serialize_u64(self.sum)
    }
}
