//! The shape of an input, and ways to spoil one.

use fastrand::Rng;

/// Stands between the pieces of an input. Unlike a length, it lets a piece grow and shrink.
const GAP: &[u8; 3] = b"\xf5|\xf6";

pub fn split(mut input: &[u8]) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    while let Some(at) = find_gap(input) {
        pieces.push(&input[..at]);
        input = &input[at + GAP.len()..];
    }
    pieces.push(input);
    pieces
}

fn find_gap(input: &[u8]) -> Option<usize> {
    (0..input.len()).find(|&at| input[at] == GAP[0] && input[at..].starts_with(GAP))
}

pub fn join(pieces: &[Vec<u8>]) -> Vec<u8> {
    pieces.join(&GAP[..])
}

/// Lets `change` loose on one piece.
pub fn change_piece(input: &[u8], random: &mut Rng, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut pieces: Vec<_> = split(input).into_iter().map(<[u8]>::to_vec).collect();
    let which = random.usize(..pieces.len());
    let others = [(); 2].map(|()| random.usize(..pieces.len()));
    match random.u8(..16) {
        0 => drop(pieces.remove(which)),
        1 => pieces.insert(others[0], pieces[which].clone()),
        2 => pieces.swap(which, others[1]),
        _ => change(&mut pieces[which]),
    }
    join(&pieces)
}

/// Changes a byte or a number, most often to one at the edge of its range.
pub fn spoil(bytes: &mut Vec<u8>, random: &mut Rng) {
    if bytes.is_empty() {
        return bytes.push(random.u8(..));
    }
    let at = random.usize(..bytes.len());
    let edge = (u64::MAX >> [0, 0, 1, 2, 32, 48][random.usize(..6)]) - random.u64(..2);
    match random.u8(..8) {
        0 => bytes[at] = random.u8(..),
        1 => bytes[at] = random.u8(..5),
        2 => bytes[at] = bytes[at].wrapping_add([1, u8::MAX][random.usize(..2)]),
        3 => drop(bytes.remove(at)),
        4 => bytes.truncate(at),
        5 => (bytes[at..].iter_mut().zip(edge.to_le_bytes())).for_each(|(old, new)| *old = new),
        _ => {
            let last = bytes[at..].iter().position(|byte| *byte < 0x80);
            bytes.splice(at..=at + last.unwrap_or(0), encode(&edge));
        }
    }
}

pub fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap()
}

/// `bytes`, and then their checksum.
pub fn sealed(bytes: &[u8]) -> Vec<u8> {
    [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat()
}

/// `bytes`, and then the length and the checksum with which a backup ends.
pub fn sealed_backup(bytes: &[u8]) -> Vec<u8> {
    let (len, checksum) = (bytes.len() as u64, crc32fast::hash(bytes));
    [bytes, &len.to_le_bytes(), &checksum.to_le_bytes()].concat()
}
