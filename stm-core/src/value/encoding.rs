//! Values as bytes.
//!
//! The store only ever holds values that came out of the decoder, so a replica that wrote a value,
//! one that received it and one that restored it all hold the same thing.

use std::any::{Any, TypeId};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::inline::is_inline;
use super::key::KeyError;
use crate::error::EncodeError;
use crate::shape::depth::Depth;
use crate::shape::fingerprint::{fingerprint, fingerprint_within};
use crate::shape::tape::Tape;
use crate::shape::{TooDeep, ValueError};
use crate::wire::{Input, put_varint};

/// What a collection can hold: any type that serde can write and read back.
///
/// Values travel as [postcard](https://docs.rs/postcard), which is not self-describing. A value
/// that needs more (an untagged enum, a flattened struct) is refused with an
/// [`EncodeError`](crate::EncodeError) when it is written. Skipped fields are reset on commit.
#[diagnostic::on_unimplemented(
    message = "a collection cannot hold a `{Self}`",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]` to `{Self}`",
    note = "it must also be `Send` and `Sync`, and borrow nothing"
)]
pub trait Value: Serialize + DeserializeOwned + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Value for T {}

/// Why a value cannot be stored.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Unstorable {
    #[error("it does not encode ({0})")]
    Encode(postcard::Error),
    #[error("its encoding does not decode (untagged, flattened or conditionally skipped fields?)")]
    Decode,
    #[error("it comes back from its encoding as another value")]
    Changed,
    #[error("the updates come to over 4 GiB")]
    TooLong,
    #[error(transparent)]
    TooDeep(#[from] TooDeep),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("the index is unique, and another entry has the same index key")]
    Duplicate,
    #[error("the function that gives its index key panicked")]
    IndexPanicked,
    #[error(
        "the index lacks the row that this program's function gives for a stored entry; if that function has changed, raise the index's `schema.version(..)`"
    )]
    IndexChanged,
    #[error("the older layout that is still in use has no room for it ({0})")]
    NeedsSwitch(ValueError),
}

impl Unstorable {
    pub(crate) fn needs_switch(reason: &str) -> Self {
        Self::NeedsSwitch(ValueError::new(reason))
    }

    #[cold]
    pub(crate) fn in_collection(self, name: &str) -> EncodeError {
        EncodeError {
            needs_switch: matches!(self, Self::NeedsSwitch(_)),
            ..EncodeError::new(name, self)
        }
    }
}

struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        // Many numbers take one byte, which is not worth a call of `memcpy`.
        if let [byte] = bytes {
            self.0.push(*byte);
        } else {
            self.0.extend_from_slice(bytes);
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

#[inline]
pub(crate) fn encode<T: Value>(value: &T, out: &mut Vec<u8>) -> Result<(), Unstorable> {
    // The same bytes as serde gives, without its call for each one.
    if let Some(bytes) = (value as &dyn Any).downcast_ref::<Vec<u8>>() {
        put_varint(out, bytes.len() as u64);
        out.extend_from_slice(bytes);
        return Ok(());
    }
    postcard::serialize_with_flavor(value, Append(out)).map_err(Unstorable::Encode)
}

#[inline]
pub(crate) fn decode<T: Value>(input: &mut Input<'_>) -> Option<T> {
    if TypeId::of::<T>() == TypeId::of::<Vec<u8>>() {
        let mut bytes = Some(input.name().ok()?.to_vec());
        return (&mut bytes as &mut dyn Any)
            .downcast_mut::<Option<T>>()?
            .take();
    }
    let (value, rest) = postcard::take_from_bytes(input.0).ok()?;
    input.0 = rest;
    Some(value)
}

/// Whether every value of the type is known to come back from its encoding, so that it needs no trial.
#[inline]
pub(crate) fn always_round_trips<T: Value>() -> bool {
    is_inline::<T>()
        || [TypeId::of::<String>(), TypeId::of::<Vec<u8>>()].contains(&TypeId::of::<T>())
}

/// Appends `value`, and returns what the encoding decodes to if nothing was lost on the way.
pub(crate) fn encode_checked<T: Value>(
    value: &T,
    depth: Depth,
    out: &mut Vec<u8>,
) -> Result<T, Unstorable> {
    let mut tape = Tape::default();
    if !tape.record(value, depth) {
        return encode_hashed(value, depth, out).map(|(decoded, _)| decoded);
    }
    let decoded = encode_and_decode(value, out)?;
    match tape.matches(&decoded) || fingerprint(&decoded) == tape.fingerprint() {
        true => Ok(decoded),
        false => Err(Unstorable::Changed),
    }
}

/// The same for a value of any size or shape, and with its fingerprint.
#[inline(never)]
pub(crate) fn encode_hashed<T: Value>(
    value: &T,
    depth: Depth,
    out: &mut Vec<u8>,
) -> Result<(T, u64), Unstorable> {
    // This comes first, because only it stops before a deep value overflows the stack.
    let expected = fingerprint_within(value, depth)?;
    let decoded = encode_and_decode(value, out)?;
    match fingerprint(&decoded) == expected {
        true => Ok((decoded, expected)),
        false => Err(Unstorable::Changed),
    }
}

#[inline]
fn encode_and_decode<T: Value>(value: &T, out: &mut Vec<u8>) -> Result<T, Unstorable> {
    let start = out.len();
    encode(value, out)?;
    let mut input = Input(&out[start..]);
    let decoded = decode::<T>(&mut input).filter(|_| input.is_empty());
    decoded.ok_or(Unstorable::Decode)
}

/// `value` as another replica would get it. It also serves as `Clone` for types that lack it.
pub(crate) fn round_trip<T: Value>(value: &T) -> Result<T, Unstorable> {
    encode_checked(value, Depth::UNLIMITED, &mut Vec::new())
}

/// An initial value as the store may hold it.
#[inline]
pub(crate) fn as_stored<T: Value>(value: T) -> Result<T, Unstorable> {
    if always_round_trips::<T>() {
        Ok(value)
    } else {
        round_trip(&value)
    }
}
