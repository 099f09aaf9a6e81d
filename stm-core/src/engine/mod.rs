//! The memory that one writer and many readers share.
//!
//! Each object is one atomic word that holds its newest value. Before the writer changes a word it
//! appends the old one to the [`log`] and links that record into the object's [`stripes`]; it
//! publishes the commit's clock last. A reader loads the word and then asks the stripe whether the
//! object has changed since its snapshot, and if so takes the word from the record instead.
//!
//! Nothing is freed while a snapshot announced in [`readers`] may lead to it. Call a clock
//! *protected* while it is announced there, or, on the writer's thread, if it is within the
//! horizon.

pub(crate) mod collection;
pub(crate) mod history;
pub(crate) mod log;
pub(crate) mod ordered;
pub(crate) mod readers;
pub(crate) mod recorder;
pub(crate) mod rewind;
pub(crate) mod scan;
mod shard;
pub(crate) mod shared;
pub(crate) mod snapshot;
pub(crate) mod stripes;
pub(crate) mod sweep;
pub(crate) mod table;
