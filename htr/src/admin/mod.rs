//! Operating a cluster: everything that `htrctl` does, as library calls.
//!
//! None of it needs the service's types, so it works for any service.

mod connection;
mod error;
mod folder;
mod operator;
pub(crate) mod server;
#[cfg(test)]
mod tests;
pub(crate) mod wire;

pub use crate::replicated::backup::BackupInfo;
pub use error::AdminError;
pub use folder::{FolderInfo, inspect, restore, verify_backup};
pub use operator::{Admin, MemberStatus};
