//! Why a message is refused.

/// Why a message was not taken. It will not be delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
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
