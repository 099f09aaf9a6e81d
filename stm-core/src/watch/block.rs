//! Filing a range so that a key finds it by a hash.
//!
//! A *block* is all the keys that begin with the same bits. A range is cut in two where its least and
//! its greatest key first differ. Its lower part then runs from its start to the end of a block, and
//! its upper part from the beginning of another block to its end. Each part is filed under the
//! smallest such block.
//!
//! A key lies in one block of each size, so it looks up one bucket for each size that is in use.
//! Within a bucket the parts are sorted by where they stop, so those that have the key come first.

use std::ops::RangeInclusive;

use super::{Bucket, Piece};
use crate::engine::ordered::span::{Cut, Side, Span};
use crate::hash::roll;

/// Which end of its range a part has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Edge {
    Start,
    End,
}

/// The blocks of one size in one map, for the parts with one edge.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Scale {
    collection: u32,
    /// How many bits the keys of a block have in common.
    bits: u16,
    pub(super) edge: Edge,
}

impl Scale {
    pub(super) fn all_of(collection: u32) -> RangeInclusive<Self> {
        let scale = |bits, edge| Self {
            collection,
            bits,
            edge,
        };
        scale(0, Edge::Start)..=scale(u16::MAX, Edge::End)
    }

    /// That of the block which has `key`.
    #[inline]
    pub(super) fn bucket_of(self, key: &[u64]) -> Bucket {
        let limb = |index: usize| key.get(index).copied().unwrap_or(0);
        let (whole, rest) = (usize::from(self.bits / 64), self.bits % 64);
        let seed = u64::from(self.collection) << 32 | u64::from(self.bits) << 1 | self.edge as u64;
        let hash = (0..whole).map(limb).fold(roll(u64::MAX, seed), roll);
        Bucket::of_hash(roll(hash, limb(whole) & !(u64::MAX >> rest)))
    }
}

/// The parts of a span that is not empty.
pub(super) fn pieces(collection: u32, span: &Span) -> impl Iterator<Item = Piece> {
    let Cut::At(least, _) = &span.start else {
        unreachable!("a span that starts after all keys is empty")
    };
    // The greatest key goes on for ever with the `filler`.
    let (mut greatest, filler) = match &span.end {
        Cut::End => (Vec::new(), u64::MAX),
        Cut::At(key, Side::After) => (key.to_vec(), 0),
        Cut::At(key, Side::Before) => {
            let mut limbs = key.to_vec();
            *limbs.last_mut().expect("no span ends before all keys") -= 1;
            (limbs, u64::MAX)
        }
    };
    let (mut least, limbs) = (least.to_vec(), least.len().max(greatest.len()));
    least.resize(limbs, 0);
    greatest.resize(limbs, filler);

    let width = 64 * limbs;
    let bit = |key: &[u64], at: usize| key[at / 64] << (at % 64) >> 63;
    let fork = (0..width).find(|&at| bit(&least, at) != bit(&greatest, at));
    let piece = |edge, key: &[u64], cut: &Cut| {
        // A block is halved for as long as the half next to the fork holds the whole part.
        let is_halved = |&at: &usize| bit(key, at) == u64::from(edge == Edge::Start);
        let bits = fork.and_then(|fork| (fork + 1..width).find(|at| !is_halved(at)));
        let bits = u16::try_from(bits.unwrap_or(width)).expect("keys are short");
        let scale = Scale {
            collection,
            bits,
            edge,
        };
        Piece {
            bucket: scale.bucket_of(key),
            range: Some((scale, cut.clone())),
        }
    };
    // With no fork the span lies in one block, and reaches either its end or its beginning.
    let lower = (fork.is_some() || filler != 0).then(|| piece(Edge::Start, &least, &span.start));
    let upper = (fork.is_some() || filler == 0).then(|| piece(Edge::End, &greatest, &span.end));
    lower.into_iter().chain(upper)
}
