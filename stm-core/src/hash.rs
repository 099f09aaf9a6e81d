//! Fast mixing of 64-bit keys.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

/// 2^64 over the golden ratio. Multiplying by it spreads keys over the top bits, one to one.
pub(crate) const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
/// Undoes a multiplication by [`GOLDEN`].
pub(crate) const GOLDEN_INVERSE: u64 = 0xf1de_83e1_9937_733d;
const _: () = assert!(GOLDEN.wrapping_mul(GOLDEN_INVERSE) == 1);

/// Makes every bit of the result depend on every bit of `value`.
#[inline(always)]
pub(crate) fn fold(value: u64) -> u64 {
    let product = u128::from(value) * u128::from(GOLDEN);
    product as u64 ^ (product >> 64) as u64
}

/// Adds `value` to a rolling digest. One to one in each argument, so a difference never heals.
#[inline]
pub(crate) fn roll(digest: u64, value: u64) -> u64 {
    let mixed = (digest ^ value).wrapping_add(1).wrapping_mul(GOLDEN);
    mixed ^ (mixed >> 29)
}

/// A private index by object key. Its order is never looked at.
pub(crate) type KeyMap<V> = HashMap<u64, V, BuildHasherDefault<KeyHasher>>;

#[derive(Default)]
pub(crate) struct KeyHasher(u64);

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    #[inline]
    fn write_u64(&mut self, key: u64) {
        self.0 = fold(self.0 ^ key);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
