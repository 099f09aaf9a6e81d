//! Replies as they are sent.

use bytes::Bytes;

pub const OK: Bytes = Bytes::from_static(b"+OK\r\n");
pub const NIL: Bytes = Bytes::from_static(b"$-1\r\n");
pub const NIL_ARRAY: Bytes = Bytes::from_static(b"*-1\r\n");
pub const EMPTY_ARRAY: Bytes = Bytes::from_static(b"*0\r\n");

pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

pub fn put_integer(out: &mut Vec<u8>, value: impl itoa::Integer) {
    put_number(out, b':', value);
}

/// Begins an array, whose `len` elements follow.
pub fn put_array(out: &mut Vec<u8>, len: impl itoa::Integer) {
    put_number(out, b'*', len);
}

pub fn put_bulk(out: &mut Vec<u8>, value: &[u8]) {
    // In one step, or the line end would double a buffer that has just grown to fit the value.
    out.reserve(value.len() + 16);
    put_number(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

pub(super) fn put_number(out: &mut Vec<u8>, kind: u8, value: impl itoa::Integer) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// The reply that `write` writes.
pub fn build(write: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut out = Vec::new();
    write(&mut out);
    out.into()
}

pub fn bulk(value: impl AsRef<[u8]>) -> Bytes {
    build(|out| put_bulk(out, value.as_ref()))
}

/// An error. Its text may quote the client, so line breaks in it become spaces. As in Redis,
/// those at its end are dropped.
pub fn error(text: impl AsRef<[u8]>) -> Bytes {
    let mut text = text.as_ref();
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let flatten = |&byte| if b"\r\n".contains(&byte) { b' ' } else { byte };
    build(|out| {
        out.push(b'-');
        out.extend(text.iter().map(flatten));
        out.extend_from_slice(b"\r\n");
    })
}

pub fn wrong_arity(command: &str) -> Bytes {
    error(format!(
        "ERR wrong number of arguments for '{command}' command"
    ))
}

/// As much of a client's word as Redis quotes in an error.
pub fn excerpt(word: &[u8], max_bytes: usize) -> &[u8] {
    let len = word
        .iter()
        .take(max_bytes)
        .take_while(|&&it| it != 0)
        .count();
    &word[..len]
}
