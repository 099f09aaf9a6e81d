//! Shapes that do not match, and values that do not fit a shape.

use std::borrow::Cow;
use std::fmt::Display;

use super::depth::TooDeep;

/// What one program wrote cannot be read by another. The message says where, and why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Mismatch(pub(crate) String);

/// One value cannot be read or written in a shape.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ValueError(Cow<'static, str>);

impl ValueError {
    #[cold]
    pub(crate) fn new(reason: impl Display) -> Self {
        Self(reason.to_string().into())
    }

    /// The value may be sound, but it is beyond what a walk may do.
    pub(super) fn limit(reason: &'static str) -> Self {
        Self(reason.into())
    }

    /// The limit that the value is beyond, if that is why it failed.
    pub(crate) fn as_limit(&self) -> Option<&'static str> {
        match self.0 {
            Cow::Borrowed(reason) => Some(reason),
            Cow::Owned(_) => None,
        }
    }
}

impl serde::de::Error for ValueError {
    fn custom<T: Display>(reason: T) -> Self {
        Self::new(reason)
    }
}

impl From<TooDeep> for ValueError {
    fn from(too_deep: TooDeep) -> Self {
        Self::new(too_deep)
    }
}

impl From<postcard::Error> for ValueError {
    fn from(error: postcard::Error) -> Self {
        Self::new(format_args!("postcard refuses it ({error})"))
    }
}
