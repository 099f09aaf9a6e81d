//! What the author of a service writes against: transactions, their handles and their options.

pub(crate) mod background;
pub(crate) mod blocking;
pub(crate) mod error;
pub(crate) mod limits;
pub(crate) mod mailbox;
pub(crate) mod options;
pub(crate) mod oracle;
pub(crate) mod pending;
pub(crate) mod random;
pub(crate) mod stats;
pub(crate) mod subscription;
pub(crate) mod timers;
pub(crate) mod transaction;
pub(crate) mod tx;
