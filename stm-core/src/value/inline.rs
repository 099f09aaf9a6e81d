//! The types that are stored in the word itself.
//!
//! The list is closed, and each type is packed field by field, so no padding is ever read. The
//! type tests fold to constants in an optimised build.

use std::any::TypeId;
use std::mem::{needs_drop, transmute_copy};

/// Packed keys appear in descriptors and checkpoints: changing a packing changes those formats.
trait Packed: Copy {
    fn pack(&self) -> u64;
    /// Gives some valid value for any word.
    fn unpack(word: u64) -> Self;
}

macro_rules! packed {
    ($($type:ty),+: |$value:ident| $pack:expr, |$word:ident| $unpack:expr) => {$(
        impl Packed for $type {
            #[inline(always)]
            fn pack(&self) -> u64 {
                let $value = *self;
                $pack
            }

            #[inline(always)]
            fn unpack($word: u64) -> Self {
                $unpack
            }
        }
    )+};
}

packed!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize: |n| n as _, |word| word as _);
packed!(f32: |x| x.to_bits().into(), |word| f32::from_bits(word as u32));
packed!(f64: |x| x.to_bits(), |word| f64::from_bits(word));
packed!(bool: |flag| flag.into(), |word| word != 0);
packed!(char: |c| c.into(), |word| char::from_u32(word as u32).unwrap_or_default());
packed!((): |_unit| 0, |_word| ());
packed!(
    Option<u8>, Option<u16>, Option<u32>, Option<i8>, Option<i16>, Option<i32>,
    Option<f32>, Option<bool>, Option<char>:
    |option| option.map_or(0, |inner| inner.pack() << 32 | 1),
    |word| (word & 1 == 1).then_some(Packed::unpack(word >> 32))
);

/// Calls a macro with its arguments and then all the listed types.
macro_rules! with_inline_types {
    ($macro:ident!($($argument:tt)*)) => {
        $macro!($($argument)*
            u64, i64, Option<u32>, usize, isize, f64, u32, i32, f32, char, u16, i16, u8, i8, bool,
            (), Option<i32>, Option<f32>, Option<char>, Option<u16>, Option<i16>, Option<u8>,
            Option<i8>, Option<bool>)
    };
}

pub(super) use with_inline_types;

/// Evaluates `$body` with `$alias` naming the listed type that `$type` is, if it is one.
macro_rules! as_listed {
    ($type:ty, $alias:ident => $body:expr) => {
        with_inline_types!(as_listed!(@ $type, $alias => $body;))
    };
    (@ $type:ty, $alias:ident => $body:expr; $($listed:ty),+) => {
        $(if const { size_of::<$type>() == size_of::<$listed>() && !needs_drop::<$type>() }
            && const { TypeId::of::<$type>() } == const { TypeId::of::<$listed>() }
        {
            type $alias = $listed;
            Some($body)
        } else)+ {
            None
        }
    };
}

#[inline]
pub(crate) fn is_inline<T: 'static>() -> bool {
    as_listed!(T, Listed => size_of::<Listed>()).is_some()
}

/// The word for `value`, if its type is stored in place.
#[inline]
pub(crate) fn pack<T: 'static>(value: &T) -> Option<u64> {
    // SAFETY: `T` is `Listed`.
    as_listed!(T, Listed => unsafe { Listed::pack(&*std::ptr::from_ref(value).cast()) })
}

/// The value in `word`, if its type is stored in place.
#[inline]
pub(crate) fn unpack<T: 'static>(word: u64) -> Option<T> {
    // SAFETY: `T` is `Listed`, which is `Copy`.
    as_listed!(T, Listed => unsafe { transmute_copy::<Listed, T>(&Listed::unpack(word)) })
}

/// The word for a key of type `K` that is given in the borrowed form `Q`.
#[inline]
pub(crate) fn pack_borrowed<K: 'static, Q: ?Sized + 'static>(key: &Q) -> Option<u64> {
    if TypeId::of::<K>() != TypeId::of::<Q>() {
        return None;
    }
    // SAFETY: `Q` is `K`.
    pack(unsafe { &*std::ptr::from_ref(key).cast::<K>() })
}
