//! Queues.

use std::ops::Range;

use crate::changes::Contents;
use crate::engine::collection::{QUEUE_HEAD, QUEUE_TAIL};
use crate::error::Conflict;
use crate::layout::CollectionKind;
use crate::run::access::Reader;
use crate::run::source::{Read, ReadResult, Sink, Source, Write, finish_read};
use crate::schema::{Handle, Keyed, Schema};
use crate::value::encoding::Value;
use crate::value::reference::Ref;

/// A first-in, first-out queue.
///
/// A push reads nothing, and takes its place when it commits. A pop conflicts with other pops, and
/// with pushes only if it finds no committed item.
pub struct Queue<T>(Handle<T, Keyed>);

handle_traits!(Queue<T>);

impl Schema {
    /// Declares an empty queue.
    pub fn queue<T: Value>(&mut self, name: &str) -> Queue<T> {
        let contents = Contents::of::<u64, T>(CollectionKind::Queue);
        Queue(self.declare_keyed(name, contents, None, std::iter::empty))
    }
}

/// Where an item is.
enum Place {
    Committed,
    Pushed,
}

impl<T: Value> Queue<T> {
    /// Adds an item at the back.
    pub fn push<W: Write>(&self, run: &mut W, item: T) {
        run.source_mut().writing().open(self.0).push(item);
    }

    /// Takes the item at the front.
    pub fn pop<W: Write>(&self, run: &mut W) -> ReadResult<W, Option<T>>
    where
        T: Clone,
    {
        let front = self
            .find(run, 0)
            .map(|found| found.map(|(place, item)| (place, item.cloned())));
        let editor = run.source_mut().writing().open(self.0);
        match front {
            Ok(Some((Place::Committed, _))) => editor.pop_committed(),
            Ok(Some((Place::Pushed, _))) => editor.pop_pushed(),
            _ => {}
        }
        finish_read::<W, _>(front.map(|found| found.map(|(_, item)| item)))
    }

    /// Reads a copy of the item that is `index` places from the front.
    pub fn get<R: Read>(&self, run: &R, index: usize) -> ReadResult<R, Option<T>>
    where
        T: Clone,
    {
        finish_read::<R, _>(
            self.find(run, index)
                .map(|found| found.map(|(_, item)| item.cloned())),
        )
    }

    /// Reads the item that is `index` places from the front, without copying it.
    pub fn get_ref<'r, R: Read>(
        &self,
        run: &'r R,
        index: usize,
    ) -> ReadResult<R, Option<Ref<'r, T>>> {
        finish_read::<R, _>(
            self.find(run, index)
                .map(|found| found.map(|(_, item)| item)),
        )
    }

    /// Reads the number of items. This conflicts with every push and pop.
    pub fn len<R: Read>(&self, run: &R) -> ReadResult<R, usize> {
        let reader = run.source().reading().open(self.0);
        let len = committed(&reader).map(|positions| positions.end.wrapping_sub(positions.start));
        finish_read::<R, _>(len.map(|len| (len as usize).wrapping_add(reader.pushed_len())))
    }

    /// Reads whether there are no items. It conflicts as [`Queue::pop`] does.
    pub fn is_empty<R: Read>(&self, run: &R) -> ReadResult<R, bool> {
        finish_read::<R, _>(self.find(run, 0).map(|found| found.is_none()))
    }

    /// Reads the items from front to back. This conflicts with every push and pop.
    pub fn iter<'r, R: Read>(
        &self,
        run: &'r R,
    ) -> ReadResult<R, impl Iterator<Item = Ref<'r, T>> + use<'r, R, T>> {
        let reading = || run.source().reading().open(self.0);
        let (reader, own) = (reading(), reading());
        // Items never change, so the two counters stand for all of them in the read set.
        finish_read::<R, _>(committed(&reader).map(|positions| {
            let pushed = (0..).map_while(move |index| own.pushed(index));
            positions
                .map_while(move |position| reader.peek(position))
                .chain(pushed)
        }))
    }

    fn find<'r, R: Read>(
        &self,
        run: &'r R,
        index: usize,
    ) -> Result<Option<(Place, Ref<'r, T>)>, Conflict> {
        let reader = run.source().reading().open(self.0);
        let position = head(&reader)?.saturating_add(index as u64);
        if let Some(item) = reader.entry(position)? {
            return Ok(Some((Place::Committed, item)));
        }
        if reader.pushed_len() == 0 {
            return Ok(None);
        }
        let past_tail = position.saturating_sub(reader.counter(QUEUE_TAIL)?);
        Ok(reader
            .pushed(past_tail as usize)
            .map(|item| (Place::Pushed, item)))
    }
}

/// The position of the first committed item that the run has not popped.
fn head<T: Value>(reader: &Reader<'_, T, Keyed>) -> Result<u64, Conflict> {
    Ok(reader.counter(QUEUE_HEAD)?.wrapping_add(reader.popped()))
}

fn committed<T: Value>(reader: &Reader<'_, T, Keyed>) -> Result<Range<u64>, Conflict> {
    Ok(head(reader)?..reader.counter(QUEUE_TAIL)?)
}
