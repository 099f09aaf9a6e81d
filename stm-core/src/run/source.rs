//! The traits that let one body of code serve every kind of run.

use super::access::{Reading, Writing};
use crate::error::Conflict;

/// A run that collections can read from: a [`Source`], or a wrapper around one.
pub trait Read {
    /// The run underneath.
    type Source: Source;

    /// Borrows the run underneath.
    fn source(&self) -> &Self::Source;

    /// Makes a `Result` of a read in any kind of run, for code that is generic over them.
    ///
    /// ```
    /// use htr_stm_core::{Array, Conflict, Read};
    ///
    /// fn ends(array: &Array<u64>, run: &impl Read) -> Result<u64, Conflict> {
    ///     let first = run.check(array.get(run, 0))?;
    ///     Ok(first + run.check(array.get(run, array.len() - 1))?)
    /// }
    /// ```
    #[inline(always)]
    fn check<T>(&self, read: ReadResult<Self, T>) -> Result<T, Conflict> {
        Self::Source::check_read(read)
    }
}

/// A run that collections can also write to.
pub trait Write: Read<Source: Sink> {
    /// Borrows the run underneath, for writing.
    fn source_mut(&mut self) -> &mut Self::Source;
}

/// What a read of a `T` gives in the run `R`: `Result<T, Conflict>` in a [`Tx`](crate::Tx), and a
/// plain `T` where it cannot fail.
pub type ReadResult<R, T> = <<R as Read>::Source as Source>::ReadResult<T>;

/// [`View`](crate::View), [`Tx`](crate::Tx) or [`Exclusive`](crate::Exclusive), owned or borrowed.
/// Sealed.
pub trait Source: Sealed {
    /// What a read of a `T` gives.
    type ReadResult<T>;

    #[doc(hidden)]
    fn finish_read<T>(result: Result<T, Conflict>) -> Self::ReadResult<T>;

    #[doc(hidden)]
    fn check_read<T>(read: Self::ReadResult<T>) -> Result<T, Conflict>;

    #[doc(hidden)]
    fn reading(&self) -> Reading<'_>;
}

/// [`Tx`](crate::Tx) or [`Exclusive`](crate::Exclusive), owned or borrowed. Sealed.
pub trait Sink: Source {
    #[doc(hidden)]
    fn writing(&mut self) -> Writing<'_>;
}

pub trait Sealed {}

#[inline(always)]
pub(crate) fn finish_read<R: Read, T>(result: Result<T, Conflict>) -> ReadResult<R, T> {
    R::Source::finish_read(result)
}

/// Seals a run, and makes it its own source.
macro_rules! own_source {
    ($name:ident) => {
        impl $crate::run::source::Sealed for $name<'_> {}

        impl $crate::run::source::Read for $name<'_> {
            type Source = Self;

            #[inline(always)]
            fn source(&self) -> &Self {
                self
            }
        }
    };
    ($name:ident, Write) => {
        own_source!($name);

        impl $crate::run::source::Write for $name<'_> {
            #[inline(always)]
            fn source_mut(&mut self) -> &mut Self {
                self
            }
        }
    };
}

pub(crate) use own_source;
