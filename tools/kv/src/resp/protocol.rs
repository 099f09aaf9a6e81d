//! What differs between RESP2 and RESP3 in the replies of this server.

use bytes::{Bytes, BytesMut};

use super::{integer, reply};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

impl Protocol {
    /// Appends a reply whose nulls are those of RESP2. The store's replies differ in nothing else,
    /// so the log need not say which protocol a client speaks.
    pub fn put(self, out: &mut BytesMut, reply: &[u8]) {
        let (mut copied, mut start) = (0, 0);
        while self == Protocol::Resp3
            && let Some(rest) = reply.get(start..)
            && let Some(len) = rest.iter().position(|&byte| byte == b'\n')
        {
            let end = start + len + 1;
            start = match &rest[..len] {
                b"$-1\r" | b"*-1\r" => {
                    out.extend_from_slice(&reply[copied..start]);
                    out.extend_from_slice(b"_\r\n");
                    copied = end;
                    end
                }
                [b'$' | b'=', digits @ .., b'\r'] => {
                    end + integer(digits).map_or(0, |len| len as usize + 2)
                }
                _ => end,
            };
        }
        out.extend_from_slice(&reply[copied..]);
    }

    /// A map from names to replies.
    pub fn map(self, fields: &[(&str, Bytes)]) -> Bytes {
        reply::build(|out| {
            match self {
                Protocol::Resp2 => reply::put_array(out, 2 * fields.len()),
                Protocol::Resp3 => reply::put_number(out, b'%', fields.len()),
            }
            for (name, value) in fields {
                reply::put_bulk(out, name.as_bytes());
                out.extend_from_slice(value);
            }
        })
    }

    /// Text that is meant to be shown as it is.
    pub fn text(self, text: &str) -> Bytes {
        match self {
            Protocol::Resp2 => reply::bulk(text),
            Protocol::Resp3 => format!("={}\r\ntxt:{text}\r\n", text.len() + "txt:".len()).into(),
        }
    }
}
