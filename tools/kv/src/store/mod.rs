//! The replicated state, and the transactions on it.

mod command;
mod expiry;
mod first_release;
mod keys;
mod keyspace;
mod list_commands;
mod lists;
mod marks;
mod pattern;
mod replies;
mod strings;
mod transactions;

pub use command::{
    Command, Condition, Deadline, End, Lifetime, Lookup, Requirements, Scan, Search, Step, Take,
    Target, TimeForm,
};
pub use expiry::unix_millis;
pub use keyspace::Keyspace;
pub use marks::{KeyHash, Mark};
pub use replies::Replies;
pub use transactions::{
    AwaitTake, CLASSES, FreeGarbage, ReadBurst, Watch, WriteBurst, read, service,
};
