//! The file system as storage needs it: one flat folder.

use std::io;
use std::sync::Arc;

/// One flat folder of files.
///
/// Creating, renaming and removing are atomic, but durable only after [`Fs::sync_dir`].
pub trait Fs: Send + Sync + 'static {
    /// Where the folder is, for messages.
    fn location(&self) -> String;

    /// The file sizes that suit this medium.
    fn layout(&self) -> Layout {
        Layout::default()
    }

    /// Locks the folder, or fails at once with [`io::ErrorKind::WouldBlock`].
    fn lock(&self, kind: LockKind) -> io::Result<Lock>;

    /// The names of the files, in any order.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Creates a file that does not exist yet.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;

    /// Opens a file for reading. It stays readable if it is renamed or removed.
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;

    /// Opens a file for reading and writing.
    fn open_writable(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open(name)
    }

    /// Renames a file, replacing any file called `to`.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Fails if the folder's path no longer leads to the folder that was locked.
    fn check_in_place(&self) -> io::Result<()> {
        Ok(())
    }

    /// Makes a file readable by its owner alone, as new files are.
    fn make_private(&self, _name: &str) -> io::Result<()> {
        Ok(())
    }

    /// How much more the medium can take, if that is known.
    fn free_bytes(&self) -> Option<u64> {
        None
    }

    /// Makes the folder's list of names durable.
    fn sync_dir(&self) -> io::Result<()>;
}

/// An open file. Until [`File::sync`] returns, any part of any write may be lost.
pub trait File: Send + Sync {
    /// The length of the file.
    fn len_bytes(&self) -> io::Result<u64>;

    /// Fills `buffer`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Writes all of `bytes`, growing the file as needed.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;

    /// Whether it has been removed since it was opened, or replaced by another.
    fn is_unlinked(&self) -> bool {
        false
    }
}

/// Holds a folder's lock until it is dropped.
pub type Lock = Box<dyn Send + Sync>;

/// What a folder is locked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LockKind {
    /// To change it. A missing folder is created.
    Write,
    /// Only to read it.
    Read,
}

/// The sizes in which files are written. A folder can be reopened with other sizes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    /// The log moves to a new segment once the present one is this long.
    pub segment_bytes: u64,
    /// A segment grows by this many zeros at a time, so that most syncs change no metadata.
    pub growth_bytes: usize,
    /// Snapshot bytes under one checksum.
    pub block_bytes: u32,
    /// A snapshot is synced after this many bytes, so that the log never queues behind more.
    pub snapshot_sync_bytes: u64,
}

impl Default for Layout {
    fn default() -> Self {
        Self {
            segment_bytes: 16 << 20,
            growth_bytes: 256 << 10,
            block_bytes: 64 << 10,
            snapshot_sync_bytes: 2 << 20,
        }
    }
}

/// Reads a whole file.
pub(super) fn read_all(file: &dyn File) -> io::Result<Vec<u8>> {
    let len = usize::try_from(file.len_bytes()?).map_err(io::Error::other)?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len)?;
    bytes.resize(len, 0);
    file.read_at(0, &mut bytes)?;
    Ok(bytes)
}
