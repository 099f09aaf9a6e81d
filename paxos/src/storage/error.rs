//! What can go wrong with a folder.

use std::fmt::Display;
use std::io;

use super::folder::CONDEMNED;
use super::fs::Fs;
use super::identity::Identity;

/// Why a data folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// The folder is locked.
    #[error("data folder {folder} is in use by another process; stop it or name another folder")]
    Locked {
        /// Where the folder is.
        folder: String,
    },
    /// The folder belongs to another cluster or replica.
    #[error("data folder {folder} belongs to {found}, but this is {expected}; name another folder")]
    Foreign {
        /// Where the folder is.
        folder: String,
        /// Whose files are there.
        found: Identity,
        /// Who tried to open it.
        expected: Identity,
    },
    /// The folder was written in a format that this program does not read.
    #[error(
        "data folder {folder} has format version {found}, but this program reads version \
         {supported}; upgrade the program"
    )]
    NewerFormat {
        /// Where the folder is.
        folder: String,
        /// The version of the files.
        found: u32,
        /// The version of this program.
        supported: u32,
    },
    /// The file system refused, for example because the disk is full.
    #[error("cannot {action} in data folder {folder}: {cause}")]
    Io {
        /// Where the folder is.
        folder: String,
        /// What was tried, and on which file.
        action: String,
        /// What the system answered.
        cause: io::Error,
    },
    /// An earlier write or sync failed, so what the disk holds is unknown until it is reopened.
    #[error("{cause}; restart the replica once that is put right")]
    Failed {
        /// The first failure.
        cause: String,
    },
    /// The replica that last used the folder found that it, or a peer's, was put back to an older copy.
    #[error("data folder {folder} is not used while it holds the file {CONDEMNED}: {reason}")]
    Condemned {
        /// Where the folder is.
        folder: String,
        /// Why that replica stopped.
        reason: String,
    },
}

impl From<StorageError> for io::Error {
    fn from(error: StorageError) -> Self {
        match &error {
            StorageError::Io { cause, .. } => Self::new(cause.kind(), error),
            _ => Self::other(error),
        }
    }
}

/// Adds the folder, the action and the file to an error of the system.
pub(super) trait Context<T> {
    fn context(self, fs: &dyn Fs, verb: &str, what: impl Display) -> Result<T, StorageError>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, fs: &dyn Fs, verb: &str, what: impl Display) -> Result<T, StorageError> {
        self.map_err(|cause| StorageError::Io {
            folder: fs.location(),
            action: format!("{verb} {what}"),
            cause,
        })
    }
}

/// The error for bytes that are not as they were written.
pub(super) fn damage(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}
