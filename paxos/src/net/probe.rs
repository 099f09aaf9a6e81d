//! The decoders of a connection without its socket, for tests that feed them hostile bytes.

use std::collections::VecDeque;

use bytes::Bytes;

use super::connection::decode;
use super::frame::{Decoder, Frame, FrameError, Kind};
use super::handshake::{Hello, Identity, Refusal, Welcome};
use crate::types::ReplicaId;

/// A frame as a connection reads it.
#[derive(Debug, PartialEq)]
pub struct Probed {
    /// The byte that names its kind.
    pub kind: u8,
    /// Its payload.
    pub payload: Bytes,
    /// If it is a sound part of a handshake: what was understood of it, encoded again.
    pub handshake: Option<Vec<u8>>,
}

/// Reads a stream in pieces of `read_bytes`. Returns its frames, and why they ended early.
pub fn probe(stream: &[u8], read_bytes: usize) -> (Vec<Probed>, Result<(), FrameError>) {
    let (mut decoder, mut frames) = (Decoder::new(1 << 30), VecDeque::new());
    let mut pieces = stream.chunks(read_bytes);
    let end = pieces.try_for_each(|piece| decoder.feed(piece, &mut frames));
    let probed = frames.into_iter().map(|frame| Probed {
        kind: frame.kind as u8,
        handshake: reencode_handshake(&frame),
        payload: frame.payload,
    });
    (probed.collect(), end)
}

fn reencode_handshake(frame: &Frame) -> Option<Vec<u8>> {
    match frame.kind {
        Kind::Hello => {
            let hello: Hello = decode(frame, Kind::Hello).ok()?;
            let _ = Identity::new(ReplicaId(1), "test", 0).check(&hello);
            postcard::to_stdvec(&hello).ok()
        }
        Kind::Welcome => postcard::to_stdvec(&decode::<Welcome>(frame, Kind::Welcome).ok()?).ok(),
        _ => postcard::to_stdvec(&decode::<Refusal>(frame, Kind::Refusal).ok()?).ok(),
    }
}
