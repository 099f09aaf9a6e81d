//! Turns the protocol's writes into records for the owner's log, and reads them back.
//!
//! One write is out at a time, and whatever gathers meanwhile forms the next record. A
//! *checkpoint* is a record that holds all that a restart needs: the snapshot, the hard state and
//! the entries after the snapshot.

use std::collections::VecDeque;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::envelope::{Addressee, Kind};
use super::error::{DecodeError, StartError, WrongReplica};
use super::ticket::{Outstanding, Ticket};
use crate::types::Slot;

/// Stored by position, so a change needs a new format in the envelope.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Record {
    /// Counts the records of one log from 0.
    sequence: u64,
    is_checkpoint: bool,
    pub snapshot: Option<Snapshot>,
    pub state: Option<Bytes>,
    pub entries: Vec<Entry>,
    condemned: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Snapshot {
    pub slot: Slot,
    pub meta: Bytes,
    pub state: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    pub slot: Slot,
    pub head: Bytes,
    pub value: Bytes,
}

/// One record on its way to the log. It may be sent to another thread.
///
/// The replica withholds the promises and votes in it until it is returned to
/// [`Replica::persisted`](super::Replica::persisted), and issues no other write until then. If the
/// write fails, drop it: the replica then stops with [`Fatal::Disk`](crate::Fatal::Disk).
#[must_use = "a replica stops if its write is dropped"]
pub struct Write {
    owner: Addressee,
    record: Box<Record>,
    ticket: Ticket,
}

impl Write {
    /// Encodes the record.
    pub fn to_bytes(&self) -> Vec<u8> {
        let len_bytes = postcard::experimental::serialized_size(&self.record).unwrap_or(0);
        self.owner.seal(Kind::Record, len_bytes, |bytes| {
            postcard::to_io(&self.record, bytes).expect("plain data always encodes into a vector");
        })
    }

    /// Whether this record makes all earlier ones needless.
    ///
    /// They may be deleted once it is durable, and that is how the log is trimmed.
    #[doc(alias = "compaction")]
    pub fn is_checkpoint(&self) -> bool {
        self.record.is_checkpoint
    }
}

impl fmt::Debug for Write {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Write")
            .field("sequence", &self.record.sequence)
            .field("is_checkpoint", &self.record.is_checkpoint)
            .finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub(super) struct Log {
    owner: Addressee,
    next_sequence: u64,
    gathering: Option<Record>,
    outstanding: Outstanding,
    /// A write was dropped, so the log may have a hole and nothing more is written.
    has_failed: bool,
    // What the next checkpoint repeats.
    state: Option<Bytes>,
    condemned: Option<String>,
    /// In the order of writing. It has every entry after `floor`.
    tail: VecDeque<Entry>,
    floor: Slot,
}

impl Log {
    /// Returns the log, and its contents merged into one checkpoint.
    pub fn recover(
        owner: Addressee,
        records: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(Log, Record), StartError> {
        let (mut merged, mut next_sequence) = (Record::default(), 0);
        // The owner may have been deleting the records before a checkpoint, in any order.
        let mut gap = None;
        for (index, bytes) in records.into_iter().enumerate() {
            let record = decode(owner, bytes.as_ref())
                .map_err(|cause| StartError::BadRecord { index, cause })?;
            if let Some(reason) = record.condemned {
                return Err(StartError::Condemned(reason));
            }
            let expected = std::mem::replace(&mut next_sequence, record.sequence.saturating_add(1));
            if record.sequence < expected {
                return Err(StartError::OutOfSequence { index });
            } else if record.is_checkpoint {
                (merged, gap) = (record, None);
            } else {
                gap = gap.or((record.sequence > expected).then_some(index));
                merged.state = record.state.or(merged.state);
                merged.entries.extend(record.entries);
            }
        }
        if let Some(index) = gap {
            return Err(StartError::OutOfSequence { index });
        }
        let log = Log {
            owner,
            next_sequence,
            gathering: None,
            outstanding: Outstanding::default(),
            has_failed: false,
            state: merged.state.clone(),
            condemned: None,
            tail: merged.entries.iter().cloned().collect(),
            floor: merged.snapshot.as_ref().map_or(Slot(0), |it| it.slot),
        };
        Ok((log, merged))
    }

    pub fn is_empty(&self) -> bool {
        self.next_sequence == 0
    }

    pub fn append(&mut self, entry: Entry) {
        self.tail.push_back(entry.clone());
        self.gathering.get_or_insert_default().entries.push(entry);
    }

    pub fn set_state(&mut self, state: Bytes) {
        self.state = Some(state.clone());
        self.gathering.get_or_insert_default().state = Some(state);
    }

    pub fn condemn(&mut self, reason: String) {
        self.condemned = Some(reason);
        self.gathering.get_or_insert_default();
    }

    /// Makes the next record a checkpoint, unless the log has already moved past the snapshot.
    pub fn checkpoint(&mut self, snapshot: Snapshot) {
        if snapshot.slot >= self.floor {
            self.floor = snapshot.slot;
            self.tail.retain(|it| it.slot > snapshot.slot);
            self.gathering = Some(Record {
                is_checkpoint: true,
                snapshot: Some(snapshot),
                state: self.state.clone(),
                entries: self.tail.iter().cloned().collect(),
                ..Record::default()
            });
        }
    }

    /// Frees the entries up to `slot`, which every later checkpoint's snapshot will cover.
    pub fn raise_floor(&mut self, slot: Slot) {
        self.floor = self.floor.max(slot);
        while self.tail.pop_front_if(|it| it.slot <= self.floor).is_some() {}
    }

    /// Whether something waits for a record of its own.
    pub fn is_gathering(&self) -> bool {
        self.gathering.is_some()
    }

    /// Whether no write is out and none is to come.
    pub fn is_idle(&self) -> bool {
        self.has_failed || !self.outstanding.is_some() && !self.is_gathering()
    }

    pub fn poll_write(&mut self) -> Option<Write> {
        let may_write = !self.outstanding.is_some() && !self.has_failed;
        let mut record = self.gathering.take_if(|_| may_write)?;
        record.sequence = self.next_sequence;
        record.condemned.clone_from(&self.condemned);
        self.next_sequence = self.next_sequence.saturating_add(1);
        Some(Write {
            owner: self.owner,
            record: Box::new(record),
            ticket: self.outstanding.issue(),
        })
    }

    pub fn on_persisted(&mut self, write: Write) -> Result<(), WrongReplica> {
        self.outstanding.redeem(write.ticket)
    }

    /// Returns true, once, if the owner has dropped a write.
    pub fn take_failure(&mut self) -> bool {
        let is_dropped = self.outstanding.take_dropped();
        self.has_failed |= is_dropped;
        is_dropped
    }
}

fn decode(owner: Addressee, bytes: &[u8]) -> Result<Record, DecodeError> {
    postcard::from_bytes(owner.open(Kind::Record, bytes)?)
        .map_err(|_| DecodeError::Malformed("the record does not decode"))
}
