//! Why a simulation gave no result.

use std::io;
use std::path::PathBuf;

use bench_hashtable::{ReportError, ResultsError};
use htr::StartError;
use htr::config::FileError;

/// Why a simulation gave no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options do not describe a run.
    #[error("{0}")]
    Usage(String),
    /// A scenario, costs or benchmark file is wrong.
    #[error(transparent)]
    File(#[from] FileError),
    /// An earlier result cannot be read back.
    #[error(transparent)]
    Results(#[from] ResultsError),
    /// A replica could not be built.
    #[error("cannot start a replica: {0}")]
    Start(#[from] StartError),
    /// The simulated cluster stalled, failed a request, or ended in different states.
    #[error("the simulated cluster failed: {0}")]
    Cluster(String),
    /// The report could not be drawn.
    #[error(transparent)]
    Report(#[from] ReportError),
    /// A file could not be written.
    #[error("cannot write {}: {}", .0.display(), .1)]
    Write(PathBuf, #[source] io::Error),
    /// The caller asked for the end.
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// Whether the caller's input is at fault.
    pub fn is_bad_input(&self) -> bool {
        matches!(self, Error::Usage(_) | Error::File(_) | Error::Results(_))
    }
}
