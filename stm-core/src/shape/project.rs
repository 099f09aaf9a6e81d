//! Writing a value of a newer type in an older shape.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use super::cursor::{Cursor, untraced};
use super::depth::Depth;
use super::error::{Mismatch, ValueError};
use super::graph::{Member, Node, Shape};
use super::plan::{Pair, Plan};
use super::scalar::Scalar;
use super::stored::walk_stored;
use crate::wire::put_varint;

/// Writes values of one shape in another, without the fields that the other lacks.
#[derive(Clone)]
pub struct Projection(Plan);

impl Projection {
    /// `own` is the shape of the values that will be written.
    pub fn new(own: &Shape, onto: &Shape) -> Result<Self, Mismatch> {
        Plan::projecting(own, onto).map(Self)
    }

    /// Appends `value`, or nothing if the other shape lacks one of its variants or numbers.
    pub fn write<T: Serialize + ?Sized>(
        &self,
        value: &T,
        out: &mut Vec<u8>,
    ) -> Result<(), ValueError> {
        self.rewrite(&postcard::to_stdvec(value)?, out)
    }

    /// The same for a value that is already encoded.
    pub(crate) fn rewrite(&self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), ValueError> {
        let (plan, len_before) = (&self.0, out.len());
        if !plan.is_walkable {
            // The plan was allowed only because nothing has changed.
            out.extend(bytes);
            return Ok(());
        }
        walk_stored(|depth| {
            Cursor::stored(bytes)
                .whole(|cursor| Rewriter { plan, cursor, out }.value(&plan.pairs[0], depth))
                .inspect_err(|_| out.truncate(len_before))
        })
    }
}

/// Makes a [`Projection`] and writes one value with it.
pub fn project<T: Serialize + ?Sized>(
    value: &T,
    own: &Shape,
    onto: &Shape,
    out: &mut Vec<u8>,
) -> Result<(), ValueError> {
    Projection::new(own, onto)
        .map_err(ValueError::new)?
        .write(value, out)
}

impl fmt::Debug for Projection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Projection").field(&self.0.own).finish()
    }
}

struct Rewriter<'a, 'b> {
    plan: &'a Plan,
    cursor: &'a mut Cursor<'b>,
    out: &'a mut Vec<u8>,
}

impl Rewriter<'_, '_> {
    fn value(&mut self, pair: &Pair, depth: Depth) -> Result<(), ValueError> {
        self.cursor.step()?;
        let plan = self.plan;
        match (&plan.written[pair.written], &plan.own[pair.own]) {
            (Node::Scalar(from), Node::Scalar(to)) => self.scalar(*from, *to),
            (Node::Option(_), _) if self.cursor.rest.starts_with(&[0]) => self.items(pair, depth),
            (Node::Option(_), _) => self.items(pair, depth.wrap()?),
            (Node::Seq(..) | Node::Map(..), _) => self.items(pair, depth.enter()?),
            (Node::Record(_, fields), _) => self.fields(pair, fields, depth.enter()?),
            (Node::Enum(variants), _) => {
                let position = self.cursor.variant(variants)?;
                let link = pair.links[position].ok_or_else(|| variants[position].unknown())?;
                put_varint(self.out, link.position as u64);
                self.value(&plan.pairs[link.pair], depth.wrap()?)
            }
            _ => Err(untraced()),
        }
    }

    fn scalar(&mut self, from: Scalar, to: Scalar) -> Result<(), ValueError> {
        let datum = self.cursor.scalar(from)?.convert(to)?;
        postcard::to_io(&datum, &mut *self.out)?;
        Ok(())
    }

    /// An option's tag reads as a count of its items too.
    fn items(&mut self, pair: &Pair, depth: Depth) -> Result<(), ValueError> {
        let count = self.cursor.take()?;
        put_varint(self.out, count);
        for _ in 0..count {
            for link in pair.links.iter().flatten() {
                self.value(&self.plan.pairs[link.pair], depth)?;
            }
        }
        Ok(())
    }

    fn fields(&mut self, pair: &Pair, fields: &[Member], depth: Depth) -> Result<(), ValueError> {
        let mut spans = Vec::new();
        for (field, link) in fields.iter().zip(&pair.links) {
            let start = self.out.len();
            match link {
                Some(link) => self.value(&self.plan.pairs[link.pair], depth)?,
                None => self.cursor.skip(&self.plan.written, field.node, depth)?,
            }
            spans.extend(link.map(|link| (link.position, start..self.out.len())));
        }
        reorder(self.out, spans);
        Ok(())
    }
}

/// Sorts the spans at the end of `out` by their positions.
fn reorder(out: &mut Vec<u8>, mut spans: Vec<(usize, Range<usize>)>) {
    if spans.is_sorted_by_key(|span| span.0) {
        return;
    }
    let (start, end) = (spans[0].1.start, out.len());
    spans.sort_unstable_by_key(|span| span.0);
    spans
        .into_iter()
        .for_each(|span| out.extend_from_within(span.1));
    out.drain(start..end);
}
