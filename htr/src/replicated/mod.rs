//! The replicated state that is kept beside the store, and the files that hold both.

pub(crate) mod backup;
pub(crate) mod comparisons;
pub(crate) mod sessions;
pub(crate) mod snapshot;
