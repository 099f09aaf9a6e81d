//! All that arrives on a socket: frames, the handshake, and the messages of each layer.

use htr::sans_io::recode_admin;
use htr_paxos::testbed::probe;

use super::input::{encode, join, split};
use super::peer::{self, LIFE};
use super::{Door, replica};

pub const DOORS: &[Door] = &[
    Door {
        name: "raw stream",
        seeds: || handshakes().iter().map(|it| seal(it)).collect(),
        check: check_stream,
    },
    Door {
        name: "sealed stream",
        seeds: handshakes,
        check: |input| check_stream(&seal(input)),
    },
    Door {
        name: "peers",
        seeds: || LIFE.scripts.clone(),
        check: peer::follow,
    },
    replica::BROADCASTS,
    replica::CALLS,
    replica::REPLIES,
    Door {
        name: "administration",
        seeds: || {
            let member = (4_u8, "host:1", true);
            let report = ((1_u8, 0_u8, Some(1_u8), [9_u8; 3]), vec![member], Some("?"));
            let refusal = encode(&(1_u8, 0_u8, "busy"));
            vec![encode(&(1_u8, member)), refusal, encode(&report)]
        },
        check: |input| {
            let understood = recode_admin(input);
            for (kind, bytes) in understood.iter().enumerate() {
                assert!(bytes.iter().all(|it| recode_admin(it)[kind] == *bytes));
            }
            understood.iter().any(Option::is_some)
        },
    },
];

const PREAMBLE: &[u8] = b"HTR\0\x01\0\0\0";

/// Each piece is a frame's kind and its payload.
fn handshakes() -> Vec<Vec<u8>> {
    let (cluster, process, ping) = (Some(77_u64), 5_u64, 500_u32);
    let from = (0_u8, 2_u8);
    let hello = encode(&(1_u8, from, Some(1_u8), Some("test"), cluster, process, ping));
    let welcome = encode(&(2_u8, 1_u8, "test", cluster, process, ping, 1_u64 << 24));
    let refusal = encode(&(3_u8, 0_u8, "test", "other"));
    let talk = |first| join(&[first, vec![4], vec![5; 40], vec![6; 9], vec![7; 9]]);
    [hello, welcome, refusal].map(talk).into()
}

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    let numbers = [payload.len() as u32, crc32fast::hash(payload)].map(u32::to_le_bytes);
    let header = [numbers.as_flattened(), &[kind]].concat();
    let check = crc32fast::hash(&header).to_le_bytes();
    [&header, &check[..3], payload].concat()
}

fn seal(input: &[u8]) -> Vec<u8> {
    let frames = split(input).into_iter().filter_map(<[u8]>::split_first);
    let frames = frames.flat_map(|(&kind, payload)| frame(kind, payload));
    PREAMBLE.iter().copied().chain(frames).collect()
}

fn check_stream(stream: &[u8]) -> bool {
    let (frames, end) = probe(stream, usize::MAX);
    let (trickled, trickled_end) = probe(stream, 1 + stream.len() % 13);
    assert_eq!((&frames, &end), (&trickled, &trickled_end));

    let again = frames.iter().flat_map(|it| frame(it.kind, &it.payload));
    let again = Vec::from_iter(PREAMBLE.iter().copied().chain(again));
    assert!(frames.is_empty() || stream.starts_with(&again));
    for probed in &frames {
        if let Some(payload) = &probed.handshake {
            let stream = [PREAMBLE, &frame(4, &[]), &frame(probed.kind, payload)].concat();
            assert_eq!(probe(&stream, usize::MAX).0[1].handshake, probed.handshake);
        }
    }
    end.is_ok() && frames.first().is_some_and(|it| it.handshake.is_some())
}
