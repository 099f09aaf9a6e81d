//! The values that have no parts, and the conversions between them that lose nothing.

use std::fmt;

use serde::de::Visitor;
use serde::{Deserialize, Serialize};

use super::error::ValueError;

macro_rules! scalars {
    ($($name:ident($type:ty) $text:literal $visit:ident,)+) => {
        /// The order of the variants is part of the format of shapes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub(crate) enum Scalar {
            $($name,)+
        }

        /// A value of a [`Scalar`] type. It serialises as that type does.
        #[derive(Clone, Copy, Serialize)]
        #[serde(untagged)]
        pub(crate) enum Datum<'a> {
            $($name($type),)+
        }

        impl fmt::Display for Scalar {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self {
                    $(Self::$name => $text,)+
                })
            }
        }

        impl fmt::Display for Datum<'_> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$name(value) => write!(f, "{value:?}"),)+
                }
            }
        }

        impl<'a> Datum<'a> {
            /// Returns the value and the bytes after it.
            pub(super) fn take(scalar: Scalar, bytes: &'a [u8]) -> postcard::Result<(Self, &'a [u8])> {
                match scalar {
                    $(Scalar::$name => postcard::take_from_bytes(bytes)
                        .map(|(value, rest)| (Self::$name(value), rest)),)+
                }
            }

            pub(super) fn visit<V: Visitor<'a>>(self, visitor: V) -> Result<V::Value, ValueError> {
                match self {
                    $(Self::$name(value) => visitor.$visit(value),)+
                }
            }

            fn scalar(self) -> Scalar {
                match self {
                    $(Self::$name(_) => Scalar::$name,)+
                }
            }
        }
    };
}

scalars! {
    Bool(bool) "bool" visit_bool,
    U8(u8) "u8" visit_u8,
    U16(u16) "u16" visit_u16,
    U32(u32) "u32" visit_u32,
    U64(u64) "u64" visit_u64,
    U128(u128) "u128" visit_u128,
    I8(i8) "i8" visit_i8,
    I16(i16) "i16" visit_i16,
    I32(i32) "i32" visit_i32,
    I64(i64) "i64" visit_i64,
    I128(i128) "i128" visit_i128,
    F32(f32) "f32" visit_f32,
    F64(f64) "f64" visit_f64,
    Char(char) "char" visit_char,
    Str(&'a str) "String" visit_borrowed_str,
}

macro_rules! integers {
    ($($name:ident($type:ty)),+) => {
        impl Scalar {
            /// The least and the greatest value of an integer type.
            pub(super) fn range(self) -> Option<(i128, u128)> {
                match self {
                    $(Self::$name => Some((<$type>::MIN as i128, <$type>::MAX as u128)),)+
                    _ => None,
                }
            }
        }

        impl Datum<'_> {
            /// The value of an integer that fits a `T`.
            pub(crate) fn integer<T: $(TryFrom<$type> +)+>(self) -> Option<T> {
                match self {
                    $(Self::$name(value) => T::try_from(value).ok(),)+
                    _ => None,
                }
            }

            fn as_integer(self, to: Scalar) -> Option<Self> {
                match to {
                    $(Scalar::$name => self.integer().map(Self::$name),)+
                    _ => None,
                }
            }
        }
    };
}

integers! { U8(u8), U16(u16), U32(u32), U64(u64), U128(u128), I8(i8), I16(i16), I32(i32), I64(i64), I128(i128) }

impl Scalar {
    /// Whether `wider` has every value of this type.
    pub(super) fn widens_to(self, wider: Self) -> bool {
        match self.range().zip(wider.range()) {
            Some(((min, max), (wider_min, wider_max))) => wider_min <= min && max <= wider_max,
            None => self == wider || (self, wider) == (Self::F32, Self::F64),
        }
    }
}

impl Datum<'_> {
    /// The same value in another type, if that type has it.
    pub(crate) fn convert(self, to: Scalar) -> Result<Self, ValueError> {
        let converted = match (self, to) {
            _ if self.scalar() == to => Some(self),
            (Self::F32(narrow), Scalar::F64) => Some(Self::F64(widen(narrow))),
            (Self::F64(wide), Scalar::F32) => narrow(wide).map(Self::F32),
            _ => self.as_integer(to),
        };
        converted.ok_or_else(|| ValueError::new(format_args!("{self} does not fit {to}")))
    }
}

/// How many more bits of fraction an `f64` has than an `f32`.
const EXTRA_BITS: u32 = f64::MANTISSA_DIGITS - f32::MANTISSA_DIGITS;
const F32_FRACTION: u32 = (1 << (f32::MANTISSA_DIGITS - 1)) - 1;

/// A cast may change the bits of a NaN, and differently on each machine, so they are moved by hand.
fn widen(value: f32) -> f64 {
    if !value.is_nan() {
        return value.into();
    }
    let sign = u64::from(value.is_sign_negative()) << 63;
    let fraction = u64::from(value.to_bits() & F32_FRACTION) << EXTRA_BITS;
    f64::from_bits(sign | f64::INFINITY.to_bits() | fraction)
}

fn narrow(value: f64) -> Option<f32> {
    let narrowed = if value.is_nan() {
        let sign = u32::from(value.is_sign_negative()) << 31;
        let fraction = (value.to_bits() >> EXTRA_BITS) as u32 & F32_FRACTION;
        f32::from_bits(sign | f32::INFINITY.to_bits() | fraction)
    } else {
        value as f32
    };
    (widen(narrowed).to_bits() == value.to_bits()).then_some(narrowed)
}

/// Calls a macro with each method of a deserialiser that asks for a scalar.
macro_rules! with_scalar_methods {
    ($macro:ident) => {
        $macro! {
            deserialize_bool: Bool, deserialize_char: Char, deserialize_str: Str,
            deserialize_string: Str, deserialize_f32: F32, deserialize_f64: F64,
            deserialize_u8: U8, deserialize_u16: U16, deserialize_u32: U32, deserialize_u64: U64,
            deserialize_u128: U128, deserialize_i8: I8, deserialize_i16: I16, deserialize_i32: I32,
            deserialize_i64: I64, deserialize_i128: I128
        }
    };
}

pub(super) use with_scalar_methods;
