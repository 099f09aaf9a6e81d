//! Why an operation on a cluster failed.

use std::io;
use std::path::{Path, PathBuf};

/// Why an operation failed. Only [`Unconfirmed`](AdminError::Unconfirmed) may have changed
/// anything.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    /// No replica that could do it answered.
    #[error("{0}")]
    Unreachable(String),
    /// The cluster refused, for this reason.
    #[error("{0}")]
    Refused(String),
    /// A change was asked for, and not seen to finish in time. It may take effect until a leader
    /// has been in office for an election timeout, and never later.
    #[error(
        "the change was asked for and may still take effect; once the cluster has a leader again, \
         the status shows whether it did"
    )]
    Unconfirmed,
    /// A file or folder that was given is not what it must be.
    #[error("{}: {cause}", path.display())]
    BadInput {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A member's address cannot be used.
    #[error(transparent)]
    BadMember(#[from] htr_tob::config::ClusterError),
    /// The system failed to write a file.
    #[error("cannot write {}: {cause}", path.display())]
    Write {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
}

impl AdminError {
    pub(super) fn bad_input(path: &Path, cause: impl ToString) -> Self {
        AdminError::BadInput {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }
}
