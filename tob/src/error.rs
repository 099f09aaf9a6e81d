//! Why a message is refused, and why a replica does not start or stops.

use std::sync::Arc;

use htr_paxos::Fatal;

/// Why a message was not taken. It will not be delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    /// Too many bytes are waiting to be delivered.
    #[error("the send queue is full; wait for room and try again")]
    Full,
    /// The message is past `Settings::message_bytes_max`.
    #[error("a message of {len_bytes} bytes is past the limit of {max_bytes}")]
    TooLarge {
        /// The message's size.
        len_bytes: usize,
        /// The limit.
        max_bytes: usize,
    },
    /// The replica has stopped.
    #[error("the replica has stopped")]
    Stopped,
}

/// Why a replica did not start, or cannot go on.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The running replica had to stop.
    #[error(transparent)]
    Fatal(#[from] Fatal),
    /// The configuration, the data folder or the port cannot be used.
    #[error(transparent)]
    Start(Arc<dyn std::error::Error + Send + Sync>),
}
