//! Runs of transactions, and how collections reach into them.

pub(crate) mod access;
pub(crate) mod borrowed;
pub(crate) mod ending;
pub(crate) mod gather;
pub(crate) mod lookups;
pub(crate) mod ordered;
pub(crate) mod source;
pub(crate) mod tx;
pub(crate) mod view;
