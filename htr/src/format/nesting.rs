//! Decoding a client's arguments without letting them overflow the stack.
//!
//! Decoding a recursive type can take a stack frame for every byte or two of input, and postcard
//! has no depth limit. A stack overflow aborts the process, and a request that had reached the log
//! would abort every replica.

use postcard::de_flavors::{Flavor, Slice};
use serde::de::DeserializeOwned;

/// A sixteenth of a thread's stack, so that another build can decode, run and drop what passes.
const STACK_BYTES_MAX: usize = 128 << 10;

#[inline(always)]
fn stack_position() -> usize {
    let local = 0_u8;
    std::ptr::from_ref(&local).addr()
}

/// Each level of nesting begins with a tag or a length, so it passes through `pop`.
struct Shallow<'de> {
    bytes: Slice<'de>,
    base: usize,
}

impl<'de> Flavor<'de> for Shallow<'de> {
    type Remainder = &'de [u8];
    type Source = &'de [u8];

    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        if stack_position().abs_diff(self.base) > STACK_BYTES_MAX {
            return Err(postcard::Error::NotYetImplemented);
        }
        self.bytes.pop()
    }

    fn size_hint(&self) -> Option<usize> {
        self.bytes.size_hint()
    }

    #[inline]
    fn try_take_n(&mut self, len: usize) -> postcard::Result<&'de [u8]> {
        self.bytes.try_take_n(len)
    }

    fn finalize(self) -> postcard::Result<&'de [u8]> {
        self.bytes.finalize()
    }
}

/// The depth at which this fails differs between builds, so it is only for admitting a request.
pub(crate) fn decode_shallow<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let (bytes, base) = (Slice::new(bytes), stack_position());
    let mut decoder = postcard::Deserializer::from_flavor(Shallow { bytes, base });
    match T::deserialize(&mut decoder) {
        Ok(value) if decoder.finalize().is_ok_and(<[u8]>::is_empty) => Ok(value),
        Ok(_) => Err("bytes are left over".to_owned()),
        Err(postcard::Error::NotYetImplemented) => Err("they nest too deeply".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Chain(Option<Box<Chain>>);

    fn chain(links: usize) -> Result<Chain, String> {
        decode_shallow(&[vec![1; links], vec![0]].concat())
    }

    #[test]
    fn a_million_levels_are_refused_and_fifty_are_not() {
        assert_eq!(chain(1), Ok(Chain(Some(Box::new(Chain(None))))));
        assert!(chain(50).is_ok());
        assert_eq!(chain(1_000_000), Err("they nest too deeply".to_owned()));
    }
}
