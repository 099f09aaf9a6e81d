//! Writing a checkpoint while commits go on.

use std::{fmt, io};

use super::list::ListWriter;
use super::{FORMAT, MAGIC};
use crate::adapter::{Adapter, Form};
use crate::committer::Committer;
use crate::engine::collection::{Collection, Kind, MAP_LEN};
use crate::engine::log::Records;
use crate::engine::ordered::written::Later;
use crate::engine::readers::DetachedPin;
use crate::engine::shared::Shared;
use crate::engine::snapshot::Snapshot;
use crate::error::DescriptorError;
use crate::id::{Clock, Space};
use crate::platform::Arc;
use crate::value::encoding::Unstorable;
use crate::value::key::put_key;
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
    /// The collections that it holds, in the order of their names.
    listed: Vec<u32>,
    /// By collection, the keys that the records of an ordered map stand for.
    written: Vec<Option<Later>>,
    adapter: Option<std::sync::Arc<Adapter>>,
    is_known: bool,
}

impl Checkpoint {
    pub(crate) fn new(committer: &Committer) -> Self {
        let shared = committer.shared();
        let (clock, pin) = shared.snapshot();
        let adapter = committer.adapter().cloned();
        // A restore builds the indexes that are left out.
        let is_listed = |&index: &u32| {
            Adapter::form(adapter.as_deref(), index).is_listed()
                && !shared.collections[index as usize].is_stale()
        };
        Self {
            listed: shared.by_name.iter().copied().filter(is_listed).collect(),
            shared: shared.clone(),
            pin: pin.detach(),
            clock,
            horizon: shared.horizon(),
            horizon_updates: committer.horizon_updates,
            digest: committer.digest,
            records: committer.history.log().after(shared.horizon()),
            written: (0..shared.collections.len() as u32)
                .map(|index| {
                    committer
                        .history
                        .written
                        .after(index, shared.horizon())
                        .cloned()
                })
                .collect(),
            adapter,
            is_known: !committer.needs_checkpoint,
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
        if !self.is_known {
            return Err(io::Error::other(DescriptorError::NeedsCheckpoint));
        }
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
        let form = |index| Adapter::form(self.adapter.as_deref(), index);
        let mut list = ListWriter::new(out);
        for &index in &self.listed {
            put_heading(
                list.item()?,
                &snapshot,
                &snapshot.collections[index as usize],
            );
        }
        list.end()?;
        for &index in &self.listed {
            write_contents(
                &mut list,
                &snapshot,
                &snapshot.collections[index as usize],
                form(index),
            )?;
        }
        self.write_log(&mut list)
    }

    fn write_log(&self, list: &mut ListWriter<'_>) -> io::Result<()> {
        let mut ranks = vec![None; self.shared.by_name.len()];
        for (rank, &index) in (0_u64..).zip(&self.listed) {
            ranks[index as usize] = Some(rank);
        }
        let written = self.written.iter();
        let mut keys: Vec<_> = written.map(|it| it.as_ref().map(Later::keys)).collect();
        let mut last = self.horizon;
        let records = self
            .records
            .positions()
            .map(|position| self.records.get(position));
        for record in records.filter(|record| record.clock > self.horizon) {
            let Some(rank) = ranks[record.collection as usize] else {
                continue;
            };
            let item = list.item()?;
            put_varint(item, record.clock.0 - last.0);
            put_varint(item, rank << 1 | record.space as u64);
            match &mut keys[record.collection as usize] {
                Some(keys) if record.space == Space::Sparse => {
                    let key = keys.next().expect("each record was logged with its key");
                    put_varint(item, key.len() as u64);
                    item.extend_from_slice(key);
                }
                _ => put_varint(item, record.key),
            }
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
        Kind::Ordered => put_varint(item, snapshot.dense(collection, MAP_LEN)),
        _ => (0..collection.dense.len())
            .for_each(|i| put_varint(item, snapshot.dense(collection, i))),
    }
}

fn write_contents(
    list: &mut ListWriter<'_>,
    snapshot: &Snapshot<'_>,
    collection: &Collection,
    form: &Form,
) -> io::Result<()> {
    let refusal = |why: Unstorable| io::Error::other(why.in_collection(collection.name()));
    let put_value = |item: &mut Vec<u8>, word| {
        let start = item.len();
        // SAFETY: the word is one of this collection's values, and the snapshot keeps it alive.
        let encoded = unsafe { collection.declared.codec.encode(word, item) };
        encoded.and_then(|()| form.project(item, start))
    };
    if collection.is_ordered() {
        for (key, word) in snapshot.version(collection).tree.entries() {
            let item = list.item()?;
            put_key(item, key);
            put_value(item, word).map_err(refusal)?;
        }
        return list.end();
    }
    let has_keys = !matches!(collection.declared.kind, Kind::Array { .. });
    snapshot.try_each_value(collection, |key, word| {
        let item = list.item()?;
        if has_keys {
            put_varint(item, key);
        }
        put_value(item, word)
            .and_then(|()| form.check_key(key))
            .map_err(refusal)
    })?;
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
