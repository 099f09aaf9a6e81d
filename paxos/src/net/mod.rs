//! Sockets: one port per replica, for its peers, clients and administrators.
//!
//! From the bottom up: a `stream` carries bytes, plain or in TLS; a `connection` carries frames
//! and notices silence; the `transport` keeps a replica's connections; `rpc` is the callers' view.
//! The bytes are described in `docs/wire-format.md`.

mod busy_poll;
mod closed;
mod connection;
mod frame;
mod handshake;
mod listener;
mod outbox;
#[cfg(feature = "testing")]
pub(crate) mod probe;
#[cfg(test)]
mod released;
mod resolve;
pub mod rpc;
mod settings;
mod status;
mod stream;
pub(crate) mod tls;
mod transport;
mod waker;

pub(crate) use frame::FRAME_BYTES_MAX;
pub(crate) use handshake::Identity;
pub(crate) use listener::Listener;
pub use resolve::Resolver;
pub(crate) use resolve::{Directory, SystemResolver, is_loopback};
pub use settings::NetworkSettings;
pub use status::{NetworkStatus, PeerStatus};
pub use tls::TlsError;
pub(crate) use transport::{Input, Setup, Transport};
pub use waker::Waker;
