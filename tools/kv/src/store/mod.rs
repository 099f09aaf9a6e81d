//! The replicated state, and the transactions on it.

mod command;
mod keyspace;
mod replies;
mod transactions;

pub use command::{Command, Condition, Lookup, Step};
pub use keyspace::Keyspace;
pub use replies::Replies;
pub use transactions::{AwaitPop, CLASSES, FreeGarbage, ReadBurst, WriteBurst, read, service};
