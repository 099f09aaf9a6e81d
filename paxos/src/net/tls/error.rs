//! Why TLS cannot be set up, or two sides do not trust each other.

use std::path::PathBuf;

/// Why TLS cannot be set up, or two sides do not trust each other.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// The cluster demands TLS of a program without it.
    #[error("the cluster uses TLS, but this program was built without the cargo feature `tls`")]
    NotBuilt,
    /// A certificate or a key cannot be read, written or used.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// This side does not accept the other's certificate.
    #[error("the other side's certificate {0}")]
    TheirCertificate(&'static str),
    /// The other side does not accept this one's certificate.
    #[error("the other side says that our certificate {0}")]
    OurCertificate(&'static str),
    /// The other side sent something else than TLS records.
    #[error("this side speaks TLS and the other does not; compare the cluster files")]
    NotTls,
    /// Any other failure of the TLS protocol.
    #[error("TLS failed: {0}")]
    Protocol(String),
}

#[cfg(feature = "tls")]
impl TlsError {
    pub(super) fn file(path: &std::path::Path, cause: impl ToString) -> TlsError {
        TlsError::File {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }
}
