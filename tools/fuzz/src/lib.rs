//! Hands libFuzzer's inputs to the checks that the test suite also runs.

#[allow(dead_code)]
#[path = "../../../stm-core/tests/store/allocator.rs"]
mod allocator;
#[path = "../../../htr/tests/it/depot.rs"]
mod depot;
#[path = "../../../htr/tests/it/hostile/mod.rs"]
mod hostile;
#[allow(dead_code)]
#[path = "../../../htr/tests/it/lab.rs"]
mod lab;
#[path = "../../../htr/tests/it/library.rs"]
mod library;

use std::path::Path;

use hostile::input::{change_piece, spoil};
use hostile::{Door, TARGETS};
use libfuzzer_sys::fuzzer_mutate;

/// What one input may have allocated at a time: the replicas themselves, and a share for each byte.
const PEAK_BYTES_MAX: usize = 8 << 20;
const PEAK_BYTES_PER_BYTE_MAX: usize = 1 << 10;
/// One entry may lie 65,536 slots ahead, and a new leader fills the gap with no-ops.
const GAP_BYTES_MAX: usize = 32 << 20;

#[macro_export]
macro_rules! target {
    ($name:literal) => {
        libfuzzer_sys::fuzz_target!(init: $crate::sow($name), |input: &[u8]| {
            $crate::check($name, input)
        });
        libfuzzer_sys::fuzz_mutator!(|buffer: &mut [u8], len: usize, max: usize, seed: u32| {
            $crate::mutate(buffer, len, max, seed)
        });
    };
}

fn doors(target: &str) -> &'static [Door] {
    TARGETS.iter().find(|(name, _)| *name == target).unwrap().1
}

/// Puts real encodings into the corpus that `cargo fuzz` is about to read.
pub fn sow(target: &str) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    let corpus = corpus.join(target);
    std::fs::create_dir_all(&corpus).unwrap();
    for (index, door) in (0_u8..).zip(doors(target)) {
        for (number, seed) in (door.seeds)().iter().enumerate() {
            assert!((door.check)(seed), "{}: seed {number}", door.name);
            let path = corpus.join(format!("seed-{index}-{number}"));
            std::fs::write(path, [&[index], &seed[..]].concat()).unwrap();
        }
    }
}

pub fn check(target: &str, input: &[u8]) {
    let Some((&index, input)) = input.split_first() else {
        return;
    };
    if let Some(door) = doors(target).get(usize::from(index)) {
        let peak_bytes = allocator::measure(|| _ = (door.check)(input)).peak_bytes as usize;
        let gap_bytes = GAP_BYTES_MAX * usize::from(matches!(target, "frames" | "log" | "sans_io"));
        let limit_bytes = PEAK_BYTES_MAX + gap_bytes + PEAK_BYTES_PER_BYTE_MAX * input.len();
        assert!(peak_bytes < limit_bytes, "{peak_bytes} bytes allocated");
    }
}

/// Mostly changes one piece, so that the rest of the input still leads up to it.
pub fn mutate(buffer: &mut [u8], len: usize, max: usize, seed: u32) -> usize {
    let mut random = fastrand::Rng::with_seed(seed.into());
    if len < 2 || max < 2 || random.u8(..8) == 0 {
        return fuzzer_mutate(buffer, len, max);
    }
    let changed = change_piece(&buffer[1..len], &mut random.fork(), |piece| {
        if piece.is_empty() || random.bool() {
            return spoil(piece, &mut random);
        }
        let len = piece.len();
        piece.resize(len + 32, 0);
        let len = fuzzer_mutate(piece, len, len + 32);
        piece.truncate(len);
    });
    let len = changed.len().min(max - 1);
    buffer[1..=len].copy_from_slice(&changed[..len]);
    len + 1
}
