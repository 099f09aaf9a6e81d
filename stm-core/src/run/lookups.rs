//! Reading many keys of a map, each fetched well ahead of its turn, as [`gather`](super::gather)
//! does for arrays.
//!
//! A key passes three stages. Its line of the table is fetched when it is taken. Halfway to its
//! turn that line has arrived, and the value that it points to is fetched. Then it is read.

use super::access::Reader;
use crate::engine::table::Located;
use crate::error::Conflict;
use crate::schema::Keyed;
use crate::value::encoding::Value;
use crate::value::inline::is_inline;
use crate::value::reference::Ref;

/// How many reads ahead a key is taken. A read takes several times as long as that of an array.
const AHEAD: usize = 32;

/// Each of the `keys` is an object's key, and something to yield beside its entry.
pub(crate) struct Lookups<'r, T, I, X> {
    reader: Reader<'r, T, Keyed>,
    keys: std::iter::Fuse<I>,
    /// The keys that have been taken and not read, at their numbers modulo its length.
    ring: [(Located<'r>, Option<X>); AHEAD],
    taken: usize,
    read: usize,
}

impl<'r, T: Value, I: Iterator<Item = (u64, X)>, X> Lookups<'r, T, I, X> {
    #[inline(always)]
    pub(crate) fn new(reader: Reader<'r, T, Keyed>, keys: I) -> Self {
        let mut lookups = Self {
            reader,
            keys: keys.fuse(),
            ring: std::array::from_fn(|_| (Located::default(), None)),
            taken: 0,
            read: 0,
        };
        while lookups.taken < AHEAD && lookups.take_key() {}
        for number in 0..lookups.taken.min(AHEAD / 2) {
            lookups.prefetch_value(number);
        }
        lookups
    }

    #[inline(always)]
    fn take_key(&mut self) -> bool {
        let Some((key, extra)) = self.keys.next() else {
            return false;
        };
        let located = self.reader.locate(key);
        located.prefetch();
        self.ring[self.taken % AHEAD] = (located, Some(extra));
        self.taken += 1;
        true
    }

    #[inline(always)]
    fn prefetch_value(&self, number: usize) {
        if !is_inline::<T>() && number < self.taken {
            self.reader.prefetch_value(self.ring[number % AHEAD].0);
        }
    }
}

impl<'r, T: Value, I: Iterator<Item = (u64, X)>, X> Iterator for Lookups<'r, T, I, X> {
    type Item = (X, Result<Option<Ref<'r, T>>, Conflict>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (located, extra) = &mut self.ring[self.read % AHEAD];
        let (located, extra) = (*located, extra.take()?);
        self.take_key();
        self.prefetch_value(self.read + AHEAD / 2);
        self.read += 1;
        Some((extra, self.reader.entry_at(located)))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let (held, (least, most)) = (self.taken - self.read, self.keys.size_hint());
        let most = most.and_then(|most| most.checked_add(held));
        (least.saturating_add(held), most)
    }
}
