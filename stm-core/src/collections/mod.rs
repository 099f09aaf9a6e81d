//! The typed collections.

#![deny(unsafe_code)]

/// `Clone`, `Copy` and `Debug` that, unlike derived ones, ask nothing of the value types.
macro_rules! handle_traits {
    ($name:ident<$($parameter:ident),+>) => {
        impl<$($parameter),+> Clone for $name<$($parameter),+> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<$($parameter),+> Copy for $name<$($parameter),+> {}

        impl<$($parameter),+> std::fmt::Debug for $name<$($parameter),+> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

pub(crate) mod array;
pub(crate) mod heap;
pub(crate) mod index;
pub(crate) mod map;
pub(crate) mod ordered_map;
pub(crate) mod prefix;
pub(crate) mod queue;
mod reindex;
pub(crate) mod var;
