//! One file of the log: a header, two marks, then groups.
//!
//! A mark says how far the segment had been synced when the mark was written. It is written
//! after each sync and becomes durable with the next, so it costs no sync of its own. A bad group
//! before the mark is damage; one after it is a torn tail. The two marks are used in turn, so
//! that a loss of power can tear only one.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::error::damage;
use super::fs::{File, read_all};
use super::group::{Contents, Group};
use super::header::{self, Header, checksum};
use super::identity::Identity;
use super::name::SegmentNumber;
use crate::types::Slot;

const MARK_BYTES: usize = 12;

/// Where a segment stands.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub number: SegmentNumber,
    pub end: u64,
    /// The checksum of the last group, or of the header.
    pub chain: u32,
    pub slot_max: Option<Slot>,
    synced: u64,
    marks_offset: u64,
    mark_seed: u32,
    /// Which of the two marks is overwritten next.
    older_mark: usize,
}

impl Position {
    fn start(number: SegmentNumber, header: &Header) -> Self {
        let end = header.len_bytes() + 2 * MARK_BYTES as u64;
        Self {
            number,
            end,
            chain: header.checksum,
            slot_max: None,
            synced: end,
            marks_offset: header.len_bytes(),
            mark_seed: header.checksum,
            older_mark: 0,
        }
    }

    fn encode_mark(&self, synced: u64) -> [u8; MARK_BYTES] {
        let synced = synced.to_le_bytes();
        let mut mark = [0; MARK_BYTES];
        mark[..8].copy_from_slice(&synced);
        mark[8..].copy_from_slice(&checksum(self.mark_seed, &[&synced]).to_le_bytes());
        mark
    }

    fn mark_offset(&self, index: usize) -> u64 {
        self.marks_offset + (index * MARK_BYTES) as u64
    }

    fn decode_mark(&self, bytes: &[u8], index: usize) -> Option<u64> {
        let mark = bytes.get(self.mark_offset(index) as usize..)?;
        let synced = u64::from_le_bytes(*mark.first_chunk()?);
        let intact = mark.starts_with(&self.encode_mark(synced));
        intact.then_some(synced)
    }
}

/// Adds a segment's groups to `contents`. `sealed_end` is its length if it is not the last.
pub(super) fn read(
    file: &dyn File,
    number: SegmentNumber,
    sealed_end: Option<u64>,
    contents: &mut Contents,
) -> io::Result<Position> {
    let header = Header::read(file)?;
    let (stored_number, _chain): (SegmentNumber, u32) = header.fields()?;
    if stored_number != number {
        return Err(damage(format!("it holds segment {stored_number}")));
    }
    let bytes = Bytes::from(read_all(file)?);
    let mut at = Position::start(number, &header);
    let marks = [0, 1].map(|index| at.decode_mark(&bytes, index));
    at.older_mark = usize::from(marks[1] < marks[0]);
    let synced = sealed_end.or(marks[0].max(marks[1]));
    at.synced = synced.ok_or_else(|| damage("neither of its marks is readable"))?;
    if (bytes.len() as u64) < at.synced.max(at.end) {
        let (len, synced) = (bytes.len(), at.synced);
        return Err(damage(format!("it has {len} of {synced} synced bytes")));
    }

    let first_record = contents.records.len();
    while sealed_end != Some(at.end)
        && let Some((chain, len)) = contents.add_group(at.chain, &bytes.slice(at.end as usize..))
    {
        at.chain = chain;
        at.end += len as u64;
    }
    if at.end < at.synced {
        let offset = at.end;
        return Err(damage(format!("the synced group at byte {offset} is bad")));
    }
    if sealed_end.is_some_and(|end| end != at.end) {
        return Err(damage("no group ends where the manifest says that it ends"));
    }
    let added = &contents.records[first_record..];
    at.slot_max = added.iter().map(|(slot, _)| *slot).max();
    Ok(at)
}

/// The segment that is being written.
pub(super) struct Segment {
    file: Arc<dyn File>,
    file_bytes: u64,
    pub at: Position,
}

impl Segment {
    /// Durably starts a segment in a new or recycled file.
    pub fn start(
        file: Arc<dyn File>,
        identity: &Identity,
        number: SegmentNumber,
        previous_chain: u32,
    ) -> io::Result<Self> {
        file.write_at(0, &header::encode(identity, &(number, previous_chain))?)?;
        let at = Position::start(number, &Header::read(&*file)?);
        file.write_at(at.marks_offset, &at.encode_mark(at.end).repeat(2))?;
        file.sync()?;
        Self::new(file, at)
    }

    /// Cuts the torn tail, and makes durable what was read from before it.
    pub fn resume(file: Arc<dyn File>, at: Position) -> io::Result<Self> {
        // After a failed sync the system may serve bytes from its cache that it will never
        // write. Writing them again makes the next sync cover them.
        for range in [at.marks_offset..at.mark_offset(2), at.synced..at.end] {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.read_at(range.start, &mut bytes)?;
            file.write_at(range.start, &bytes)?;
        }
        file.truncate(at.end)?;
        file.sync()?;
        let mut segment = Self::new(file, at)?;
        segment.write_mark()?;
        segment.file.sync()?;
        Ok(segment)
    }

    fn new(file: Arc<dyn File>, at: Position) -> io::Result<Self> {
        Ok(Self {
            file_bytes: file.len_bytes()?,
            file,
            at,
        })
    }

    pub fn write(&mut self, group: &mut Group, growth_bytes: usize) -> io::Result<()> {
        let (chain, bytes) = group.close(self.at.chain);
        let end = self.at.end + bytes.len() as u64;
        if end > self.file_bytes {
            bytes.resize(bytes.len() + growth_bytes, 0);
            self.file_bytes = end + growth_bytes as u64;
        }
        self.file.write_at(self.at.end, bytes)?;
        self.at.end = end;
        self.at.chain = chain;
        self.at.slot_max = self.at.slot_max.max(group.slot_max);
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        if self.at.synced == self.at.end {
            return Ok(());
        }
        self.file.sync()?;
        self.write_mark()
    }

    /// Syncs the groups, and then the mark that covers them.
    pub fn seal(&mut self) -> io::Result<()> {
        self.sync()?;
        self.file.sync()
    }

    /// To be called only straight after a sync.
    fn write_mark(&mut self) -> io::Result<()> {
        let at = &mut self.at;
        let offset = at.mark_offset(at.older_mark);
        at.synced = at.end;
        at.older_mark ^= 1;
        self.file.write_at(offset, &at.encode_mark(at.synced))
    }
}
