//! The traits that let `?` end a transaction of `htr` with a conflict, or with its own error.
//!
//! They are here because their two impls overlap unless the compiler knows that [`Conflict`] is not
//! `Serialize`, which it knows only in this crate.

use serde::Serialize;

use crate::error::Conflict;

/// Ends a transaction whose own error is an `E`.
pub trait Ends<E> {
    /// `None` for a conflict.
    fn into_own_error(self) -> Option<E>;
}

impl<E> Ends<E> for Conflict {
    #[inline]
    fn into_own_error(self) -> Option<E> {
        None
    }
}

impl<E: Serialize> Ends<E> for E {
    #[inline]
    fn into_own_error(self) -> Option<E> {
        Some(self)
    }
}

/// Whatever [`Ends`] some transaction. It has no parameter, so the layer above can tell that its
/// own wrapper is not among them.
pub trait Ending {}

impl Ending for Conflict {}

impl<E: Serialize> Ending for E {}
