//! A request's encoded arguments.
//!
//! In both modes a request runs on arguments that were decoded from these bytes, and exactly these
//! bytes go into the log. So the sender has successfully decoded all arguments in the log.

use std::fmt::Display;
use std::sync::Arc;

use htr_stm_core::shape::{Mismatch, Resolver, Rules, Shape, check_depth};
use serde::Serialize;
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use super::codec;
use super::nesting::decode_shallow;
use crate::api::error::Cause;
use crate::panic::catch_panic;

const CANNOT_DECODE: &str = "cannot decode the arguments";

const INLINE_BYTES: usize = 32;

/// Short arguments and results take no allocation, which another thread would have to free.
pub(crate) type Encoded = SmallVec<[u8; INLINE_BYTES]>;

/// Encodes a caller's arguments.
#[inline]
pub(crate) fn encode<T: Serialize>(arguments: T) -> Result<Encoded, Cause> {
    let cannot_encode = |error: &dyn Display| Cause::encoding("cannot encode the arguments", error);
    let arguments = shallow(arguments).map_err(|error| cannot_encode(&error))?;
    let encoded = catch_panic(|| {
        let mut inline = [0; INLINE_BYTES];
        if let Ok(len) = postcard::to_slice(&arguments, &mut inline).map(|it| it.len()) {
            return Ok(Encoded::from_buf_and_len(inline, len));
        }
        let mut bytes = Vec::with_capacity(4 * INLINE_BYTES);
        codec::encode(&arguments, &mut bytes).map(|()| bytes.into())
    });
    let _ = catch_panic(|| drop(arguments));
    encoded
        .map_err(Cause::Panicked)?
        .map_err(|it| cannot_encode(&it))
}

/// The arguments of a caller in this process, as every other replica will see them.
#[inline]
pub(crate) fn round_trip<T: Serialize + DeserializeOwned>(sent: T) -> Result<(T, Encoded), Cause> {
    let bytes = encode(sent)?;
    let decoded = catch_panic(|| codec::decode(&bytes)).map_err(Cause::Panicked)?;
    let hint = |it| format!("{it} (untagged, flattened or conditionally skipped fields?)");
    let decoded = decoded.map_err(|it| Cause::encoding(CANNOT_DECODE, hint(it)))?;
    Ok((decoded, bytes))
}

/// Decodes a client's arguments.
pub(crate) fn receive<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, Cause> {
    let decoded = catch_panic(|| decode_shallow(bytes)).map_err(Cause::Panicked)?;
    let shallow = decoded.and_then(shallow);
    shallow.map_err(|error| Cause::encoding(CANNOT_DECODE, error))
}

/// Refuses a value that nests too deeply, and leaks it: its destructor could overflow the stack.
#[inline]
fn shallow<T: Serialize>(value: T) -> Result<T, String> {
    // A `Serialize` that panics is reported where the value is encoded.
    if let Ok(Err(too_deep)) = catch_panic(|| check_depth(&value)) {
        std::mem::forget(value);
        return Err(too_deep.to_string());
    }
    Ok(value)
}

/// Turns the bytes of a value in another program's shape into those of this program's type.
pub(crate) type Converter = Arc<dyn Fn(&[u8]) -> Result<Vec<u8>, String> + Send + Sync>;
pub(crate) type MakeConverter = fn(&Shape, &Shape, Rules) -> Result<Converter, Mismatch>;

pub(crate) fn converter<T: Serialize + DeserializeOwned + 'static>(
    written: &Shape,
    own: &Shape,
    rules: Rules,
) -> Result<Converter, Mismatch> {
    let resolver = Resolver::<T>::new(written, own, rules)?;
    Ok(Arc::new(move |bytes| {
        catch_panic(|| {
            let value = resolver.decode(bytes).map_err(|error| error.to_string())?;
            postcard::to_stdvec(&value).map_err(|error| error.to_string())
        })?
    }))
}

/// Why the arguments of a request in the log do not decode.
#[derive(Debug)]
pub(crate) struct Unreadable {
    pub(crate) reason: String,
    /// The type needs a self-describing format, so no program has ever decoded these bytes.
    pub(crate) never_decodes: bool,
}

impl Unreadable {
    pub(crate) fn new(reason: impl Display) -> Self {
        Unreadable {
            reason: reason.to_string(),
            never_decodes: false,
        }
    }

    #[inline]
    pub(crate) fn catch<T>(decode: impl FnOnce() -> Result<T, Self>) -> Result<T, Self> {
        catch_panic(decode).map_err(Unreadable::new)?
    }

    pub(crate) fn cause(&self) -> Cause {
        Cause::encoding(CANNOT_DECODE, &self.reason)
    }
}

impl From<postcard::Error> for Unreadable {
    fn from(error: postcard::Error) -> Self {
        Unreadable {
            never_decodes: error == postcard::Error::WontImplement,
            ..Unreadable::new(error)
        }
    }
}
