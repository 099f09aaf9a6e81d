//! Properties of the outbox and the decoder together.

use std::io::{self, IoSlice, Write};

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::net::outbox::Outbox;

const LIMIT_BYTES: usize = 1 << 20;

/// A socket that takes only so many bytes in each write.
struct Narrow<I> {
    widths: I,
    taken: Vec<u8>,
}

impl<I: Iterator<Item = usize>> Write for Narrow<I> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let before = self.taken.len();
        let width = self.widths.next().unwrap_or(usize::MAX);
        self.taken
            .extend(slices.iter().flat_map(|slice| slice.iter()).take(width));
        Ok(self.taken.len() - before)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A short first frame, then small and large ones.
fn frames() -> impl Strategy<Value = Vec<Frame>> {
    let len_bytes = prop_oneof![4 => 0..40usize, 2 => 2000..2100usize, 1 => 0..9000usize];
    vec((1..=7u8, len_bytes, any::<u8>()), 0..12).prop_map(|shapes| {
        let frame = |(kind, len_bytes, fill): (u8, usize, u8)| Frame {
            kind: Kind::from_byte(kind).unwrap(),
            payload: (0..len_bytes).map(|i| fill ^ (i % 251) as u8).collect(),
        };
        [(1, 20, 0)].into_iter().chain(shapes).map(frame).collect()
    })
}

/// Writes once after each frame, so that pushes meet a partly written queue.
fn encode(frames: &[Frame], widths: Vec<usize>) -> Vec<u8> {
    let mut socket = Narrow {
        widths: widths.into_iter(),
        taken: Vec::new(),
    };
    let mut outbox = Outbox::default();
    outbox.push_preamble();
    for Frame { kind, payload } in frames {
        let head_bytes = payload.len().min(7);
        outbox.push(*kind, &payload[..head_bytes], payload.slice(head_bytes..));
        outbox.write_to(&mut socket).unwrap();
    }
    while !outbox.is_empty() {
        outbox.write_to(&mut socket).unwrap();
    }
    socket.taken
}

fn decode(stream: &[u8], read_bytes: usize) -> (Vec<Frame>, Result<(), FrameError>) {
    let (mut decoder, mut frames, mut fed_bytes) = (Decoder::new(LIMIT_BYTES), VecDeque::new(), 0);
    let result = stream.chunks(read_bytes).try_for_each(|piece| {
        decoder.feed(piece, &mut frames)?;
        fed_bytes += piece.len();
        assert!(decoder.held_bytes() <= 2 * fed_bytes);
        Ok(())
    });
    (frames.into(), result)
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn frames_survive_any_split_of_writes_and_reads(
        frames in frames(),
        widths in vec(1..3000usize, 0..40),
        read_bytes in prop_oneof![1..20usize, 1..30_000usize],
    ) {
        prop_assert_eq!(decode(&encode(&frames, widths), read_bytes), (frames, Ok(())));
    }

    #[test]
    fn a_changed_byte_is_noticed_and_yields_no_wrong_frame(
        frames in frames(),
        place: prop::sample::Index,
        flip in 1..=255u8,
    ) {
        let mut stream = encode(&frames, Vec::new());
        *place.get_mut(&mut stream) ^= flip;
        let (decoded, result) = decode(&stream, 1000);
        prop_assert!(result.is_err());
        prop_assert!(decoded.len() < frames.len() && frames.starts_with(&decoded));
    }

    #[test]
    fn a_cut_stream_yields_only_whole_frames(frames in frames(), place: prop::sample::Index) {
        let stream = encode(&frames, Vec::new());
        let (decoded, result) = decode(&stream[..place.index(stream.len())], 1000);
        prop_assert_eq!(result, Ok(()));
        prop_assert!(decoded.len() < frames.len() && frames.starts_with(&decoded));
    }

    #[test]
    fn garbage_is_refused(garbage in vec(any::<u8>(), 20..200), after_preamble: bool) {
        let start = if after_preamble { &preamble()[..] } else { &[] };
        let (decoded, result) = decode(&[start, &garbage].concat(), 7);
        prop_assert!(decoded.is_empty() && result.is_err());
    }
}

#[test]
fn a_claimed_length_reserves_nothing_and_is_checked_against_the_limit() {
    let first = [&preamble()[..], &header(Kind::Hello, &[], &[])].concat();
    let claim = |len_bytes| header(Kind::Message, &[], &vec![0; len_bytes]);
    let too_long = |len_bytes, max_bytes| {
        Err(FrameError::TooLong {
            len_bytes,
            max_bytes,
        })
    };

    assert_eq!(
        decode(&[&first[..], &claim(LIMIT_BYTES), b"x"].concat(), 100).1,
        Ok(())
    );
    let past = decode(&[&first[..], &claim(LIMIT_BYTES + 1)].concat(), 100).1;
    assert_eq!(past, too_long(LIMIT_BYTES + 1, LIMIT_BYTES));
    let as_first = decode(&[&preamble()[..], &claim(5000)].concat(), 100).1;
    assert_eq!(as_first, too_long(5000, FIRST_FRAME_BYTES_MAX));
}

#[test]
fn more_chunks_than_one_write_can_name_stay_in_order() {
    let body = |i: u8| Bytes::from(vec![i; 3000]);
    let mut outbox = Outbox::default();
    outbox.push_preamble();
    (0..100).for_each(|i| outbox.push(Kind::Message, &[], body(i)));
    outbox.push_copy(Kind::Message, &[], &body(100));
    let mut stream = Vec::new();
    while !outbox.is_empty() {
        outbox.write_to(&mut stream).unwrap();
    }
    let payloads = decode(&stream, 4096)
        .0
        .into_iter()
        .map(|frame| frame.payload);
    assert!(payloads.eq((0..=100).map(body)));
}

#[test]
fn a_cached_checksum_gives_the_same_header_and_never_that_of_another_body() {
    let bytes: Bytes = (0..50_000).map(|i| (i % 251) as u8).collect();
    let bodies = [bytes.slice(..40_000), bytes.slice(1..40_001), bytes];
    let mut cache = HeaderCache::default();
    for head in [&b"for one peer"[..], b"for another", b""] {
        for body in &bodies {
            let cached = cache.header(Kind::Message, head, body);
            assert_eq!(cached, header(Kind::Message, head, body));
        }
    }
    assert_eq!(cache.bodies.len(), bodies.len());
}

/// Reads as a peer's connection does, `read_bytes` at a time at most.
fn decode_in_place(mut stream: &[u8], read_bytes: usize) -> Result<Vec<Frame>, FrameError> {
    let (mut decoder, mut frames) = (Decoder::new(4 * LIMIT_BYTES), VecDeque::new());
    while !stream.is_empty() {
        if decoder.is_in_long_frame() {
            let read = |buffer: &mut Vec<u8>| {
                let room_bytes = buffer.capacity() - buffer.len();
                assert!((1..=RESERVED_BYTES_MAX + buffer.len()).contains(&room_bytes));
                buffer.extend_from_slice(take(&mut stream, read_bytes.min(room_bytes)));
            };
            decoder.feed_in_place(read, &mut frames)?;
        } else {
            decoder.feed(take(&mut stream, read_bytes.min(4096)), &mut frames)?;
        }
    }
    Ok(frames.into())
}

#[test]
fn long_frames_are_read_in_place_between_short_ones_and_checked_like_them() {
    let long = LONG_BYTES_MIN;
    let frames = [
        20,
        long,
        long + 1,
        0,
        long - 1,
        4 * RESERVED_BYTES_MAX,
        5,
        long,
    ]
    .map(|len| Frame {
        kind: Kind::Message,
        payload: (0..len).map(|i| (i % 251) as u8).collect(),
    });
    let mut stream = preamble().to_vec();
    for Frame { kind, payload } in &frames {
        stream.extend_from_slice(&header(*kind, &[], payload));
        stream.extend_from_slice(payload);
    }
    for read_bytes in [7, 1000, long, usize::MAX] {
        assert!(decode_in_place(&stream, read_bytes).unwrap() == frames);
    }
    *stream.last_mut().unwrap() ^= 1;
    assert_eq!(decode_in_place(&stream, long), Err(FrameError::Damaged));
}
