//! Writing a checkpoint while commits go on.

use std::{fmt, io};

use super::list::ListWriter;
use super::{FORMAT, MAGIC};
use crate::committer::Committer;
use crate::engine::collection::{Collection, Kind};
use crate::engine::log::Records;
use crate::engine::readers::DetachedPin;
use crate::engine::shared::Shared;
use crate::engine::snapshot::Snapshot;
use crate::error::EncodeError;
use crate::id::Clock;
use crate::platform::Arc;
use crate::wire::{put_name, put_varint};

/// A store at one commit, ready to be written out. Like a view, it holds memory until it is
/// dropped.
///
/// Replicas at the same commit write the same bytes, if their values encode the same.
pub struct Checkpoint {
    shared: Arc<Shared>,
    pin: DetachedPin,
    clock: Clock,
    horizon: Clock,
    horizon_updates: u64,
    digest: u64,
    records: Records,
}

impl Checkpoint {
    pub(crate) fn new(committer: &Committer) -> Self {
        let shared = committer.shared();
        let (clock, pin) = shared.snapshot();
        Self {
            shared: shared.clone(),
            pin: pin.detach(),
            clock,
            horizon: shared.horizon(),
            horizon_updates: committer.horizon_updates,
            digest: committer.digest,
            records: committer.history.log().after(shared.horizon()),
        }
    }

    /// The last commit that it holds.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// Streams it to `out`, in blocks of about 64 KiB.
    pub fn write_to(&self, out: &mut (impl io::Write + ?Sized)) -> io::Result<()> {
        self.write(&mut &mut *out)
    }

    fn write(&self, out: &mut dyn io::Write) -> io::Result<()> {
        out.write_all(&MAGIC)?;
        out.write_all(&[FORMAT])?;
        for number in [
            self.clock.0,
            self.horizon.0,
            self.horizon_updates,
            self.digest,
        ] {
            out.write_all(&number.to_le_bytes())?;
        }
        // SAFETY: the pin holds the snapshot until we are dropped.
        let snapshot = unsafe { Snapshot::new(&self.shared, self.clock) };
        let by_name = self
            .shared
            .by_name
            .iter()
            .map(|&index| &snapshot.collections[index as usize]);
        let mut list = ListWriter::new(out);
        for collection in by_name.clone() {
            put_heading(list.item()?, &snapshot, collection);
        }
        list.end()?;
        for collection in by_name {
            write_contents(&mut list, &snapshot, collection)?;
        }
        self.write_log(&mut list)
    }

    fn write_log(&self, list: &mut ListWriter<'_>) -> io::Result<()> {
        let mut ranks = vec![0; self.shared.by_name.len()];
        for (rank, &index) in (0_u64..).zip(&self.shared.by_name) {
            ranks[index as usize] = rank;
        }
        let mut last = self.horizon;
        let records = self
            .records
            .positions()
            .map(|position| self.records.get(position));
        for record in records.filter(|record| record.clock > self.horizon) {
            let item = list.item()?;
            put_varint(item, record.clock.0 - last.0);
            put_varint(
                item,
                ranks[record.collection as usize] << 1 | record.space as u64,
            );
            put_varint(item, record.key);
            last = record.clock;
        }
        list.end()
    }
}

fn put_heading(item: &mut Vec<u8>, snapshot: &Snapshot<'_>, collection: &Collection) {
    put_name(item, collection.name());
    item.push(collection.declared.kind.code());
    match collection.declared.kind {
        Kind::Array { len } => put_varint(item, len as u64),
        _ => (0..collection.dense.len())
            .for_each(|i| put_varint(item, snapshot.dense(collection, i))),
    }
}

fn write_contents(
    list: &mut ListWriter<'_>,
    snapshot: &Snapshot<'_>,
    collection: &Collection,
) -> io::Result<()> {
    let put_value = |item: &mut Vec<u8>, word| {
        // SAFETY: the word is one of this collection's values, and the snapshot keeps it alive.
        let encoded = unsafe { collection.declared.codec.encode(word, item) };
        encoded
            .map_err(|unstorable| io::Error::other(EncodeError::new(collection.name(), unstorable)))
    };
    if let Kind::Array { .. } = collection.declared.kind {
        snapshot
            .sweep(collection, 0)
            .try_for_each(|word| put_value(list.item()?, word))?;
    } else {
        for (key, word) in snapshot.scan(collection, std::iter::empty()) {
            let item = list.item()?;
            put_varint(item, key);
            put_value(item, word)?;
        }
    }
    list.end()
}

impl Drop for Checkpoint {
    fn drop(&mut self) {
        self.shared.readers.release(&self.pin);
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checkpoint")
            .field("clock", &self.clock)
            .finish_non_exhaustive()
    }
}
