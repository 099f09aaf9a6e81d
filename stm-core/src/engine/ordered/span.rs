//! Stretches of the order of keys.

use std::ops::{Bound, RangeBounds};

use serde::Serialize;

use crate::error::Malformed;
use crate::value::key::{Key, put_key};
use crate::wire::{Input, put_varint};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Side {
    Before = 0,
    After = 1,
}

/// A place between keys.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cut {
    At(Key, Side),
    End,
}

/// How a descriptor writes [`Cut::End`], where another cut has its side.
const END: u8 = 2;

impl Cut {
    /// No key is less than the one of all zeroes.
    pub(crate) fn start() -> Self {
        Self::At(Key::default(), Side::Before)
    }

    #[inline]
    pub(crate) fn beside(limbs: &[u64], side: Side) -> Self {
        Self::At(Key::from_limbs(limbs), side)
    }

    pub(crate) fn precedes(&self, key: &Key) -> bool {
        matches!(self, Self::At(own, side) if (own, *side) <= (key, Side::Before))
    }

    /// As the bound of a range that has the keys beyond the `outer` side of it left out.
    fn bound(&self, outer: Side) -> Bound<&Key> {
        match self {
            Self::At(key, side) if *side == outer => Bound::Included(key),
            Self::At(key, _) => Bound::Excluded(key),
            Self::End => Bound::Unbounded,
        }
    }

    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::At(key, side) => {
                out.push(*side as u8);
                put_key(out, key);
            }
            Self::End => out.push(END),
        }
    }

    fn take(input: &mut Input<'_>) -> Result<Self, Malformed> {
        let side = match input.byte()? {
            0 => Side::Before,
            1 => Side::After,
            END => return Ok(Self::End),
            _ => return Err(Malformed("a range has an unknown kind of bound")),
        };
        Ok(Self::At(Key::from_bytes(input.name()?), side))
    }
}

/// The keys between two cuts, present or absent.
#[derive(Clone)]
pub(crate) struct Span {
    pub(crate) start: Cut,
    pub(crate) end: Cut,
}

impl Span {
    pub(crate) fn all() -> Self {
        Self {
            start: Cut::start(),
            end: Cut::End,
        }
    }

    /// All the keys past `key`, in one direction.
    pub(crate) fn beyond(key: &[u64], backwards: bool) -> Self {
        let mut span = Self::all();
        span.pass(key, backwards);
        span
    }

    pub(crate) fn empty_at(cut: &Cut) -> Self {
        Self {
            start: cut.clone(),
            end: cut.clone(),
        }
    }

    pub(crate) fn of_range<Q: Serialize + ?Sized>(range: &impl RangeBounds<Q>) -> Self {
        let cut = |bound: Bound<&Q>, outer, inner| match bound {
            Bound::Included(key) => Some(Cut::At(Key::sought(key), outer)),
            Bound::Excluded(key) => Some(Cut::At(Key::sought(key), inner)),
            Bound::Unbounded => None,
        };
        Self {
            start: cut(range.start_bound(), Side::Before, Side::After).unwrap_or_else(Cut::start),
            end: cut(range.end_bound(), Side::After, Side::Before).unwrap_or(Cut::End),
        }
    }

    /// See [`Key::around`].
    pub(crate) fn of_prefix<P: Serialize + ?Sized>(prefix: &P, open: bool) -> Self {
        let (first, past) = Key::around(prefix, open);
        Self {
            start: Cut::At(first, Side::Before),
            end: past.map_or(Cut::End, |key| Cut::At(key, Side::Before)),
        }
    }

    /// The keys that begin with something in `range`.
    pub(crate) fn of_prefixes<Q: Serialize + ?Sized>(range: &impl RangeBounds<Q>) -> Self {
        let around = |prefix| Self::of_prefix::<Q>(prefix, false);
        Self {
            start: match range.start_bound() {
                Bound::Included(prefix) => around(prefix).start,
                Bound::Excluded(prefix) => around(prefix).end,
                Bound::Unbounded => Cut::start(),
            },
            end: match range.end_bound() {
                Bound::Included(prefix) => around(prefix).end,
                Bound::Excluded(prefix) => around(prefix).start,
                Bound::Unbounded => Cut::End,
            },
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.start.precedes(key) && !self.end.precedes(key)
    }

    /// For a span that is not empty.
    pub(crate) fn bounds(&self) -> (Bound<&Key>, Bound<&Key>) {
        (self.start.bound(Side::Before), self.end.bound(Side::After))
    }

    /// Moves one end to just past `key`: the start forwards, or the end backwards.
    #[inline]
    pub(crate) fn pass(&mut self, key: &[u64], backwards: bool) {
        match backwards {
            false => self.start = Cut::beside(key, Side::After),
            true => self.end = Cut::beside(key, Side::Before),
        }
    }
}

/// Spans in order, with gaps between them.
pub(crate) struct Spans(Vec<Span>);

impl Spans {
    pub(crate) fn union(mut spans: Vec<Span>) -> Self {
        spans.retain(|span| !span.is_empty());
        spans.sort_unstable_by(|a, b| a.start.cmp(&b.start));
        spans.dedup_by(|next, kept| {
            let overlaps = next.start <= kept.end;
            if overlaps && next.end > kept.end {
                std::mem::swap(&mut next.end, &mut kept.end);
            }
            overlaps
        });
        Self(spans)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Span> {
        self.0.iter()
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        let first = self.0.partition_point(|span| span.end.precedes(key));
        self.0.get(first).is_some_and(|span| span.contains(key))
    }

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        put_varint(out, self.0.len() as u64);
        for span in &self.0 {
            span.start.put(out);
            span.end.put(out);
        }
    }

    pub(crate) fn take(input: &mut Input<'_>) -> Result<Self, Malformed> {
        let mut spans: Vec<Span> = Vec::new();
        for _ in 0..input.varint()? {
            let (start, end) = (Cut::take(input)?, Cut::take(input)?);
            if start >= end || spans.last().is_some_and(|last| last.end >= start) {
                return Err(Malformed("its ranges are out of order"));
            }
            spans.push(Span { start, end });
        }
        Ok(Self(spans))
    }
}
