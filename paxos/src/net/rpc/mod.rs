//! Calls from clients and administrators to a replica. Requests and replies are opaque bytes.
//!
//! A replica serves them through its [`Handler`]; a caller makes them through a [`Dialer`].

mod dialer;
pub(super) mod handler;

pub use dialer::{DialEvent, Dialer};
pub use handler::{CallId, Caller, ConnectionId, Handler, Responder};

pub use super::busy_poll::BusyPoll;
pub use super::closed::CloseReason;
pub use super::frame::FrameError;
pub use super::handshake::{CallerKind, Party, Refusal};
pub use super::waker::Waker;
