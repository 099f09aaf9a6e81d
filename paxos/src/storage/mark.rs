//! The two marks at the start of a segment, which tell damage from a torn tail.
//!
//! A mark is written after each sync and becomes durable with the next, so it costs no sync of
//! its own. The two are used in turn, so that a loss of power can tear only one.

use std::io;
use std::ops::Range;

use bytes::{Buf, BufMut};

use super::fs::File;
use super::header::{Header, checksum};

const FIELDS_BYTES: usize = 16;
const MARK_BYTES: usize = FIELDS_BYTES + 4;

/// What was durable when the mark was written. Neither field ever falls.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark {
    /// Where the synced groups end. A bad group before it is damage.
    pub synced: u64,
    /// The length of the file. A shorter file is damage.
    pub file_bytes: u64,
}

/// Where a segment keeps its marks.
#[derive(Clone, Copy)]
pub(super) struct Marks {
    offset: u64,
    seed: u32,
    /// Which of the two is overwritten next.
    older: usize,
}

impl Marks {
    pub fn after(header: &Header) -> Self {
        Self {
            offset: header.len_bytes(),
            seed: header.checksum,
            older: 0,
        }
    }

    /// The bytes that the two take in the file.
    pub fn span(&self) -> Range<u64> {
        self.offset_of(0)..self.offset_of(2)
    }

    /// The newest intact mark in a file's bytes. The next write spares it.
    pub fn read(&mut self, file: &[u8]) -> Option<Mark> {
        let [first, second] = [0, 1].map(|index| self.decode(file, index));
        self.older = usize::from(second < first);
        first.max(second)
    }

    pub fn write(&mut self, file: &dyn File, mark: Mark) -> io::Result<()> {
        let offset = self.offset_of(self.older);
        self.older ^= 1;
        file.write_at(offset, &self.encode(mark))
    }

    pub fn write_both(&self, file: &dyn File, mark: Mark) -> io::Result<()> {
        file.write_at(self.offset, &self.encode(mark).repeat(2))
    }

    fn offset_of(&self, index: usize) -> u64 {
        self.offset + (index * MARK_BYTES) as u64
    }

    fn encode(&self, mark: Mark) -> [u8; MARK_BYTES] {
        let mut bytes = [0; MARK_BYTES];
        let mut rest = &mut bytes[..];
        rest.put_u64_le(mark.synced);
        rest.put_u64_le(mark.file_bytes);
        let checksum = checksum(self.seed, &[&bytes[..FIELDS_BYTES]]);
        bytes[FIELDS_BYTES..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    fn decode(&self, file: &[u8], index: usize) -> Option<Mark> {
        let bytes = file.get(self.offset_of(index) as usize..)?;
        let mut rest = bytes;
        let mark = Mark {
            synced: rest.try_get_u64_le().ok()?,
            file_bytes: rest.try_get_u64_le().ok()?,
        };
        bytes.starts_with(&self.encode(mark)).then_some(mark)
    }
}
