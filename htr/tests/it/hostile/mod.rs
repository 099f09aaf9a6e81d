//! Feeds any bytes to the decoders of every layer, and checks what they make of them.
//!
//! `decoders.rs` runs a few seeded inputs through these targets, and `tools/fuzz` millions.

mod descriptors;
mod folders;
mod frames;
pub mod input;
mod log;
mod peer;
mod programs;
mod replica;
mod sans_io;
mod snapshots;

/// One way into the decoders.
pub struct Door {
    pub name: &'static str,
    /// Real encodings, all of which `check` takes.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Panics if a decoder misbehaves. True if the whole input was taken.
    pub check: fn(&[u8]) -> bool,
}

/// The first byte of a fuzzer's input picks one of its target's doors.
pub const TARGETS: [(&str, &[Door]); 6] = [
    ("frames", frames::DOORS),
    ("log", log::DOORS),
    ("snapshots", snapshots::DOORS),
    ("descriptors", descriptors::DOORS),
    ("programs", programs::DOORS),
    ("sans_io", sans_io::DOORS),
];
