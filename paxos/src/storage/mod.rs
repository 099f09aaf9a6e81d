//! A replica's data folder, which holds its write-ahead log and its snapshots.
//!
//! [`inspect`] verifies the folder of a stopped replica. `docs/disk-format.md` gives the bytes and
//! the rules of recovery.
//!
//! ```no_run
//! use htr_paxos::storage::{OsFs, inspect};
//!
//! let found = inspect(&OsFs::new("data"))?;
//! match found.damage {
//!     Some(damage) => println!("damaged: {damage}"),
//!     None => println!("sound, with {} records", found.records),
//! }
//! # Ok::<(), htr_paxos::StorageError>(())
//! ```

// Everything here is synchronous and starts no thread. To this module, records, the hard state and
// the contents of snapshots are opaque bytes.
mod blocks;
mod error;
#[cfg(feature = "testing")]
#[doc(hidden)]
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
pub use identity::Identity;
pub use os_fs::OsFs;
pub use scan::{Inspection, inspect};
pub use snapshot::{SnapshotInfo, SnapshotReader, SnapshotWriter};

// What follows is for the layers above and the tests, and may change in any release.
#[doc(hidden)]
pub use {
    folder::{Folder, Recovered, Space},
    fs::{File, Fs, Layout, Lock, LockKind},
    header::FORMAT_VERSION,
    mem_fs::MemFs,
    name::MANIFEST,
    snapshot::{Incoming, Snapshots},
};
