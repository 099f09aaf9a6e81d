//! Encoded values to offer a type while it is traced. Many types check what they are given.

use std::borrow::Cow;
use std::sync::LazyLock;

use serde::Serialize;

use super::probe::Form;
use super::scalar::Scalar;

/// A value for one of a sample's parts is looked for at each of its first so many bytes.
const OFFSETS_MAX: usize = 1024;

const STRINGS: [&str; 20] = [
    "1",
    "a",
    "",
    "sample",
    "USD",
    "US",
    "1.0.0",
    "2000-01-01",
    "00:00:00",
    "2000-01-01T00:00:00",
    "2000-01-01T00:00:00Z",
    "UTC",
    "1s",
    "00000000-0000-4000-8000-000000000000",
    "a@example.com",
    "https://example.com/",
    "example.com",
    "127.0.0.1",
    "127.0.0.1:1",
    "127.0.0.0/8",
];

/// The lengths of common ids, hashes and keys.
const BYTE_LENGTHS: [usize; 9] = [1, 0, 16, 32, 4, 8, 12, 20, 64];

/// The values that the programmer has given, encoded.
#[derive(Default)]
pub(crate) struct Samples(Vec<Vec<u8>>);

impl Samples {
    /// A value that does not encode is of no help, and is left out.
    pub(crate) fn add(&mut self, value: &impl Serialize) {
        self.0.extend(postcard::to_stdvec(value));
    }

    pub(super) fn whole(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Vec::as_slice)
    }

    /// Bytes that may begin with a part of a sample.
    pub(super) fn parts(&self) -> impl Iterator<Item = &[u8]> {
        self.whole()
            .flat_map(|sample| (1..sample.len().min(OFFSETS_MAX)).map(|offset| &sample[offset..]))
    }
}

/// Values that a type of this form is likely to accept, the likeliest first.
pub(super) fn plausible(form: Form) -> Cow<'static, [Vec<u8>]> {
    // As a signed integer each of these reads as half of it.
    static INTEGERS: LazyLock<Vec<Vec<u8>>> =
        LazyLock::new(|| encoded([2_u32, 1, 0].into_iter().chain(3..=200).chain([2000, 4000])));
    fn encoded<T: Serialize>(values: impl IntoIterator<Item = T>) -> Vec<Vec<u8>> {
        values
            .into_iter()
            .flat_map(|value| postcard::to_stdvec(&value))
            .collect()
    }
    Cow::Owned(match form {
        Form::Scalar(Scalar::Str) => encoded(STRINGS),
        Form::Scalar(Scalar::Char) => encoded(['a', 'A', '1']),
        Form::Scalar(Scalar::F32) => encoded([1_f32, 0.5, 0.0]),
        Form::Scalar(Scalar::F64) => encoded([1_f64, 0.5, 0.0]),
        Form::Scalar(_) => return Cow::Borrowed(&INTEGERS),
        Form::Bytes | Form::Seq(_) => encoded(BYTE_LENGTHS.map(|len| vec![1_u8; len])),
        Form::Option | Form::Map => vec![vec![0]],
        _ => vec![Vec::new()],
    })
}
