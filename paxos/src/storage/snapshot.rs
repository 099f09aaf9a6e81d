//! Writing, reading and transferring snapshots.
//!
//! A snapshot is a stream: its slot, the length of its metadata, the metadata, the application's
//! bytes, and a checksum of all that. The stream is what travels between replicas; each keeps it
//! in a file of [blocks](super::blocks).

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{fmt, io};

use bytes::{Buf, Bytes};

use super::blocks::{BlockReader, BlockWriter};
use super::error::{Context, damage};
use super::fs::Fs;
use super::manifest::Shared;
use super::name::Name;
use crate::types::Slot;

const HEAD_BYTES: u64 = 16;
const CHECKSUM_BYTES: u64 = 4;
/// The CRC-32 of any bytes followed by their own CRC-32.
const CHECKSUM_RESIDUE: u32 = 0x2144_df1c;

/// Describes a finished snapshot.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Where in the log it was taken.
    pub slot: Slot,
    /// How many bytes a transfer of it has.
    pub len_bytes: u64,
    /// What the protocol keeps beside the application's state.
    #[doc(hidden)]
    pub meta: Bytes,
}

/// The snapshots of a folder. Damage shows as [`io::ErrorKind::InvalidData`].
#[derive(Clone)]
pub struct Snapshots {
    shared: Arc<Shared>,
}

impl Snapshots {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }

    /// Snapshots in memory, with no log beside them.
    #[cfg(feature = "testing")]
    pub fn in_memory() -> Self {
        use super::{identity::Identity, mem_fs::MemFs};
        use crate::types::ReplicaId;

        let nobody = Identity::new("", ReplicaId(0));
        let shared = Shared::new(Arc::new(MemFs::new()), nobody, Box::new(()));
        Self::new(Arc::new(shared))
    }

    /// Begins a snapshot. Nothing is touched before the first write.
    pub fn create(&self, slot: Slot, meta: impl Into<Bytes>) -> SnapshotWriter {
        SnapshotWriter {
            partial: Partial::new(self.shared.clone(), slot),
            meta: Some(meta.into()),
        }
    }

    /// Opens a finished snapshot, to read the application's bytes.
    pub fn open(&self, slot: Slot) -> io::Result<SnapshotReader> {
        let fs = &*self.shared.fs;
        let opened = open_blocks(fs, slot).and_then(|mut blocks| {
            let info = read_info(&mut blocks, slot)?;
            Ok(SnapshotReader {
                fs: self.shared.fs.clone(),
                offset: HEAD_BYTES + info.meta.len() as u64,
                blocks,
                info,
            })
        });
        describe(fs, "read", slot, opened)
    }

    /// Up to `len` verified bytes for [`Incoming::write_chunk`]; fewer only at the end.
    pub fn read_chunk(&self, slot: Slot, offset: u64, len: usize) -> io::Result<Bytes> {
        let fs = &*self.shared.fs;
        let chunk = open_blocks(fs, slot).and_then(|mut blocks| {
            // The last block is the only witness that the file has not been cut.
            let left = blocks.len_bytes.saturating_sub(offset);
            if left == 0 {
                blocks.bytes_at(blocks.len_bytes - 1)?;
            }
            blocks.read(offset, left.min(len as u64) as usize)
        });
        describe(fs, "read", slot, chunk).map(Bytes::from)
    }

    /// Begins to receive another replica's snapshot. Nothing is touched before the first chunk.
    pub fn receive(&self, slot: Slot, len_bytes: u64) -> Incoming {
        let partial = Partial::new(self.shared.clone(), slot);
        Incoming { partial, len_bytes }
    }

    /// Removes a snapshot, if it exists. Open readers go on.
    pub fn remove(&self, slot: Slot) -> io::Result<()> {
        let shared = &*self.shared;
        let mut catalog = shared.catalog.lock();
        if !catalog.snapshots.remove(&slot) {
            return Ok(());
        }
        if catalog.manifest.snapshot == Some(slot) {
            let newest = catalog.snapshots.last().copied();
            shared.update(&mut catalog, |manifest| manifest.snapshot = newest)?;
        }
        match shared.fs.remove(&Name::Snapshot(slot).to_string()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => describe(&*shared.fs, "remove", slot, removed),
        }
    }
}

/// Takes the application's bytes. Dropping it unfinished removes what it wrote.
pub struct SnapshotWriter {
    partial: Partial,
    /// Taken by the first write.
    meta: Option<Bytes>,
}

impl SnapshotWriter {
    /// Where in the log the snapshot is taken.
    pub fn slot(&self) -> Slot {
        self.partial.slot
    }

    /// Makes the snapshot durable and visible, in one step.
    pub fn finish(mut self) -> io::Result<SnapshotInfo> {
        self.write_head()?;
        let checksum = self.partial.hasher.clone().finalize();
        self.partial.write(&checksum.to_le_bytes())?;
        self.partial.finish()
    }

    fn write_head(&mut self) -> io::Result<()> {
        if let Some(meta) = self.meta.take() {
            self.partial.write(&self.slot().0.to_le_bytes())?;
            self.partial.write(&(meta.len() as u64).to_le_bytes())?;
            self.partial.write(&meta)?;
        }
        Ok(())
    }
}

impl io::Write for SnapshotWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_head()?;
        self.partial.write(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A snapshot that is arriving from another replica. Dropping it removes what it wrote.
pub struct Incoming {
    partial: Partial,
    len_bytes: u64,
}

impl Incoming {
    /// Adds the next chunk.
    pub fn write_chunk(&mut self, chunk: &[u8]) -> io::Result<()> {
        if chunk.len() as u64 > self.len_bytes - self.partial.len_bytes {
            return Err(damage("the received snapshot is longer than announced"));
        }
        self.partial.write(chunk)
    }

    /// Checks that all arrived as it was first written, and makes it durable and visible.
    pub fn finish(self) -> io::Result<SnapshotInfo> {
        if self.partial.len_bytes != self.len_bytes {
            return Err(damage("the received snapshot is shorter than announced"));
        }
        if self.partial.hasher.clone().finalize() != CHECKSUM_RESIDUE {
            return Err(damage("the received snapshot has a wrong checksum"));
        }
        self.partial.finish()
    }
}

/// Yields the application's bytes, each block verified first.
pub struct SnapshotReader {
    fs: Arc<dyn Fs>,
    blocks: BlockReader,
    offset: u64,
    info: SnapshotInfo,
}

impl SnapshotReader {
    /// Describes the snapshot.
    pub fn info(&self) -> &SnapshotInfo {
        &self.info
    }
}

impl io::Read for SnapshotReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.info.len_bytes - CHECKSUM_BYTES - self.offset;
        // Only the last block can show that the file has not been cut.
        let last = self.info.len_bytes - 1;
        let bytes = self
            .blocks
            .bytes_at(if left == 0 { last } else { self.offset });
        let bytes = describe(&*self.fs, "read", self.info.slot, bytes)?;
        let len = left.min(bytes.len().min(buffer.len()) as u64) as usize;
        buffer[..len].copy_from_slice(&bytes[..len]);
        self.offset += len as u64;
        Ok(len)
    }
}

/// A stream on its way into a file that has no snapshot's name yet.
struct Partial {
    shared: Arc<Shared>,
    generation: u64,
    slot: Slot,
    name: Option<String>,
    /// `None` before the first write, and after a failed one.
    blocks: Option<BlockWriter>,
    hasher: crc32fast::Hasher,
    len_bytes: u64,
    /// The disk is known to have room for a stream this long.
    checked_bytes: u64,
}

impl Partial {
    fn new(shared: Arc<Shared>, slot: Slot) -> Self {
        Self {
            generation: shared.generation.load(Ordering::SeqCst),
            shared,
            slot,
            name: None,
            blocks: None,
            hasher: crc32fast::Hasher::new(),
            len_bytes: 0,
            checked_bytes: 0,
        }
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        let written = self
            .check_room(bytes.len() as u64)
            .and_then(|()| self.blocks()?.write(bytes));
        if written.is_err() {
            self.blocks = None;
            return describe(&*self.shared.fs, "write", self.slot, written);
        }
        self.hasher.update(bytes);
        self.len_bytes += bytes.len() as u64;
        Ok(())
    }

    /// A snapshot can be tried again and the log cannot, so the last of the disk is left to that.
    fn check_room(&mut self, len_bytes: u64) -> io::Result<()> {
        if self.len_bytes + len_bytes <= self.checked_bytes {
            return Ok(());
        }
        let (fs, layout) = (&self.shared.fs, self.shared.fs.layout());
        let step_bytes = len_bytes.max(layout.block_bytes.into());
        self.checked_bytes = self.len_bytes + step_bytes;
        match fs.free_bytes() {
            Some(free) if free < step_bytes + layout.segment_bytes / 4 => {
                Err(io::ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }

    fn blocks(&mut self) -> io::Result<&mut BlockWriter> {
        if self.name.is_none() {
            let Shared { fs, identity, .. } = &*self.shared;
            let file = fs.create(self.name.insert(self.shared.next_partial().to_string()))?;
            self.blocks = Some(BlockWriter::new(file, identity, self.slot, fs.layout())?);
        }
        self.blocks.as_mut().ok_or_else(failed_earlier)
    }

    fn finish(mut self) -> io::Result<SnapshotInfo> {
        let published = self.publish();
        describe(&*self.shared.fs, "finish", self.slot, published)
    }

    fn publish(&mut self) -> io::Result<SnapshotInfo> {
        let (Some(blocks), Some(name)) = (self.blocks.take(), &self.name) else {
            return Err(failed_earlier());
        };
        let (shared, slot) = (&*self.shared, self.slot);
        blocks.finish()?;
        let info = read_info(&mut BlockReader::new(shared.fs.open(name)?, slot)?, slot)?;

        let mut catalog = shared.catalog.lock();
        if shared.generation.load(Ordering::SeqCst) != self.generation {
            return Err(io::Error::other("the folder was set aside meanwhile"));
        }
        shared.fs.rename(name, &Name::Snapshot(slot).to_string())?;
        self.name = None;
        shared.fs.sync_dir()?;
        if catalog.manifest.snapshot < Some(slot) {
            shared.update(&mut catalog, |manifest| manifest.snapshot = Some(slot))?;
        }
        catalog.snapshots.insert(slot);
        Ok(info)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            // If this fails, the next opening of the folder removes the file.
            let _ = self.shared.fs.remove(name);
        }
    }
}

fn failed_earlier() -> io::Error {
    io::Error::other("an earlier write failed")
}

fn describe<T>(fs: &dyn Fs, verb: &str, slot: Slot, result: io::Result<T>) -> io::Result<T> {
    Ok(result.context(fs, verb, Name::Snapshot(slot))?)
}

fn open_blocks(fs: &dyn Fs, slot: Slot) -> io::Result<BlockReader> {
    let file = fs.open(&Name::Snapshot(slot).to_string())?;
    BlockReader::new(file, slot).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => damage("it ends inside its header"),
        _ => error,
    })
}

fn read_info(blocks: &mut BlockReader, slot: Slot) -> io::Result<SnapshotInfo> {
    let mut head = Bytes::from(blocks.read(0, HEAD_BYTES as usize)?);
    let (stored_slot, meta_bytes) = (head.get_u64_le(), head.get_u64_le());
    let needed_bytes = meta_bytes.saturating_add(HEAD_BYTES + CHECKSUM_BYTES);
    if stored_slot != slot.0 || needed_bytes > blocks.len_bytes {
        return Err(damage("its head does not match the file"));
    }
    Ok(SnapshotInfo {
        slot,
        len_bytes: blocks.len_bytes,
        meta: blocks.read(HEAD_BYTES, meta_bytes as usize)?.into(),
    })
}

/// Checks every block of a snapshot.
pub(super) fn verify(fs: &dyn Fs, slot: Slot) -> io::Result<SnapshotInfo> {
    let mut blocks = open_blocks(fs, slot)?;
    let mut offset = 0;
    while offset < blocks.len_bytes {
        offset += blocks.bytes_at(offset)?.len() as u64;
    }
    read_info(&mut blocks, slot)
}

impl fmt::Debug for Snapshots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Snapshots({})", self.shared.fs.location())
    }
}

impl fmt::Debug for SnapshotWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SnapshotWriter({:?})", self.slot())
    }
}

impl fmt::Debug for Incoming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Incoming({:?})", self.partial.slot)
    }
}

impl fmt::Debug for SnapshotReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SnapshotReader({:?})", self.info.slot)
    }
}
