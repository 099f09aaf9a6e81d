//! What the author of a service writes against: transactions, their handles and their options.

pub(crate) mod limits;
pub(crate) mod options;
pub(crate) mod pending;
pub(crate) mod transaction;
pub(crate) mod tx;
