//! The bytes that wait for a socket.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};

use bytes::{Buf, Bytes, BytesMut};

use super::frame::{self, Kind};

/// A shorter body is cheaper to copy than to share and to name in a vectored write.
const SHARED_BYTES_MIN: usize = 2048;
const TAIL_BYTES_MAX: usize = 64 << 10;
const SLICES_MAX: usize = 64;

/// A queue of frames: small pieces are copied together, large ones are shared.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    chunks: VecDeque<Bytes>,
    chunk_bytes: usize,
    /// Follows the chunks.
    tail: BytesMut,
}

impl Outbox {
    pub fn len_bytes(&self) -> usize {
        self.chunk_bytes + self.tail.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len_bytes() == 0
    }

    pub fn push_preamble(&mut self) {
        self.tail.extend_from_slice(&frame::preamble());
    }

    /// Queues a frame whose payload is `head` followed by `body`, without copying a large body.
    pub fn push(&mut self, kind: Kind, head: &[u8], body: impl AsRef<[u8]> + Into<Bytes>) {
        self.push_framed(frame::header(kind, head, body.as_ref()), head, body);
    }

    /// The same, with a header that is already made.
    pub fn push_framed(
        &mut self,
        header: [u8; frame::HEADER_BYTES],
        head: &[u8],
        body: impl AsRef<[u8]> + Into<Bytes>,
    ) {
        if body.as_ref().len() < SHARED_BYTES_MIN {
            return self.copy([&header, head, body.as_ref()]);
        }
        self.tail.extend_from_slice(&header);
        self.tail.extend_from_slice(head);
        self.seal_tail();
        self.push_chunk(body.into());
    }

    pub fn push_copy(&mut self, kind: Kind, head: &[u8], body: &[u8]) {
        self.copy([&frame::header(kind, head, body), head, body]);
    }

    fn copy(&mut self, pieces: [&[u8]; 3]) {
        self.tail.reserve(pieces.iter().map(|it| it.len()).sum());
        for piece in pieces {
            self.tail.extend_from_slice(piece);
        }
        if self.tail.len() > TAIL_BYTES_MAX {
            self.seal_tail();
        }
    }

    fn seal_tail(&mut self) {
        let sealed = self.tail.split().freeze();
        self.push_chunk(sealed);
    }

    fn push_chunk(&mut self, chunk: Bytes) {
        self.chunk_bytes += chunk.len();
        self.chunks.push_back(chunk);
    }

    /// Offers the front of the queue in one call, and forgets what was taken.
    pub fn write_to(&mut self, sink: &mut impl Write) -> io::Result<usize> {
        let written_bytes = if self.chunks.is_empty() {
            sink.write(&self.tail)?
        } else {
            let mut slices = [IoSlice::new(&[]); SLICES_MAX];
            let pieces = self
                .chunks
                .iter()
                .map(|chunk| &chunk[..])
                .chain([&self.tail[..]]);
            slices
                .iter_mut()
                .zip(pieces)
                .for_each(|(slice, piece)| *slice = IoSlice::new(piece));
            sink.write_vectored(&slices[..SLICES_MAX.min(self.chunks.len() + 1)])?
        };
        self.advance(written_bytes);
        Ok(written_bytes)
    }

    fn advance(&mut self, mut bytes: usize) {
        while let Some(chunk) = self.chunks.front_mut() {
            let taken = bytes.min(chunk.len());
            chunk.advance(taken);
            self.chunk_bytes -= taken;
            bytes -= taken;
            if !chunk.is_empty() {
                return;
            }
            self.chunks.pop_front();
        }
        self.tail.advance(bytes);
    }

    /// Gives back the memory that an earlier burst needed.
    pub fn shrink(&mut self) {
        if self.is_empty() {
            *self = Outbox::default();
        }
    }
}
