//! The limit on nesting. It counts levels and not stack bytes, so every build gives one verdict.

/// How many levels a value may nest.
///
/// A struct, tuple, sequence or map is one level. An `Option`, a newtype or an enum's tag directly
/// inside it is free, and further ones count half a level each.
pub const LEVELS_MAX: u32 = 1024;

/// A value nests more than [`LEVELS_MAX`] levels deep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it nests more than {LEVELS_MAX} levels deep")]
pub struct TooDeep;

/// How much deeper a walk may go, in half levels.
#[derive(Clone, Copy)]
pub(crate) struct Depth(u32);

impl Depth {
    pub(crate) const LIMITED: Self = Self(2 * LEVELS_MAX);
    pub(crate) const UNLIMITED: Self = Self(u32::MAX);
    /// For walks by shape, which also count a unit variant and a byte string as levels.
    pub(crate) const ENCODED: Self = Self(2 * LEVELS_MAX + 4);

    /// Goes into a struct, tuple, sequence or map.
    #[inline]
    pub(crate) fn enter(self) -> Result<Self, TooDeep> {
        self.wrap().map(|left| Self(left.0 & !1))
    }

    /// Goes into an `Option`, a newtype or a variant.
    #[inline]
    pub(crate) fn wrap(self) -> Result<Self, TooDeep> {
        self.0.checked_sub(1).map(Self).ok_or(TooDeep)
    }
}
