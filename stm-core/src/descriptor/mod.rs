//! The bytes that carry a run to every replica: its start, read set and updates.
//!
//! `docs/objects.md` gives the format. Each collection has a section, under its name, with its
//! updates behind a length, so that certification never looks at a value.

pub(crate) mod certify;
pub(crate) mod encode;
mod keys;
pub(crate) mod stage;

const FORMAT: u8 = 1;

// What begins each update of a map or a queue.
const SET: u8 = 0;
const MERGE: u8 = 1;
const REMOVE: u8 = 2;
const PUSH: u8 = 3;
const POP: u8 = 4;
