//! Mutual TLS. A certificate says what its holder may do through the DNS names that it carries.

#[cfg(not(feature = "tls"))]
mod absent;
#[cfg(feature = "tls")]
mod authority;
mod error;
#[cfg(feature = "tls")]
mod names;
#[cfg(feature = "tls")]
mod session;

#[cfg(not(feature = "tls"))]
pub(crate) use absent::{Credentials, Session};
#[cfg(feature = "tls")]
pub use authority::{write_certificates, write_replica_certificate};
pub use error::TlsError;
#[cfg(feature = "tls")]
pub(crate) use session::{Credentials, Session};
