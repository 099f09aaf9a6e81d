//! Runs that write, borrowed under one lifetime, for the layer above to wrap in types of its own.

use std::fmt;

use super::access::{Reading, Writing};
use super::source::{Sink, Source, own_source};
use crate::error::Conflict;
use crate::id::Clock;

/// A borrowed [`Tx`](crate::Tx) or [`Exclusive`](crate::Exclusive) whose reads may conflict.
pub struct TxMut<'r>(pub(crate) Writing<'r>);

/// A borrowed [`Exclusive`](crate::Exclusive), whose reads cannot fail.
pub struct ExclusiveMut<'r>(pub(crate) Writing<'r>);

macro_rules! borrowed_run {
    ($name:ident, |$result:ident| -> $outcome:ty $conversion:block, $check:expr) => {
        impl $name<'_> {
            /// The last commit that the run sees.
            #[inline]
            pub fn clock(&self) -> Clock {
                self.0.snapshot.clock()
            }
        }

        impl Source for $name<'_> {
            type ReadResult<T> = $outcome;

            #[inline(always)]
            fn finish_read<T>($result: Result<T, Conflict>) -> $outcome $conversion

            #[inline(always)]
            fn check_read<T>(read: $outcome) -> Result<T, Conflict> {
                $check(read)
            }

            #[inline(always)]
            fn reading(&self) -> Reading<'_> {
                Reading { snapshot: self.0.snapshot, scratch: Some(self.0.scratch) }
            }
        }

        impl Sink for $name<'_> {
            #[inline(always)]
            fn writing(&mut self) -> Writing<'_> {
                Writing { snapshot: self.0.snapshot, scratch: self.0.scratch }
            }
        }

        impl fmt::Debug for $name<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).field("clock", &self.clock()).finish()
            }
        }

        own_source!($name, Write);
    };
}

borrowed_run!(
    TxMut,
    |result| -> Result<T, Conflict> { result },
    std::convert::identity
);
borrowed_run!(
    ExclusiveMut,
    |result| -> T { result.expect("nothing commits during an exclusive run") },
    Ok
);
