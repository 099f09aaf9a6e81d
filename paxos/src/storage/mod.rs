//! A replica's data folder: a write-ahead log and snapshots.
//!
//! Everything here is synchronous and starts no thread. Records, hard state and snapshot
//! contents are opaque. `docs/disk-format.md` gives the bytes and the recovery rules.
//!
//! ```
//! use std::sync::Arc;
//! use htr_paxos::storage::{Folder, Identity, MemFs};
//! use htr_paxos::{ReplicaId, Slot};
//!
//! let fs = Arc::new(MemFs::new());
//! let identity = Identity::new("demo", ReplicaId(1));
//! let (mut folder, _) = Folder::open(fs.clone(), identity.clone())?;
//! folder.append(Slot(1), &[b"a vote"]);
//! folder.sync()?;
//! drop(folder);
//!
//! let (_, recovered) = Folder::open(fs, identity)?;
//! assert_eq!(recovered.records, [(Slot(1), "a vote".into())]);
//! # Ok::<(), htr_paxos::storage::StorageError>(())
//! ```

mod blocks;
mod error;
#[cfg(feature = "testing")]
pub mod faulty;
mod folder;
mod fs;
mod group;
mod header;
mod identity;
mod manifest;
mod mark;
mod mem_fs;
mod name;
mod os_fs;
mod quarantine;
mod scan;
mod segment;
mod snapshot;
#[cfg(test)]
mod tests;

pub use error::StorageError;
pub use folder::{Folder, Recovered, Space};
pub use fs::{File, Fs, Layout, Lock, LockKind};
pub use header::FORMAT_VERSION;
pub use identity::Identity;
pub use mem_fs::MemFs;
pub use name::MANIFEST;
pub use os_fs::OsFs;
pub use scan::{Inspection, inspect};
pub use snapshot::{Incoming, SnapshotInfo, SnapshotReader, SnapshotWriter, Snapshots};
