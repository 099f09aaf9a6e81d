//! How a run reads and writes an ordered map.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use super::access::{Editor, Reader};
use crate::engine::ordered::cursor::Cursor;
use crate::engine::ordered::indexer::Indexer;
use crate::engine::ordered::span::{Cut, Side, Span};
use crate::engine::ordered::tree::Tree;
use crate::error::Conflict;
use crate::id::Space;
use crate::schema::Sorted;
use crate::scratch::Part;
use crate::value::codec::Owned;
use crate::value::encoding::Value;
use crate::value::key::{Key, object_key};
use crate::value::reference::Ref;

/// The entries of a span as a run sees them. What it yields is added to the read set as it goes.
pub(crate) struct Scan<'r, T> {
    cursor: Cursor<'r>,
    /// The run's spans, and the place of the two that this scan has read from its ends.
    reads: Option<(&'r RefCell<Vec<Span>>, usize)>,
    values: PhantomData<&'r T>,
}

impl<'r, T: Value> Reader<'r, T, Sorted> {
    #[inline(always)]
    fn tree(&self) -> &'r Tree {
        &self.snapshot.version(self.collection).tree
    }

    #[inline]
    pub(crate) fn entry(&self, key: &Key) -> Result<Option<Ref<'r, T>>, Conflict> {
        if let Some(run) = self.scratch {
            self.certify(run, Space::Sparse, object_key(key))?;
        } else {
            self.record(key);
        }
        Ok(self.peek(key))
    }

    /// Reads an entry at the snapshot, and leaves it to certification to find a conflict.
    pub(crate) fn entry_certified_later(&self, key: &Key) -> Option<Ref<'r, T>> {
        if let Some(run) = self.scratch {
            self.note(run, Space::Sparse, object_key(key));
        } else {
            self.record(key);
        }
        self.peek(key)
    }

    /// Only a recording view spends time on the object's key.
    #[inline(always)]
    fn record(&self, key: &Key) {
        if self.snapshot.recorder.is_some() {
            (self.snapshot).record(self.handle.index, Space::Sparse, object_key(key));
        }
    }

    #[inline]
    pub(crate) fn indexers(&self) -> &'r [Arc<Indexer>] {
        &self.collection.declared.indexers
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.collection.is_stale()
    }

    /// Whether one of the run's writes, to any collection, is going to fail its commit.
    #[cold]
    pub(crate) fn is_run_refused(&self) -> bool {
        let is_refused = |part: &Part| usize::from(part.unstorable.is_some());
        (self.scratch).is_some_and(|(scratch, _)| scratch.count(is_refused) > 0)
    }

    /// Reads an entry and leaves the read set alone. The caller answers for that.
    #[inline]
    pub(crate) fn peek(&self, key: &Key) -> Option<Ref<'r, T>> {
        let own = self.part().and_then(|part| part.own_entry(key));
        let word = own.unwrap_or_else(|| self.tree().get(key));
        // SAFETY: the words of the snapshot's tree are values.
        word.map(|word| unsafe { self.lend(word) })
    }

    #[inline]
    pub(crate) fn scan(&self, span: Span) -> Scan<'r, T> {
        let reads = match (self.scratch, &self.snapshot.recorder) {
            (Some((scratch, part)), _) => {
                scratch.touch(self.handle.index);
                Some(&part.ordered.spans)
            }
            (None, Some(recorder)) => recorder.record_scan(self.handle.index),
            (None, None) => None,
        };
        let reads = reads.map(|reads| {
            let mut spans = reads.borrow_mut();
            spans.extend([&span.start, &span.end].map(Span::empty_at));
            (reads, spans.len() - 2)
        });
        Scan {
            cursor: Cursor::new(self.tree(), span, self.part()),
            reads,
            values: PhantomData,
        }
    }

    /// The nearest keys on both sides, at the snapshot and among the run's writes. None is read.
    pub(crate) fn neighbours(&self, key: &Key) -> impl Iterator<Item = &'r [u64]> {
        let own = self.part().map(|part| {
            let written = &part.ordered.positions;
            [
                written.range(..key).next_back(),
                written.range((Excluded(key), Unbounded)).next(),
            ]
        });
        let own = own.into_iter().flatten().flatten().map(|(key, _)| &**key);
        own.chain(self.tree().neighbours(key).into_iter().flatten())
    }
}

impl<'r, T: Value> Scan<'r, T> {
    #[inline(always)]
    pub(crate) fn step(&mut self, backwards: bool) -> Option<(&'r [u64], Ref<'r, T>)> {
        let entry = self.cursor.step(backwards);
        if let Some((spans, at)) = self.reads {
            let key = entry.map(|(key, _)| key);
            extend_read(&mut spans.borrow_mut()[at..at + 2], key, backwards);
        }
        // SAFETY: a `Reader` of `T`s made the cursor over its snapshot and its run's updates, which
        // it has borrowed for `'r`.
        entry.map(|(key, word)| (key, unsafe { Ref::from_word(word) }))
    }

    /// Takes all that is left, from the front.
    #[inline(always)]
    pub(crate) fn fold<B>(self, init: B, mut add: impl FnMut(B, &'r [u64], Ref<'r, T>) -> B) -> B {
        if let Some((spans, at)) = self.reads {
            extend_read(&mut spans.borrow_mut()[at..at + 2], None, false);
        }
        (self.cursor).fold(init, |sum, (key, word)| {
            // SAFETY: as in `step`.
            add(sum, key, unsafe { Ref::from_word(word) })
        })
    }
}

/// One end of a scan has come to `key`. If it has found none, then the whole span has been read.
fn extend_read(ends: &mut [Span], key: Option<&[u64]>, backwards: bool) {
    match (key, backwards) {
        (Some(key), false) => ends[0].end = Cut::beside(key, Side::After),
        (Some(key), true) => ends[1].start = Cut::beside(key, Side::Before),
        (None, _) => ends[0].end = ends[1].end.clone(),
    }
}

impl<T: Value> Editor<'_, T, Sorted> {
    /// Sets or removes an entry, which changes the length that the run sees by `growth`.
    pub(crate) fn put(self, key: Key, value: Option<T>, growth: i64) {
        self.part.growth += growth;
        self.part.write_entry(key, value.map(Owned::new));
    }

    /// Notes that the run sees nothing from one end of the map up to `key`.
    pub(crate) fn popped(self, key: &Key, backwards: bool) {
        let unpopped = self.part.ordered.unpopped.get_or_insert_with(Span::all);
        unpopped.pass(key, backwards);
    }
}
