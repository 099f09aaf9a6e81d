//! RESP2 and RESP3: requests in, replies out.

mod inline;
mod protocol;
pub mod reply;
mod request;

pub use protocol::Protocol;
pub use request::{Framer, Request};

/// Parses an integer as strictly as Redis: no `+`, no space, no leading zero and no `-0`.
pub fn integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}
