//! Runs on the writer: the paper's state machine mode.

use std::fmt;

use crate::committer::Committer;
use crate::error::{Conflict, EncodeError};
use crate::id::{Clock, ObjectId};
use crate::run::access::{Reading, Writing};
use crate::run::borrowed::{ExclusiveMut, TxMut};
use crate::run::source::{Sink, Source, own_source};
use crate::run::tx::Tx;
use crate::shape::depth::Depth;

/// One huge commit does not leave a buffer longer than this behind.
const KEPT_BYTES_MAX: usize = 1 << 20;

/// A run that has the [`Writer`](crate::Writer) to itself, so that nothing can conflict with it.
///
/// Its writes show only when it commits. Dropping it, also by a panic, discards them.
pub struct Exclusive<'a> {
    pub(crate) tx: Tx<'a>,
    pub(crate) committer: &'a mut Committer,
    pub(crate) buffer: &'a mut Vec<u8>,
    pub(crate) depth: Depth,
}

impl Exclusive<'_> {
    /// Lends the run out as if it were a [`Tx`], for code that serves both modes.
    #[inline]
    #[doc(hidden)]
    pub fn as_tx(&mut self) -> TxMut<'_> {
        self.tx.reborrow()
    }

    /// See [`Tx::read_set`].
    pub fn read_set(&mut self) -> &[ObjectId] {
        self.tx.read_set()
    }

    /// See [`Tx::read_count`].
    #[inline]
    pub fn read_count(&self) -> usize {
        self.tx.read_count()
    }

    /// See [`Tx::update_count`].
    #[inline]
    pub fn update_count(&self) -> usize {
        self.tx.update_count()
    }

    /// Applies the writes and returns the new clock. With no writes the clock stays as it is.
    pub fn commit(self) -> Result<Clock, EncodeError> {
        self.buffer.clear();
        self.buffer.shrink_to(KEPT_BYTES_MAX);
        (self.tx).end_with(|scratch| self.committer.commit(scratch, self.depth, self.buffer))
    }
}

own_source!(Exclusive, Write);

impl Source for Exclusive<'_> {
    type ReadResult<T> = T;

    #[inline(always)]
    fn finish_read<T>(result: Result<T, Conflict>) -> T {
        ExclusiveMut::finish_read(result)
    }

    #[inline(always)]
    fn check_read<T>(read: T) -> Result<T, Conflict> {
        Ok(read)
    }

    #[inline(always)]
    fn reading(&self) -> Reading<'_> {
        self.tx.reading()
    }
}

impl Sink for Exclusive<'_> {
    #[inline(always)]
    fn writing(&mut self) -> Writing<'_> {
        self.tx.writing()
    }
}

impl fmt::Debug for Exclusive<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Exclusive").field(&self.tx).finish()
    }
}
