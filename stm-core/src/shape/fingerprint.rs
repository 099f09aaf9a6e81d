//! A hash of what a value serialises, the same on every machine and Rust version.
//!
//! `std::hash::Hash` promises neither, and the encoded bytes will not do: a `HashMap` encodes in
//! another order in each process. Here maps and hash sets are summed, so their order drops out.
//! Slices, arrays, tuples and byte strings hash alike, so a key and its borrowed form agree.
//!
//! Map keys are stored under this hash: changing it changes the descriptor and checkpoint formats.
//! The same pass measures how deeply the value nests.

use std::any::{Any, type_name};
use std::collections::{BTreeSet, BinaryHeap, HashSet};
use std::fmt::Error;
use std::hash::Hasher;

use serde::ser::{self, Serialize, Serializer};
use siphasher::sip::SipHasher13;

use super::depth::{Depth, TooDeep};

pub(super) type Name = &'static str;

/// A value that fails to serialise hashes as far as it got. Encoding it reports the failure.
#[inline]
pub(crate) fn fingerprint<T: Serialize + ?Sized>(value: &T) -> u64 {
    let mut state = State::new(Hashing);
    state.add(value);
    state.hasher.finish()
}

/// The same as [`fingerprint`], unless the value goes deeper than `depth`.
#[inline]
pub(crate) fn fingerprint_within<T: Serialize>(value: &T, depth: Depth) -> Result<u64, TooDeep> {
    let mut state = State::new(Hashing);
    let _ = value.serialize(state.pass(depth));
    state.verdict.map(|()| state.hasher.finish())
}

/// The same as [`fingerprint`], and quick for a vector of bytes.
#[inline]
pub(crate) fn fingerprint_owned<T: Serialize + 'static>(value: &T) -> u64 {
    let Some(bytes) = (value as &dyn Any).downcast_ref::<Vec<u8>>() else {
        return fingerprint(value);
    };
    let mut state = State::new(Hashing);
    state.add_bytes(bytes);
    state.hasher.finish()
}

/// The second fingerprint that a slice of hash sets has: that of a `Vec` with the same items.
///
/// The formats sum such a slice as if it were a set itself, and hash a `Vec` of sets in order.
#[inline]
pub(crate) fn fingerprint_as_vec<T: Serialize + ?Sized>(key: &T) -> Option<u64> {
    let is_unsized = size_of::<&T>() > size_of::<usize>();
    (is_unsized && is_named::<T>("HashSet")).then(|| {
        let mut state = State::new(Hashing);
        let mut pass = state.pass(Depth::UNLIMITED);
        pass.in_order = true;
        let _ = key.serialize(pass);
        state.hasher.finish()
    })
}

/// Fails if `value` nests more than [`LEVELS_MAX`](super::LEVELS_MAX) levels deep.
///
/// Dropping such a value may overflow the stack, so give it to [`std::mem::forget`].
pub fn check_depth<T: Serialize + ?Sized>(value: &T) -> Result<(), TooDeep> {
    let mut state = State::new(());
    let _ = value.serialize(state.pass(Depth::LIMITED));
    state.verdict
}

/// Serde presents a set as a sequence. Only the name of its type gives it away.
#[inline]
pub(super) fn is_named<T: ?Sized>(name: &str) -> bool {
    let outermost = type_name::<T>().split('<').next().unwrap_or_default();
    outermost.ends_with(name)
}

/// Whether this compiler names types as the formats assume. Rust does not promise that it will.
pub(crate) fn sets_are_recognised() -> bool {
    type Set = HashSet<u8>;
    is_named::<Set>("HashSet")
        && is_named::<&Set>("HashSet")
        && is_named::<&[(u8, Set)]>("HashSet")
        && is_named::<BTreeSet<Set>>("BTreeSet")
        && is_named::<BinaryHeap<u8>>("BinaryHeap")
        && !is_named::<&Vec<Set>>("HashSet")
        && !is_named::<&[Option<Set>]>("HashSet")
}

/// What a pass does, apart from measuring depth.
pub(super) trait Purpose {
    const HASHES: bool = false;

    /// The type `_owner` has serialised a field or a variant under `_name`.
    #[inline]
    fn meet(&mut self, _owner: Name, _name: Name) {}
}

pub(super) struct Hashing;

impl Purpose for Hashing {
    const HASHES: bool = true;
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
    verdict: Result<(), TooDeep>,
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
        self.add(&(bytes.len() as u64));
        self.put(bytes);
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
    fn put(&mut self, bytes: &[u8]) {
        if P::HASHES {
            self.hasher.write(bytes);
        }
    }

    #[inline]
    fn pass(&mut self, depth: Depth) -> Pass<'_, P> {
        Pass {
            state: self,
            depth,
            in_order: false,
        }
    }
}

/// The serialiser for one value.
struct Pass<'a, P> {
    state: &'a mut State<P>,
    depth: Depth,
    /// This value is a sequence, whatever its type is named.
    in_order: bool,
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
    fn begin(self, len: usize) -> Result<Self, Error> {
        self.state.add(&(len as u64));
        self.deeper(Depth::enter)
    }

    #[inline]
    fn variant(self, owner: Name, index: u32, name: Name) -> Result<Self, Error> {
        self.state.purpose.meet(owner, name);
        self.state.add(&index);
        self.deeper(Depth::wrap)
    }
}

macro_rules! numbers {
    ($write:ident: $($method:ident($type:ty)),+) => {$(
        #[inline]
        fn $method(self, number: $type) -> Result<(), Error> {
            // The same hash either way. The first is a few instructions when it is inlined.
            if P::HASHES && cfg!(target_endian = "little") {
                self.state.hasher.$write(number as _);
            } else {
                self.state.put(&number.to_le_bytes());
            }
            Ok(())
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

    numbers! { write_u8: serialize_u8(u8), serialize_i8(i8) }
    numbers! { write_u16: serialize_u16(u16), serialize_i16(i16) }
    numbers! { write_u32: serialize_u32(u32), serialize_i32(i32) }
    numbers! { write_u64: serialize_u64(u64), serialize_i64(i64) }

    #[inline]
    fn serialize_u128(mut self, number: u128) -> Result<(), Error> {
        self.part().serialize_u64(number as u64)?;
        self.serialize_u64((number >> 64) as u64)
    }

    fn serialize_i128(self, number: i128) -> Result<(), Error> {
        self.serialize_u128(number as u128)
    }

    fn serialize_f32(self, number: f32) -> Result<(), Error> {
        self.serialize_u32(number.to_bits())
    }

    fn serialize_f64(self, number: f64) -> Result<(), Error> {
        self.serialize_u64(number.to_bits())
    }

    fn serialize_bool(self, flag: bool) -> Result<(), Error> {
        self.serialize_u8(flag.into())
    }

    fn serialize_char(self, c: char) -> Result<(), Error> {
        self.serialize_u32(c.into())
    }

    fn serialize_str(self, text: &str) -> Result<(), Error> {
        self.state.add_bytes(text.as_bytes());
        Ok(())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        self.state.add_bytes(bytes);
        self.deeper(Depth::enter).map(drop)
    }

    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_u8(0)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.state.add(&1_u8);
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

    fn serialize_seq(self, len: Option<usize>) -> Result<Self, Error> {
        self.begin(len.unwrap_or(0))
    }

    fn serialize_tuple(self, len: usize) -> Result<Self, Error> {
        self.begin(len)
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
        self.deeper(Depth::enter).map(Unordered::new)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        let items = items.into_iter();
        // An empty set hashes as an empty sequence does.
        if !self.in_order && items.size_hint().1 != Some(0) && is_named::<I>("HashSet") {
            let mut set = Unordered::new(self.deeper(Depth::enter)?);
            items.for_each(|item| set.add(&[], &item));
            return ser::SerializeMap::end(set);
        }
        let mut pass = self.begin(items.size_hint().0)?;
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
struct Fields<'a, P>(Pass<'a, P>, Name);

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

struct Unordered<'a, P> {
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
