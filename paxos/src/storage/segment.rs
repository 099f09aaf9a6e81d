//! One file of the log: a header, two marks, then groups.
//!
//! The file never shrinks, and a durable mark records a length that covers every synced group. So a
//! truncated file is noticed even if the newest mark was lost in a power failure.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::error::damage;
use super::fs::{File, read_all};
use super::group::{Contents, Group};
use super::header::{self, Header};
use super::identity::Identity;
use super::mark::{Mark, Marks};
use super::name::SegmentNumber;
use crate::types::Slot;

/// Where a segment stands.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub number: SegmentNumber,
    pub end: u64,
    /// The checksum of the last group, or of the header.
    pub chain: u32,
    pub slot_max: Option<Slot>,
    file_bytes: u64,
    marks: Marks,
    marked: Mark,
}

impl Position {
    fn start(number: SegmentNumber, header: &Header, file_bytes: u64) -> Self {
        let marks = Marks::after(header);
        let end = marks.span().end;
        let file_bytes = file_bytes.max(end);
        Self {
            number,
            end,
            chain: header.checksum,
            slot_max: None,
            file_bytes,
            marks,
            marked: Mark {
                synced: end,
                file_bytes,
            },
        }
    }
}

/// A segment that has been read.
pub(super) struct Verified {
    pub at: Position,
    bytes: Bytes,
}

/// Adds a segment's groups to `contents`. `sealed_end` is its length if it is not the last, and
/// `previous_chain` the last checksum of the one before, if that still exists.
pub(super) fn read(
    file: &dyn File,
    number: SegmentNumber,
    previous_chain: Option<u32>,
    sealed_end: Option<u64>,
    contents: &mut Contents,
) -> io::Result<Verified> {
    let header = Header::read(file)?;
    let (stored_number, stored_chain): (SegmentNumber, u32) = header.fields()?;
    if stored_number != number {
        return Err(damage(format!("it holds segment {stored_number}")));
    }
    if previous_chain.is_some_and(|chain| chain != stored_chain) {
        return Err(damage("it does not continue the segment before it"));
    }
    let bytes = Bytes::from(read_all(file)?);
    let len = bytes.len() as u64;
    let mut at = Position::start(number, &header, len);
    let sealed = sealed_end.map(|end| Mark {
        synced: end,
        file_bytes: end,
    });
    let marked = sealed.or(at.marks.read(&bytes));
    at.marked = marked.ok_or_else(|| damage("neither of its marks is readable"))?;
    let least = at.marked.file_bytes.max(at.end);
    if len < least {
        return Err(damage(format!("it has {len} of {least} synced bytes")));
    }

    let first_record = contents.records.len();
    while sealed_end != Some(at.end)
        && let Some((chain, len)) = contents.add_group(at.chain, &bytes.slice(at.end as usize..))
    {
        at.chain = chain;
        at.end += len as u64;
    }
    if at.end < at.marked.synced {
        let offset = at.end;
        return Err(damage(format!("the synced group at byte {offset} is bad")));
    }
    if sealed_end.is_some_and(|end| end != at.end) {
        return Err(damage("no group ends where the manifest says that it ends"));
    }
    let added = &contents.records[first_record..];
    at.slot_max = added.iter().map(|(slot, _)| *slot).max();
    Ok(Verified { at, bytes })
}

/// The segment that is being written.
pub(super) struct Segment {
    file: Arc<dyn File>,
    pub at: Position,
    mark_is_durable: bool,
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
        let at = Position::start(number, &Header::read(&*file)?, file.len_bytes()?);
        at.marks.write_both(&*file, at.marked)?;
        Self::synced(file, at)
    }

    /// Erases the torn tail, and makes durable what was read from before it.
    pub fn resume(file: Arc<dyn File>, verified: Verified) -> io::Result<Self> {
        let Verified { at, bytes } = verified;
        // After a failed sync the system may have served bytes from its cache that it will never
        // write, and may have dropped since. Writing them again makes the next sync cover them.
        for Range { start, end } in [at.marks.span(), at.marked.synced..at.end] {
            file.write_at(start, &bytes[start as usize..end as usize])?;
        }
        file.write_at(at.end, &vec![0; (at.file_bytes - at.end) as usize])?;
        let mut segment = Self::synced(file, at)?;
        segment.write_mark()?;
        segment.sync_mark()?;
        Ok(segment)
    }

    fn synced(file: Arc<dyn File>, at: Position) -> io::Result<Self> {
        file.sync()?;
        Ok(Self {
            file,
            at,
            mark_is_durable: true,
        })
    }

    pub fn allocated_bytes(&self) -> u64 {
        self.at.file_bytes - self.at.end
    }

    pub fn is_unlinked(&self) -> bool {
        self.file.is_unlinked()
    }

    pub fn write(&mut self, group: &mut Group, growth_bytes: usize) -> io::Result<()> {
        let (chain, bytes) = group.close(self.at.chain);
        let end = self.at.end + bytes.len() as u64;
        if end > self.at.file_bytes {
            bytes.resize(bytes.len() + growth_bytes, 0);
            self.at.file_bytes = end + growth_bytes as u64;
        }
        self.file.write_at(self.at.end, bytes)?;
        self.at.end = end;
        self.at.chain = chain;
        self.at.slot_max = self.at.slot_max.max(group.slot_max);
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        if self.at.marked.synced == self.at.end {
            return Ok(());
        }
        let has_grown = self.at.marked.file_bytes < self.at.file_bytes;
        self.file.sync()?;
        self.write_mark()?;
        if has_grown { self.sync_mark() } else { Ok(()) }
    }

    /// Syncs the groups, and then the mark that covers them.
    pub fn seal(&mut self) -> io::Result<()> {
        self.sync()?;
        self.sync_mark()
    }

    /// To be called only straight after a sync.
    fn write_mark(&mut self) -> io::Result<()> {
        let at = &mut self.at;
        at.marked = Mark {
            synced: at.end,
            file_bytes: at.file_bytes,
        };
        self.mark_is_durable = false;
        at.marks.write(&*self.file, at.marked)
    }

    fn sync_mark(&mut self) -> io::Result<()> {
        if !self.mark_is_durable {
            self.file.sync()?;
            self.mark_is_durable = true;
        }
        Ok(())
    }
}
