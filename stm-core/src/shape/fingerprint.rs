//! A hash of what a value serialises, the same on every machine and Rust version.
//!
//! `std::hash::Hash` promises neither, and the encoded bytes will not do: a `HashMap` encodes in
//! another order in each process. Here maps and hash sets are summed, so their order drops out.
//! Slices, arrays, tuples and byte strings hash alike, so a key and its borrowed form agree.
//!
//! Map keys are stored under this hash: changing it changes the descriptor and checkpoint formats.
//! The same pass measures how deeply the value nests.

use std::any::Any;
use std::collections::{BTreeSet, BinaryHeap, HashSet};
use std::hash::Hasher;

use serde::Serialize;

use super::depth::{Depth, TooDeep};
use super::pass::{Purpose, State, is_named};

pub(super) struct Hashing;

impl Purpose for Hashing {
    const HASHES: bool = true;
}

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
