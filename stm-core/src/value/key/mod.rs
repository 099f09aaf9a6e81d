//! The keys of ordered maps, in an encoding that sorts as the keys do.
//!
//! Order is thus a matter of bytes alone, so a store with no program can certify a range. No key's
//! encoding begins another's of the same type. Zeroes at the end therefore carry nothing, and a key
//! is held as big-endian words, its *limbs*, without the zero limbs at its end.
//!
//! `docs/objects.md` gives the encoding.

#![deny(unsafe_code)]

pub(crate) mod decode;
mod encode;

use std::any::type_name;
use std::cmp::Ordering;
use std::fmt::Display;
use std::hash::Hasher;
use std::ops::Deref;

use serde::Serialize;
use siphasher::sip::SipHasher13;
use smallvec::SmallVec;

use super::encoding::Value;
use crate::wire::put_varint;
use decode::decode;
use encode::Encoder;

/// It also bounds how deeply a key can nest, since each level of a recursive type takes a byte.
pub(crate) const KEY_BYTES_MAX: usize = 1024;

/// A variant's position takes one byte if it is below this, and otherwise follows this byte.
const WIDE_VARIANT: u32 = 255;

/// Why a value cannot be the key of an ordered map.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("its key takes more than {KEY_BYTES_MAX} bytes")]
    TooLong,
    #[error("its key holds a float or a map, which an ordered map cannot sort")]
    Unsortable,
    #[error("its key does not come back from its encoding")]
    Changed,
    #[error(
        "its key's `Ord` is not the order of what the key serialises; derive `Ord`, and negate a number in place of `Reverse`"
    )]
    OtherOrder,
}

impl serde::ser::Error for KeyError {
    fn custom<T: Display>(_: T) -> Self {
        Self::Changed
    }
}

impl serde::de::Error for KeyError {
    fn custom<T: Display>(_: T) -> Self {
        Self::Changed
    }
}

/// An encoded key. Its last limb is not zero.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(SmallVec<[u64; 4]>);

impl Key {
    /// A key to look for. One that cannot be stored is encoded as far as it goes, which is enough
    /// to tell it from all that can.
    #[inline]
    pub(crate) fn sought<Q: Serialize + ?Sized>(key: &Q) -> Self {
        let mut encoder = Encoder::default();
        let _ = key.serialize(&mut encoder);
        encoder.finish()
    }

    /// A key to store, if its type [is plain](is_plain).
    #[inline]
    pub(crate) fn encoded<K: Serialize>(key: &K) -> Result<Self, KeyError> {
        let mut encoder = Encoder::default();
        key.serialize(&mut encoder).map(|()| encoder.finish())
    }

    /// A key to store.
    pub(crate) fn checked<K: Value + Ord>(key: &K) -> Result<Self, KeyError> {
        let encoded = Self::encoded(key)?;
        // A receiver takes only bytes that its decoded key gives again, whatever `Eq` says.
        let decoded = decode::<K>(&encoded)?;
        if decoded != *key || Self::sought(&decoded) != encoded {
            return Err(KeyError::Changed);
        }
        Ok(encoded)
    }

    /// The least key that begins with `prefix`, and the least one past all those, if there is one.
    /// With `open`, the prefix is a string that may go on.
    pub(crate) fn around<P: Serialize + ?Sized>(prefix: &P, open: bool) -> (Self, Option<Self>) {
        let mut encoder = Encoder::default();
        if prefix.serialize(&mut encoder).is_ok() && open {
            encoder.reopen_string();
        }
        (encoder.clone().finish(), encoder.successor())
    }

    /// Whether this is the encoding of a `K`.
    pub(crate) fn is_of<K: Value>(&self) -> bool {
        decode::<K>(self).is_ok_and(|key| Self::sought(&key) == *self)
    }

    #[inline]
    pub(crate) fn from_limbs(limbs: &[u64]) -> Self {
        Self(SmallVec::from_slice(trimmed(limbs)))
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let limb = |chunk: &[u8]| {
            let mut limb = [0; 8];
            limb[..chunk.len()].copy_from_slice(chunk);
            u64::from_be_bytes(limb)
        };
        Self::trim(bytes.chunks(8).map(limb).collect())
    }

    #[inline]
    fn trim(mut limbs: SmallVec<[u64; 4]>) -> Self {
        limbs.truncate(trimmed(&limbs).len());
        Self(limbs)
    }
}

impl Deref for Key {
    type Target = [u64];

    #[inline]
    fn deref(&self) -> &[u64] {
        &self.0
    }
}

/// Whether `K` is built of the standard integers, strings, options and tuples alone. Such a key is
/// known to come back from its encoding and to sort as that does, so it needs no trial.
///
/// If a compiler names these types otherwise, they are tried like any other.
pub(crate) fn is_plain<K>() -> bool {
    const PLAIN: &str = "u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize bool char alloc::string::String core::option::Option";
    let mut parts = type_name::<K>().split(['(', ')', '<', '>', ',', ' ']);
    parts.all(|part| part.is_empty() || PLAIN.split(' ').any(|plain| plain == part))
}

#[inline]
pub(crate) fn trimmed(mut limbs: &[u64]) -> &[u64] {
    while let [rest @ .., 0] = limbs {
        limbs = rest;
    }
    limbs
}

/// Compares keys that may be padded with zero limbs.
#[inline]
pub(crate) fn compare(a: &[u64], b: &[u64]) -> Ordering {
    match a.iter().zip(b).find(|(a, b)| a != b) {
        Some((a, b)) => a.cmp(b),
        None => trimmed(a).len().cmp(&trimmed(b).len()),
    }
}

/// The key of the object that stands for an entry in read sets and undo records.
pub(crate) fn object_key(limbs: &[u64]) -> u64 {
    let mut hasher = SipHasher13::new();
    for limb in trimmed(limbs) {
        hasher.write(&limb.to_be_bytes());
    }
    hasher.finish()
}

/// Appends a length and the key's bytes, without the zeroes at their end.
pub(crate) fn put_key(out: &mut Vec<u8>, limbs: &[u64]) {
    let limbs = trimmed(limbs);
    let zeroes = limbs.last().map_or(0, |last| last.trailing_zeros() / 8);
    let len = 8 * limbs.len() - zeroes as usize;
    put_varint(out, len as u64);
    out.extend(limbs.iter().flat_map(|limb| limb.to_be_bytes()).take(len));
}
