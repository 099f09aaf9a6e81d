//! How a typed value becomes one word, and how it becomes bytes.

pub(crate) mod bucket;
pub(crate) mod cells;
pub(crate) mod codec;
pub(crate) mod encoding;
pub(crate) mod inline;
pub(crate) mod key;
pub(crate) mod raw;
pub(crate) mod reference;
