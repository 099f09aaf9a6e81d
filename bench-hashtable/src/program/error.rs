//! Why the program fails.

use std::fmt::Display;
use std::process::ExitCode;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    File(#[from] htr::config::FileError),
    #[error(transparent)]
    Results(#[from] crate::ResultsError),
    #[error("interrupted")]
    Interrupted,
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Error::Usage(_) | Error::File(_) | Error::Results(_) => 2,
            Error::Interrupted | Error::Failed(_) => 1,
        })
    }
}

pub trait Context<T> {
    /// Fails as "cannot `action`: cause".
    fn cannot(self, action: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn cannot(self, action: impl Display) -> Result<T> {
        self.map_err(|cause| Error::Failed(format!("cannot {action}: {cause}")))
    }
}
