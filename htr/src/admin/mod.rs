//! Operating a cluster: everything that `htrctl` does, as library calls.
//!
//! None of it needs the service's types, so it works for any service.

mod connection;
mod error;
mod folder;
mod operator;
mod schema;
pub(crate) mod server;
pub(crate) mod skip;
mod survey;
#[cfg(test)]
mod tests;
pub(crate) mod wire;

pub use crate::format::catalogue::TransactionKind;
pub use crate::replicated::backup::BackupInfo;
pub use error::AdminError;
pub use folder::{FolderInfo, dump, inspect, restore, verify_backup};
pub use operator::Admin;
pub use schema::{CollectionInfo, SchemaInfo, TransactionInfo};
pub use survey::MemberStatus;
