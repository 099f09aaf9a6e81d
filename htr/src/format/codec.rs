//! Encoding and decoding messages, arguments and results.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Appends the encoding of `value`.
pub(crate) fn encode(value: &impl Serialize, buffer: &mut Vec<u8>) -> postcard::Result<()> {
    postcard::to_io(value, buffer).map(drop)
}

/// Decodes a value that fills `bytes`: a rest means that the two sides disagree on its type.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> postcard::Result<T> {
    match postcard::take_from_bytes(bytes)? {
        (value, []) => Ok(value),
        _ => Err(postcard::Error::DeserializeBadEncoding),
    }
}

/// Encodes a message of our own.
pub(crate) fn to_bytes(message: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    encode(message, &mut bytes).expect("calls and replies hold plain data");
    bytes
}
