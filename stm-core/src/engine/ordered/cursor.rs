//! Scanning a span of a tree from both ends, with a run's own writes laid over it.
//!
//! Each end takes rows a leaf at a time, cut off at the span's far end and at the run's next write.
//! The step from one row to the next therefore compares nothing.

#![deny(unsafe_code)]

use super::Entry;
use super::rows::Rows;
use super::span::{Side, Span};
use super::tree::{Position, Tree};
use crate::scratch::Part;

pub(crate) struct Cursor<'t> {
    tree: &'t Tree,
    own: Option<&'t Part>,
    /// What neither end has taken yet.
    untaken: Span,
    /// The front and the back.
    ends: [Position<'t>; 2],
}

impl<'t> Cursor<'t> {
    #[inline]
    pub(crate) fn new(tree: &'t Tree, mut span: Span, own: Option<&'t Part>) -> Self {
        if let Some(left) = own.and_then(|part| part.ordered.unpopped.as_ref()) {
            span.start = span.start.max(left.start.clone());
            span.end = span.end.min(left.end.clone());
        }
        Self {
            tree,
            own: own.filter(|part| !part.updates.is_empty()),
            untaken: span,
            ends: [Position::NONE; 2],
        }
    }

    #[inline(always)]
    pub(crate) fn step(&mut self, backwards: bool) -> Option<Entry<'t>> {
        let taken = self.ends[usize::from(backwards)].rows.pop(backwards);
        taken.or_else(|| self.take_more(backwards))
    }

    /// Takes all that is left, from the front.
    #[inline(always)]
    pub(crate) fn fold<B>(mut self, mut sum: B, mut add: impl FnMut(B, Entry<'t>) -> B) -> B {
        loop {
            sum = std::mem::replace(&mut self.ends[0].rows, Rows::NONE).fold(sum, &mut add);
            match self.take_more(false) {
                Some(entry) => sum = add(sum, entry),
                None => return sum,
            }
        }
    }

    #[inline(never)]
    fn take_more(&mut self, backwards: bool) -> Option<Entry<'t>> {
        let near = usize::from(backwards);
        while !self.untaken.is_empty() {
            let last = std::mem::replace(&mut self.ends[near], Position::NONE);
            let next = last.next_leaf(backwards);
            let mut next = next.unwrap_or_else(|| self.tree.seek(&self.untaken, backwards));
            next.rows = next.rows.until(&self.untaken, backwards);
            let own = self.own;
            if let Some((key, word)) = own.and_then(|own| own.first_in(&self.untaken, backwards)) {
                let rows = match backwards {
                    false => next.rows.split(next.rows.rank(key, Side::Before)).0,
                    true => next.rows.split(next.rows.rank(key, Side::After)).1,
                };
                if rows.is_empty() {
                    self.untaken.pass(key, backwards);
                    match word {
                        Some(word) => return Some((key, word)),
                        None => continue,
                    }
                }
                // The rest of this leaf is still to come.
                next = Position::only(rows);
            }
            let Some((farthest, _)) = next.rows.peek(!backwards) else {
                break;
            };
            self.untaken.pass(farthest, backwards);
            self.ends[near] = next;
            return self.ends[near].rows.pop(backwards);
        }
        self.untaken.start = self.untaken.end.clone();
        self.ends[1 - near].rows.pop(backwards)
    }
}

impl Tree {
    /// All the entries in order.
    pub(crate) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut cursor = Cursor::new(self, Span::all(), None);
        std::iter::from_fn(move || cursor.step(false))
    }
}
