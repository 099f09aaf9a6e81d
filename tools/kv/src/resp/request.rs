//! Cuts a byte stream into requests.
//!
//! `redis_protocol` decodes only whole frames, of any depth and size, and starts over at each
//! call. So the [`Framer`] first walks the length headers as they arrive, and hands the crate each
//! request once, when it is complete, flat and within the limits.

use bytes::{Buf, Bytes, BytesMut};
use redis_protocol::resp2::decode::decode_range;
use redis_protocol::resp2::types::RangeFrame;

use super::{inline, integer};
use crate::limits::{ARGUMENTS_MAX, INLINE_BYTES_MAX, MIB, REQUEST_BYTES_MAX};

/// Redis's own bound. A string that claims more is taken for garbage, and is not skipped.
const CLAIMED_BYTES_MAX: usize = 512 * MIB;
/// No valid length header is longer.
const HEADER_BYTES_MAX: usize = 24;

#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    Command {
        name: Bytes,
        arguments: Vec<Bytes>,
        len_bytes: usize,
    },
    /// A command past [`REQUEST_BYTES_MAX`]. Its bytes are dropped as they arrive.
    TooLarge,
}

/// Why the stream cannot be followed any further, in Redis's words.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("too big inline request")]
    InlineTooLarge,
    #[error("unbalanced quotes in request")]
    Quotes,
}

/// How far the request at the front of the input has been looked at.
#[derive(Debug, Default)]
pub struct Framer {
    form: Form,
    /// Past the end of the input while a string is still arriving.
    scanned_bytes: usize,
    strings_left: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Form {
    #[default]
    Unknown,
    Inline,
    Array,
    Oversized,
}

enum Progress {
    NeedMore,
    /// Go on: the form has changed, or the request was empty.
    Again,
    Done(Request),
}

impl Framer {
    /// Takes the next request out of `input`, if all of it is there.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Request>, ProtocolError> {
        loop {
            let progress = match self.form {
                Form::Unknown => self.begin(input)?,
                Form::Inline => self.scan_inline(input)?,
                Form::Array | Form::Oversized => self.scan_array(input)?,
            };
            match progress {
                Progress::NeedMore => return Ok(None),
                Progress::Again => {}
                Progress::Done(request) => return Ok(Some(request)),
            }
        }
    }

    fn begin(&mut self, input: &mut BytesMut) -> Result<Progress, ProtocolError> {
        match input.first() {
            None => return Ok(Progress::NeedMore),
            Some(b'*') => match header(input, ProtocolError::ArrayLength)? {
                None => return Ok(Progress::NeedMore),
                Some((..=0, header_bytes)) => input.advance(header_bytes),
                Some((count, header_bytes)) => {
                    self.strings_left =
                        at_most(count, ARGUMENTS_MAX).ok_or(ProtocolError::ArrayLength)?;
                    (self.form, self.scanned_bytes) = (Form::Array, header_bytes);
                }
            },
            Some(_) => self.form = Form::Inline,
        }
        Ok(Progress::Again)
    }

    fn scan_inline(&mut self, input: &mut BytesMut) -> Result<Progress, ProtocolError> {
        let unseen = input.iter().skip(self.scanned_bytes);
        self.scanned_bytes += unseen.take_while(|&&byte| byte != b'\n').count();
        if self.scanned_bytes > INLINE_BYTES_MAX {
            return Err(ProtocolError::InlineTooLarge);
        }
        if self.scanned_bytes == input.len() {
            return Ok(Progress::NeedMore);
        }
        let line = input.split_to(std::mem::take(self).scanned_bytes + 1);
        let words = inline::split(&line).ok_or(ProtocolError::Quotes)?;
        Ok(command(words.into_iter(), line.len()))
    }

    fn scan_array(&mut self, input: &mut BytesMut) -> Result<Progress, ProtocolError> {
        loop {
            if self.form == Form::Oversized {
                let dropped_bytes = self.scanned_bytes.min(input.len());
                input.advance(dropped_bytes);
                self.scanned_bytes -= dropped_bytes;
            }
            let Some(rest) = input.get(self.scanned_bytes..) else {
                return Ok(Progress::NeedMore);
            };
            if self.strings_left == 0 {
                return self.finish_array(input);
            }
            let Some(string_bytes) = string_extent(rest)? else {
                return Ok(Progress::NeedMore);
            };
            self.scanned_bytes += string_bytes;
            self.strings_left -= 1;
            if self.form == Form::Array && self.scanned_bytes > REQUEST_BYTES_MAX {
                self.form = Form::Oversized;
                return Ok(Progress::Done(Request::TooLarge));
            }
        }
    }

    fn finish_array(&mut self, input: &mut BytesMut) -> Result<Progress, ProtocolError> {
        let finished = std::mem::take(self);
        if finished.form == Form::Oversized {
            return Ok(Progress::Again);
        }
        // A copy, so that a command which waits does not keep the whole read buffer alive.
        let frame = Bytes::copy_from_slice(&input.split_to(finished.scanned_bytes));
        let Ok(Some((RangeFrame::Array(strings), _))) = decode_range(&frame) else {
            return Err(ProtocolError::ArrayLength);
        };
        let words = strings.into_iter().map(|string| match string {
            RangeFrame::BulkString((start, end)) => frame.slice(start..end),
            _ => unreachable!("the scan let only bulk strings through"),
        });
        Ok(command(words, frame.len()))
    }
}

fn command(mut words: impl Iterator<Item = Bytes>, len_bytes: usize) -> Progress {
    words.next().map_or(Progress::Again, |name| {
        Progress::Done(Request::Command {
            name,
            arguments: words.collect(),
            len_bytes,
        })
    })
}

/// The length of the bulk string that `input` begins with, header and line ends included.
fn string_extent(input: &[u8]) -> Result<Option<usize>, ProtocolError> {
    match input.first() {
        Some(b'$') | None => {}
        Some(&other) => return Err(ProtocolError::NotBulk(other)),
    }
    let Some((claimed, header_bytes)) = header(input, ProtocolError::BulkLength)? else {
        return Ok(None);
    };
    let len_bytes = at_most(claimed, CLAIMED_BYTES_MAX).ok_or(ProtocolError::BulkLength)?;
    Ok(Some(header_bytes + len_bytes + 2))
}

/// The number in a line such as `$12`, and the length of that line.
fn header(input: &[u8], invalid: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let window = &input[..input.len().min(HEADER_BYTES_MAX)];
    match window.iter().position(|&byte| byte == b'\n') {
        None if window.len() < HEADER_BYTES_MAX => Ok(None),
        None => Err(invalid),
        Some(end) => match &window[..end] {
            [_, digits @ .., b'\r'] => Ok(Some((integer(digits).ok_or(invalid)?, end + 1))),
            _ => Err(invalid),
        },
    }
}

fn at_most(claimed: i64, max: usize) -> Option<usize> {
    usize::try_from(claimed).ok().filter(|&it| it <= max)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `stream` in pieces, and gives the outcomes and the most that was ever buffered.
    fn feed(stream: &[u8], piece_bytes: usize) -> (Vec<Result<Request, ProtocolError>>, usize) {
        let (mut framer, mut input) = (Framer::default(), BytesMut::new());
        let (mut outcomes, mut peak_bytes) = (Vec::new(), 0);
        for piece in stream.chunks(piece_bytes) {
            input.extend_from_slice(piece);
            peak_bytes = peak_bytes.max(input.len());
            while let Some(outcome) = framer.next(&mut input).transpose() {
                outcomes.push(outcome);
                if outcomes.last().is_some_and(Result::is_err) {
                    return (outcomes, peak_bytes);
                }
            }
        }
        (outcomes, peak_bytes)
    }

    #[test]
    fn damaged_streams_parse_alike_however_they_are_cut() {
        let clean =
            b"*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\n\r\n*0\r\nset 'a b' \"\\x41\"\n*1\r\n$0\r\n\r\n";
        assert_eq!(feed(clean, 1).0.iter().flatten().count(), 3);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut stream = clean.to_vec();
            for _ in 0..random.usize(..4) {
                stream[random.usize(..clean.len())] = *random.choice(b"*$\r\n-019\"'\\ ").unwrap();
            }
            let whole = feed(&stream, stream.len()).0;
            assert_eq!(feed(&stream, random.usize(1..8)).0, whole, "{stream:?}");
        }
    }

    #[test]
    fn an_oversized_request_is_skipped_without_being_buffered() {
        let value = "v".repeat(REQUEST_BYTES_MAX);
        let len = value.len();
        let stream = format!("*3\r\n$3\r\nSET\r\n${len}\r\n{value}\r\n$1\r\nx\r\nPING\r\n");
        let (outcomes, peak_bytes) = feed(stream.as_bytes(), 4096);
        assert!(matches!(
            &outcomes[..],
            [Ok(Request::TooLarge), Ok(Request::Command { name, .. })] if name == "PING"
        ));
        assert!(peak_bytes < 2 * 4096);
    }
}
