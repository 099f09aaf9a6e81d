//! The beginnings of keys.

use serde::Serialize;

/// What a key of type `K` can begin with, for [`OrderedMap::prefix`](crate::OrderedMap::prefix).
/// Sealed.
///
/// | Key | Prefixes |
/// |---|---|
/// | a tuple of up to six elements | its first element, or a shorter tuple of its first elements |
/// | `String` | a `str`, which the key starts with |
#[diagnostic::on_unimplemented(
    message = "a key of type `{K}` cannot begin with a `{Self}`",
    note = "a prefix is the first element of a tuple key, a tuple of its first elements, or a `str` for a `String` key"
)]
pub trait Prefix<K>: Serialize + Sealed<K> {}

impl<K, P: Serialize + Sealed<K> + ?Sized> Prefix<K> for P {}

pub trait Sealed<K> {
    /// Whether it is a string that the key's own may go on from.
    const IS_OPEN: bool = false;
}

impl Sealed<String> for str {
    const IS_OPEN: bool = true;
}

macro_rules! prefixes {
    ($(($first:ident, $($rest:ident),+): $($prefix:ty),+;)+) => {$(
        impl<$($rest),+> Sealed<(String, $($rest),+)> for str {}
        prefixes!(@ [$first, $($rest),+] $($prefix),+);
    )+};
    (@ [$($all:ident),+]) => {};
    (@ [$($all:ident),+] $prefix:ty $(, $others:ty)*) => {
        impl<$($all),+> Sealed<($($all),+)> for $prefix {}
        prefixes!(@ [$($all),+] $($others),*);
    };
}

prefixes! {
    (A, B): A;
    (A, B, C): A, (A, B);
    (A, B, C, D): A, (A, B), (A, B, C);
    (A, B, C, D, E): A, (A, B), (A, B, C), (A, B, C, D);
    (A, B, C, D, E, F): A, (A, B), (A, B, C), (A, B, C, D), (A, B, C, D, E);
}
