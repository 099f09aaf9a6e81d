//! Why a connection ends.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::frame::FrameError;
use super::handshake::Refusal;
use super::tls::TlsError;
use crate::error::BadMessage;

/// Why a connection ended, or never began.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CloseReason {
    /// The address leads nowhere.
    #[error("cannot resolve the address: {0}")]
    Unresolved(Arc<io::Error>),
    /// The system reported an error, such as a refused or a reset connection.
    #[error("{0}")]
    Io(Arc<io::Error>),
    /// The other side closed it.
    #[error("the other side closed the connection")]
    Ended,
    /// The other side is dead, paused or cut off.
    #[error("the other side has not responded for {0:?}")]
    TimedOut(Duration),
    /// The replica turned the connection away.
    #[error("refused: {0}")]
    Refused(#[from] Refusal),
    /// The bytes are not frames of this format.
    #[error(transparent)]
    Frame(#[from] FrameError),
    /// A frame is out of place, or does not decode.
    #[error("the other side broke the protocol: {0}")]
    Violation(&'static str),
    /// The protocol rejected a peer's message.
    #[error(transparent)]
    Message(#[from] BadMessage),
    /// The two sides do not trust each other.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// A newer connection has taken its place.
    #[error("a newer connection has taken its place")]
    Displaced,
}

impl CloseReason {
    /// Whether it hints at a wrong configuration, rather than at an outage that will pass.
    pub fn is_misconfiguration(&self) -> bool {
        use CloseReason::*;
        match self {
            Unresolved(_) | Io(_) | Ended | TimedOut(_) | Displaced => false,
            Refused(Refusal::AlreadyConnected | Refusal::TooManyConnections(_)) => false,
            Refused(_) | Frame(_) | Violation(_) | Message(_) | Tls(_) => true,
        }
    }
}

impl From<io::Error> for CloseReason {
    fn from(error: io::Error) -> CloseReason {
        CloseReason::Io(Arc::new(error))
    }
}
