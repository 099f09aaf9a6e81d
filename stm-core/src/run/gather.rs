//! Reading many array elements, each fetched well ahead of its turn.
//!
//! A load that misses the cache holds its place in the processor until it is served, so only a
//! handful overlap. A prefetch holds none, and a hundred can be under way.

use super::access::Reader;
use crate::error::Conflict;
use crate::schema::Elements;
use crate::value::encoding::Value;
use crate::value::reference::Ref;

/// How many reads ahead an element is fetched. It covers the latency of main memory at two
/// nanoseconds a read.
pub const AHEAD: usize = 128;

pub(crate) struct Gather<'r, T, I> {
    reader: Reader<'r, T, Elements>,
    /// `None` once they have run out.
    indexes: Option<I>,
    /// The indexes that have been fetched and not read, at their numbers modulo its length.
    ring: [usize; AHEAD],
    fetched: usize,
    read: usize,
}

impl<'r, T: Value, I: Iterator<Item = usize>> Gather<'r, T, I> {
    #[inline(always)]
    pub(crate) fn new(reader: Reader<'r, T, Elements>, mut indexes: I) -> Self {
        let (mut ring, mut fetched) = ([0; AHEAD], 0);
        while fetched < AHEAD
            && let Some(index) = indexes.next()
        {
            reader.prefetch(index);
            ring[fetched] = index;
            fetched += 1;
        }
        Gather {
            reader,
            indexes: (fetched == AHEAD).then_some(indexes),
            ring,
            fetched,
            read: 0,
        }
    }
}

impl<'r, T: Value, I: Iterator<Item = usize>> Iterator for Gather<'r, T, I> {
    type Item = Result<Ref<'r, T>, Conflict>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        if self.read == self.fetched {
            return None;
        }
        let place = &mut self.ring[self.read % AHEAD];
        let index = *place;
        self.read += 1;
        match self.indexes.as_mut().and_then(I::next) {
            Some(later) => {
                self.reader.prefetch(later);
                *place = later;
                self.fetched += 1;
            }
            None => self.indexes = None,
        }
        Some(self.reader.element(index))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let held = self.fetched - self.read;
        let (least, most) = self.indexes.as_ref().map_or((0, Some(0)), I::size_hint);
        (
            least.saturating_add(held),
            most.and_then(|most| most.checked_add(held)),
        )
    }

    /// The same steps, in loops whose state stays in registers.
    #[inline(always)]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, mut folded: B, mut step: F) -> B {
        let (reader, mut ring, mut read) = (self.reader, self.ring, self.read);
        let held = self.fetched - read;
        if let Some(indexes) = self.indexes {
            (folded, read) = indexes.fold(
                (folded, read),
                #[inline(always)]
                |(folded, read), later| {
                    reader.prefetch(later);
                    let index = std::mem::replace(&mut ring[read % AHEAD], later);
                    (step(folded, reader.element(index)), read + 1)
                },
            );
        }
        for number in read..read + held {
            folded = step(folded, reader.element(ring[number % AHEAD]));
        }
        folded
    }
}
