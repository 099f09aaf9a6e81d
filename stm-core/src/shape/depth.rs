//! The limit on nesting. It counts levels and not stack bytes, so every build gives one verdict.

/// How many levels a value may nest.
///
/// A struct, tuple, sequence or map is one level, even if it is empty. An `Option` or an enum's tag
/// directly inside it is free, and further ones count half a level each. Newtypes are free.
pub const LEVELS_MAX: u32 = 1024;

/// A value nests more than [`LEVELS_MAX`] levels deep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it nests more than {LEVELS_MAX} levels deep")]
pub struct TooDeep;

/// The same for stored data, which may be older than [`LEVELS_MAX`].
pub(super) const STORED_LEVELS_MAX: u32 = 32_768;

/// How many newtypes may lie directly inside each other. It stops a type that is only newtypes
/// around itself.
pub(super) const NEWTYPES_MAX: u8 = 64;

/// How much deeper a walk may go. Types of one shape must count alike.
#[derive(Clone, Copy)]
pub(crate) struct Depth {
    half_levels: u32,
    newtypes: u8,
}

impl Depth {
    pub(crate) const LIMITED: Self = Self::new(2 * LEVELS_MAX);
    pub(crate) const UNLIMITED: Self = Self::new(u32::MAX);
    /// What fits in a default stack, even in a debug build.
    pub(super) const SHALLOW: Self = Self::new(2 * 256);
    pub(super) const STORED: Self = Self::new(2 * STORED_LEVELS_MAX);

    #[inline]
    const fn new(half_levels: u32) -> Self {
        Self {
            half_levels,
            newtypes: NEWTYPES_MAX,
        }
    }

    /// Goes into a struct, tuple, sequence or map.
    #[inline]
    pub(crate) fn enter(self) -> Result<Self, TooDeep> {
        self.wrap().map(|left| Self::new(left.half_levels & !1))
    }

    /// Goes into an `Option` or a variant.
    #[inline]
    pub(crate) fn wrap(self) -> Result<Self, TooDeep> {
        self.half_levels
            .checked_sub(1)
            .map(Self::new)
            .ok_or(TooDeep)
    }

    /// Goes into a newtype, which is no level because shapes leave it out.
    #[inline]
    pub(super) fn newtype(self) -> Result<Self, TooDeep> {
        let newtypes = self.newtypes.checked_sub(1).ok_or(TooDeep)?;
        Ok(Self { newtypes, ..self })
    }
}
