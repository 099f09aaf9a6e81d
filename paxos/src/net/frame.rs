//! Frames on a byte stream: a preamble once, then headers and payloads.
//!
//! The header has a checksum of its own. Otherwise a damaged length could make the receiver wait
//! for bytes that never come.

use std::collections::VecDeque;

use bytes::Bytes;

const MAGIC: [u8; 4] = *b"HTR\0";
/// Covers this module, the handshake, and the messages that replicas send each other.
const FORMAT: u32 = 1;
const PREAMBLE_BYTES: usize = 8;
pub(super) const HEADER_BYTES: usize = 12;

/// The limit for a stream's first frame, whose sender is still unknown.
const FIRST_FRAME_BYTES_MAX: usize = 4096;
/// No setting allows a longer payload.
pub(crate) const FRAME_BYTES_MAX: usize = 1 << 30;

/// A shorter body is summed again faster than two checksums are combined.
const CACHED_BYTES_MIN: usize = 16 << 10;

/// A payload of this length is worth a system call of its own to save copying it.
pub(super) const LONG_BYTES_MIN: usize = 32 << 10;
/// The buffer of a long payload may be this far ahead of what has arrived.
const RESERVED_BYTES_MAX: usize = 512 << 10;

/// What a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Hello = 1,
    Welcome = 2,
    Refusal = 3,
    Ping = 4,
    Message = 5,
    Call = 6,
    Reply = 7,
}

impl Kind {
    pub fn from_byte(byte: u8) -> Option<Kind> {
        use Kind::*;
        [Hello, Welcome, Refusal, Ping, Message, Call, Reply]
            .into_iter()
            .find(|&k| k as u8 == byte)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Frame {
    pub kind: Kind,
    pub payload: Bytes,
}

/// Bytes that are not frames of this format.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// The stream does not start with the preamble.
    #[error("the other side does not speak this protocol")]
    NotHtr,
    /// The stream starts with a TLS record.
    #[error("the other side speaks TLS and this side does not; compare the cluster files")]
    UnexpectedTls,
    /// The two sides run incompatible versions.
    #[error("the other side speaks wire format {theirs}, this side format {ours}")]
    Format {
        /// This side's version.
        ours: u32,
        /// The other side's version.
        theirs: u32,
    },
    /// A checksum does not match, or the kind of frame is unknown.
    #[error("a frame is damaged")]
    Damaged,
    /// A frame claims to be longer than is allowed.
    #[error("a frame of {len_bytes} bytes is past the limit of {max_bytes}")]
    TooLong {
        /// The claimed length.
        len_bytes: usize,
        /// The limit.
        max_bytes: usize,
    },
}

pub(super) fn preamble() -> [u8; PREAMBLE_BYTES] {
    let mut preamble = [0; PREAMBLE_BYTES];
    preamble[..4].copy_from_slice(&MAGIC);
    preamble[4..].copy_from_slice(&FORMAT.to_le_bytes());
    preamble
}

/// The header of a frame whose payload is `head` followed by `body`.
pub(super) fn header(kind: Kind, head: &[u8], body: &[u8]) -> [u8; HEADER_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(head);
    hasher.update(body);
    header_of(kind, head.len() + body.len(), hasher)
}

/// Makes headers, and reads a large body only once however many peers it goes to.
#[derive(Debug, Default)]
pub(super) struct HeaderCache {
    /// Holding a body keeps another from taking its address.
    bodies: Vec<(Bytes, crc32fast::Hasher)>,
}

impl HeaderCache {
    /// The same as [`header`].
    pub fn header(&mut self, kind: Kind, head: &[u8], body: &Bytes) -> [u8; HEADER_BYTES] {
        if body.len() < CACHED_BYTES_MIN {
            return header(kind, head, body);
        }
        let is_same = |(known, _): &(Bytes, _)| std::ptr::eq(&known[..], &body[..]);
        let index = self.bodies.iter().position(is_same).unwrap_or_else(|| {
            let mut hasher = crc32fast::Hasher::new();
            hasher.update(body);
            self.bodies.push((body.clone(), hasher));
            self.bodies.len() - 1
        });
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(head);
        hasher.combine(&self.bodies[index].1);
        header_of(kind, head.len() + body.len(), hasher)
    }

    pub fn clear(&mut self) {
        self.bodies.clear();
    }
}

fn header_of(kind: Kind, len_bytes: usize, hasher: crc32fast::Hasher) -> [u8; HEADER_BYTES] {
    // The receiver refuses a saturated length, as it would the true one.
    let len_bytes = u32::try_from(len_bytes).unwrap_or(u32::MAX);
    let mut header = [0; HEADER_BYTES];
    header[..4].copy_from_slice(&len_bytes.to_le_bytes());
    header[4..8].copy_from_slice(&hasher.finalize().to_le_bytes());
    header[8] = kind as u8;
    let check = crc32fast::hash(&header[..9]).to_le_bytes();
    header[9..].copy_from_slice(&check[..3]);
    header
}

#[derive(Clone, Copy, Debug)]
struct Header {
    kind: Kind,
    len_bytes: usize,
    checksum: u32,
}

impl Header {
    fn parse(bytes: &[u8; HEADER_BYTES], max_bytes: usize) -> Result<Header, FrameError> {
        let [l0, l1, l2, l3, c0, c1, c2, c3, kind, check @ ..] = *bytes;
        if crc32fast::hash(&bytes[..9]).to_le_bytes()[..3] != check {
            return Err(FrameError::Damaged);
        }
        let kind = Kind::from_byte(kind).ok_or(FrameError::Damaged)?;
        let len_bytes = u32::from_le_bytes([l0, l1, l2, l3]) as usize;
        if len_bytes > max_bytes {
            return Err(FrameError::TooLong {
                len_bytes,
                max_bytes,
            });
        }
        Ok(Header {
            kind,
            len_bytes,
            checksum: u32::from_le_bytes([c0, c1, c2, c3]),
        })
    }
}

#[derive(Clone, Copy, Debug)]
enum Expect {
    Preamble,
    Header,
    Payload(Header),
}

/// Cuts a stream into frames.
///
/// Each payload gets an allocation of its own size, so a small one that the log retains pins
/// nothing else, and an idle connection holds no buffer.
#[derive(Debug)]
pub(super) struct Decoder {
    expect: Expect,
    prefix: [u8; HEADER_BYTES],
    prefix_bytes: usize,
    payload: Vec<u8>,
    next_bytes_max: usize,
    frame_bytes_max: usize,
}

impl Decoder {
    pub fn new(frame_bytes_max: usize) -> Decoder {
        Decoder {
            expect: Expect::Preamble,
            prefix: [0; HEADER_BYTES],
            prefix_bytes: 0,
            payload: Vec::new(),
            next_bytes_max: FIRST_FRAME_BYTES_MAX,
            frame_bytes_max,
        }
    }

    /// Memory held for an incomplete frame. [`feed`](Self::feed) keeps it within twice what has
    /// arrived of the frame.
    pub fn held_bytes(&self) -> usize {
        self.payload.capacity()
    }

    /// Consumes all of `input`. After an error the stream is of no further use.
    pub fn feed(
        &mut self,
        mut input: &[u8],
        frames: &mut VecDeque<Frame>,
    ) -> Result<(), FrameError> {
        loop {
            self.expect = match self.expect {
                Expect::Preamble => {
                    let complete = self.gather_prefix(&mut input, PREAMBLE_BYTES);
                    self.check_preamble()?;
                    if !complete {
                        return Ok(());
                    }
                    Expect::Header
                }
                Expect::Header => {
                    if !self.gather_prefix(&mut input, HEADER_BYTES) {
                        return Ok(());
                    }
                    Expect::Payload(Header::parse(&self.prefix, self.next_bytes_max)?)
                }
                Expect::Payload(header) => {
                    if !self.gather_payload(&mut input, header.len_bytes) {
                        return Ok(());
                    }
                    frames.push_back(self.finish(header)?);
                    Expect::Header
                }
            };
            self.prefix_bytes = 0;
        }
    }

    /// Whether the stream stands inside the payload of a long frame.
    pub fn is_in_long_frame(&self) -> bool {
        matches!(self.expect, Expect::Payload(it) if it.len_bytes >= LONG_BYTES_MIN)
    }

    /// Inside a long frame, lets `read` append the stream's next bytes to the payload itself, as far
    /// as its capacity goes. That capacity trusts the header, so this is for peers only.
    pub fn feed_in_place<T>(
        &mut self,
        read: impl FnOnce(&mut Vec<u8>) -> T,
        frames: &mut VecDeque<Frame>,
    ) -> Result<T, FrameError> {
        let Expect::Payload(Header { len_bytes, .. }) = self.expect else {
            unreachable!("the caller has asked `is_in_long_frame`");
        };
        // Room for the next header lets a short read show that the socket is drained.
        let (arrived_bytes, wanted_bytes) = (self.payload.len(), len_bytes + HEADER_BYTES);
        let capacity_bytes = wanted_bytes.min(RESERVED_BYTES_MAX + 2 * arrived_bytes);
        if self.payload.capacity() < capacity_bytes.min(arrived_bytes + LONG_BYTES_MIN) {
            self.payload.reserve_exact(capacity_bytes - arrived_bytes);
        }
        let result = read(&mut self.payload);
        let surplus = self.payload.split_off(len_bytes.min(self.payload.len()));
        self.feed(&surplus, frames).map(|()| result)
    }

    fn gather_prefix(&mut self, input: &mut &[u8], len_bytes: usize) -> bool {
        let taken = take(input, len_bytes - self.prefix_bytes);
        self.prefix[self.prefix_bytes..][..taken.len()].copy_from_slice(taken);
        self.prefix_bytes += taken.len();
        self.prefix_bytes == len_bytes
    }

    fn check_preamble(&self) -> Result<(), FrameError> {
        match self.prefix[..self.prefix_bytes] {
            // The record types of a TLS alert and a TLS handshake.
            [21 | 22, ..] => Err(FrameError::UnexpectedTls),
            ref start if start.iter().zip(MAGIC).any(|(&a, b)| a != b) => Err(FrameError::NotHtr),
            [_, _, _, _, v0, v1, v2, v3] => match u32::from_le_bytes([v0, v1, v2, v3]) {
                FORMAT => Ok(()),
                theirs => Err(FrameError::Format {
                    ours: FORMAT,
                    theirs,
                }),
            },
            _ => Ok(()),
        }
    }

    fn gather_payload(&mut self, input: &mut &[u8], len_bytes: usize) -> bool {
        let taken = take(input, len_bytes - self.payload.len());
        let arrived_bytes = self.payload.len() + taken.len();
        if arrived_bytes > self.payload.capacity() {
            self.payload
                .reserve_exact(len_bytes.min(2 * arrived_bytes) - self.payload.len());
        }
        self.payload.extend_from_slice(taken);
        arrived_bytes == len_bytes
    }

    fn finish(&mut self, header: Header) -> Result<Frame, FrameError> {
        let payload = std::mem::take(&mut self.payload);
        if crc32fast::hash(&payload) != header.checksum {
            return Err(FrameError::Damaged);
        }
        self.next_bytes_max = self.frame_bytes_max;
        Ok(Frame {
            kind: header.kind,
            payload: payload.into(),
        })
    }
}

fn take<'a>(input: &mut &'a [u8], max_bytes: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(max_bytes.min(input.len()));
    *input = rest;
    taken
}

#[cfg(test)]
mod tests;
