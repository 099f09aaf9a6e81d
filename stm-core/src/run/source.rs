//! The traits that let one body of code serve every kind of run.

use super::access::{Reading, Writing};
use crate::error::Conflict;

/// A run that collections can read from: one of the three [`Source`]s, or a wrapper around one.
pub trait Read {
    /// The run underneath.
    type Source: Source;

    /// Borrows the run underneath.
    fn source(&self) -> &Self::Source;
}

/// A run that collections can also write to.
pub trait Write: Read<Source: Sink> {
    /// Borrows the run underneath, for writing.
    fn source_mut(&mut self) -> &mut Self::Source;
}

/// What a read of a `T` gives in the run `R`: `Result<T, Conflict>` in a [`Tx`](crate::Tx), and a
/// plain `T` where it cannot fail.
pub type Outcome<R, T> = <<R as Read>::Source as Source>::Outcome<T>;

/// [`View`](crate::View), [`Tx`](crate::Tx) or [`Exclusive`](crate::Exclusive). Sealed.
pub trait Source: Sealed {
    /// What a read of a `T` gives.
    type Outcome<T>;

    #[doc(hidden)]
    fn outcome<T>(result: Result<T, Conflict>) -> Self::Outcome<T>;

    #[doc(hidden)]
    fn reading(&self) -> Reading<'_>;
}

/// [`Tx`](crate::Tx) or [`Exclusive`](crate::Exclusive). Sealed.
pub trait Sink: Source {
    #[doc(hidden)]
    fn writing(&mut self) -> Writing<'_>;
}

pub trait Sealed {}

#[inline(always)]
pub(crate) fn outcome<R: Read, T>(result: Result<T, Conflict>) -> Outcome<R, T> {
    R::Source::outcome(result)
}
