//! The traits that let one body of code serve every kind of run.

use super::access::{Reading, Writing};
use crate::error::Conflict;

/// A run that collections can read from: a [`Source`], or a wrapper around one.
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

/// [`View`](crate::View), [`Tx`](crate::Tx) or [`Exclusive`](crate::Exclusive), owned or borrowed. Sealed.
pub trait Source: Sealed {
    /// What a read of a `T` gives.
    type Outcome<T>;

    #[doc(hidden)]
    fn outcome<T>(result: Result<T, Conflict>) -> Self::Outcome<T>;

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
pub(crate) fn outcome<R: Read, T>(result: Result<T, Conflict>) -> Outcome<R, T> {
    R::Source::outcome(result)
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
