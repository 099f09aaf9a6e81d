//! A store as a stream of bytes: its contents, and what certification needs to go on.
//!
//! `docs/objects.md` gives the format.

pub(crate) mod indexes;
mod list;
pub(crate) mod read;
pub(crate) mod restore;
pub(crate) mod write;

const MAGIC: [u8; 4] = *b"HTRO";
const FORMAT: u8 = 1;
