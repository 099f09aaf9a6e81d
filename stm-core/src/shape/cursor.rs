//! Reading postcard bytes by their shape, without the type that wrote them.

use serde::Deserialize;

use super::depth::Depth;
use super::error::ValueError;
use super::graph::{Member, Node, NodeId, ROOT, Shape};
use super::scalar::{Datum, Scalar};
use super::stored::walk_stored;

/// A value of no size takes no bytes, so a few bytes could claim any number of them. A walk may
/// visit this many nodes, and [`STEPS_PER_BYTE`] more for each byte that it has read.
const FREE_STEPS: usize = 1 << 16;
const STEPS_PER_BYTE: usize = 64;
/// Replaces [`FREE_STEPS`] where a stored value must be visited item by item, as its type does.
const STORED_FREE_STEPS: usize = 1 << 26;

pub(crate) struct Cursor<'a> {
    pub(super) rest: &'a [u8],
    len: usize,
    steps: usize,
    free_steps: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self {
            rest: bytes,
            len: bytes.len(),
            steps: 0,
            free_steps: FREE_STEPS,
        }
    }

    pub(super) fn stored(bytes: &'a [u8]) -> Self {
        Self {
            free_steps: STORED_FREE_STEPS,
            ..Self::new(bytes)
        }
    }

    /// Runs a walk that must read all the bytes.
    pub(super) fn whole<T>(
        mut self,
        walk: impl FnOnce(&mut Self) -> Result<T, ValueError>,
    ) -> Result<T, ValueError> {
        let result = walk(&mut self)?;
        if !self.rest.is_empty() {
            return Err(ValueError::new("bytes follow the value"));
        }
        Ok(result)
    }

    /// Counts a visit to a node.
    pub(super) fn step(&mut self) -> Result<(), ValueError> {
        self.steps += 1;
        if self.steps.saturating_sub(self.free_steps) / STEPS_PER_BYTE > self.len - self.rest.len()
        {
            return Err(ValueError::limit("a value has too many parts of no size"));
        }
        Ok(())
    }

    /// Reads a `usize` for a count, a `bool` for an option's tag, or a `&[u8]` for a byte string.
    pub(super) fn take<T: Deserialize<'a>>(&mut self) -> Result<T, ValueError> {
        let (value, rest) = postcard::take_from_bytes(self.rest)?;
        self.rest = rest;
        Ok(value)
    }

    pub(super) fn scalar(&mut self, scalar: Scalar) -> Result<Datum<'a>, ValueError> {
        let (datum, rest) = Datum::take(scalar, self.rest)?;
        self.rest = rest;
        Ok(datum)
    }

    /// Reads an enum's tag, and returns the variant's position.
    pub(super) fn variant(&mut self, variants: &[Member]) -> Result<usize, ValueError> {
        let position = self.take::<u32>()? as usize;
        if position >= variants.len() {
            return Err(ValueError::new("an enum's tag is past its last variant"));
        }
        Ok(position)
    }

    pub(super) fn skip(
        &mut self,
        shape: &Shape,
        id: NodeId,
        depth: Depth,
    ) -> Result<(), ValueError> {
        self.step()?;
        match &shape[id] {
            Node::Scalar(scalar) => self.scalar(*scalar).map(drop),
            Node::Option(inner) => match self.take()? {
                true => self.skip(shape, *inner, depth.wrap()?),
                false => Ok(()),
            },
            Node::Seq(_, item) if shape.is_byte(*item) => self.take::<&[u8]>().map(drop),
            Node::Seq(_, item) => self.skip_items(shape, &[*item], depth.enter()?),
            Node::Map(key, value) => self.skip_items(shape, &[*key, *value], depth.enter()?),
            Node::Record(_, fields) => {
                for field in fields {
                    self.skip(shape, field.node, depth.enter()?)?;
                }
                Ok(())
            }
            Node::Enum(variants) => {
                let position = self.variant(variants)?;
                self.skip(shape, variants[position].node, depth.wrap()?)
            }
            Node::Unreadable | Node::Opaque => Err(untraced()),
        }
    }

    fn skip_items(
        &mut self,
        shape: &Shape,
        item: &[NodeId],
        depth: Depth,
    ) -> Result<(), ValueError> {
        for _ in 0..self.take::<usize>()? {
            let before = self.rest.len();
            for &part in item {
                self.skip(shape, part, depth)?;
            }
            // If one item has no size, then none has.
            if self.rest.len() == before {
                break;
            }
        }
        Ok(())
    }
}

pub(super) fn untraced() -> ValueError {
    ValueError::new("it has a part whose shape could not be traced")
}

impl Shape {
    pub(super) fn is_byte(&self, id: NodeId) -> bool {
        matches!(self[id], Node::Scalar(Scalar::U8))
    }

    /// Takes the bytes of one value off the front of `input`.
    pub(crate) fn split<'a>(&self, input: &mut &'a [u8]) -> Result<&'a [u8], ValueError> {
        let left = walk_stored(|depth| {
            let mut cursor = Cursor::new(input);
            cursor.skip(self, ROOT, depth).map(|()| cursor.rest.len())
        })?;
        let (value, rest) = input.split_at(input.len() - left);
        *input = rest;
        Ok(value)
    }
}
