//! The undo records of all commits, oldest first: the paper's `Log`.
//!
//! Records sit in chunks and never move, so stripes can link to them by address.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use crate::id::{Clock, ObjectId, Space};
use crate::platform::{CHUNK_RECORDS, UnsafeCell, prefetch_address};

const CHUNK: u64 = CHUNK_RECORDS as u64;
const AHEAD_RECORDS: usize = 12;

/// One update: which object, when, and what it held before.
#[derive(Clone, Copy)]
pub(crate) struct Record {
    pub(crate) key: u64,
    pub(crate) clock: Clock,
    old_word: u64,
    /// The record before this one in its stripe.
    pub(crate) previous: RecordLink,
    pub(crate) collection: u32,
    pub(crate) space: Space,
    was_present: bool,
}

/// Carries its record's clock, so that a reader can stop short of a record that may be freed.
#[derive(Clone, Copy)]
pub(crate) struct RecordLink {
    pub(crate) address: u64,
    pub(crate) clock: Clock,
}

impl Record {
    #[inline]
    pub(crate) fn new(id: ObjectId, clock: Clock, old: Option<u64>, previous: RecordLink) -> Self {
        let ObjectId {
            collection,
            space,
            key,
        } = id;
        let (old_word, was_present) = (old.unwrap_or(0), old.is_some());
        Self {
            key,
            clock,
            old_word,
            previous,
            collection,
            space,
            was_present,
        }
    }

    #[inline]
    pub(crate) fn old(&self) -> Option<u64> {
        self.was_present.then_some(self.old_word)
    }

    /// # Safety
    /// `address` came from [`Log::push`], which happened before, and the record is not freed.
    #[inline]
    pub(crate) unsafe fn at(address: u64) -> Self {
        // SAFETY: by the contract the cell is alive and initialised. It is never written again.
        unsafe { (*ptr::with_exposed_provenance::<Cell>(address as usize)).read() }
    }
}

struct Cell(UnsafeCell<MaybeUninit<Record>>);

// SAFETY: a cell is written once, by `Log::push`, before any other thread learns of it.
unsafe impl Sync for Cell {}

impl Cell {
    /// # Safety
    /// The cell's record has been pushed.
    #[inline]
    unsafe fn read(&self) -> Record {
        // SAFETY: so it is initialised, and nobody writes to it.
        self.0.with(|record| unsafe { (*record).assume_init() })
    }
}

/// A stretch of the log that can be read. It keeps its chunks alive.
#[derive(Clone, Default)]
pub(crate) struct Records {
    chunks: VecDeque<Arc<[Cell]>>,
    /// Counted from the first record ever pushed. The start is a multiple of the chunk size.
    positions: Range<u64>,
}

impl Records {
    #[inline]
    pub(crate) fn positions(&self) -> Range<u64> {
        self.positions.clone()
    }

    #[inline]
    pub(crate) fn get(&self, position: u64) -> Record {
        assert!(
            self.positions.contains(&position),
            "the record is not in the log"
        );
        // SAFETY: it is before the end, so it has been pushed.
        unsafe { self.cell(position).read() }
    }

    /// Starts to bring a record into the cache, if the stretch has it.
    #[inline]
    pub(crate) fn prefetch(&self, position: u64) {
        if self.positions.contains(&position) {
            prefetch_address(ptr::from_ref(self.cell(position)).addr() as u64);
        }
    }

    #[inline]
    fn cell(&self, position: u64) -> &Cell {
        let chunk = (position - self.positions.start) / CHUNK;
        &self.chunks[chunk as usize][(position % CHUNK) as usize]
    }
}

/// The writer's end of the log.
#[derive(Default)]
pub(crate) struct Log(Records);

impl Log {
    #[inline]
    pub(crate) fn records(&self) -> &Records {
        &self.0
    }

    /// Returns the record's address.
    #[inline(always)]
    pub(crate) fn push(&mut self, record: Record) -> u64 {
        let position = self.0.positions.end;
        if position.is_multiple_of(CHUNK) {
            self.grow();
        }
        self.0.positions.end += 1;
        let chunk = self
            .0
            .chunks
            .back()
            .expect("it has just grown, if it was empty");
        let cell = &chunk[(position % CHUNK) as usize];
        // SAFETY: only the log writes cells, and nobody reads past the end that they were given.
        cell.0
            .with_mut(|place| unsafe { place.write(MaybeUninit::new(record)) });
        let address = ptr::from_ref(cell).expose_provenance() as u64;
        // A chunk's memory was last used a horizon ago, and a store that misses holds up later ones.
        prefetch_address(address + (AHEAD_RECORDS * size_of::<Cell>()) as u64);
        address
    }

    #[cold]
    fn grow(&mut self) {
        let empty = |_| Cell(UnsafeCell::new(MaybeUninit::uninit()));
        self.0
            .chunks
            .push_back((0..CHUNK_RECORDS).map(empty).collect());
    }

    /// The position of the last record in the oldest chunk.
    #[inline]
    pub(crate) fn oldest_chunk_last(&self) -> u64 {
        self.0.positions.start + CHUNK - 1
    }

    /// # Safety
    /// The chunk is full, and nobody will follow a link into it.
    pub(crate) unsafe fn free_oldest_chunk(&mut self) {
        self.0.chunks.pop_front();
        self.0.positions.start += CHUNK;
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.0.chunks.len() as u64 * CHUNK * size_of::<Record>() as u64
    }

    /// The records of commits after `clock`, and at most a chunk of earlier ones.
    pub(crate) fn after(&self, clock: Clock) -> Records {
        // SAFETY: a chunk is made for its first record.
        let begins_earlier = |chunk: &Arc<[Cell]>| unsafe { chunk[0].read() }.clock <= clock;
        let skipped = self
            .0
            .chunks
            .partition_point(begins_earlier)
            .saturating_sub(1);
        let Range { start, end } = self.0.positions();
        let chunks = self.0.chunks.range(skipped..).cloned().collect();
        Records {
            chunks,
            positions: start + skipped as u64 * CHUNK..end,
        }
    }
}
