//! The jobs that the protocol gives to the disk, and their execution.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use crate::error::Fatal;
use crate::storage::{
    Folder, Fs, Identity, Incoming, Recovered, SnapshotReader, Snapshots, StorageError,
};
use crate::types::{Durability, ReplicaId, Slot};

/// Numbers the groups of log writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WriteId(pub u64);

/// A job for [`Disk::execute`].
#[derive(Debug)]
pub struct DiskOp(pub(crate) Job);

/// A result of [`Disk::execute`].
#[derive(Debug)]
pub struct DiskDone(pub(crate) Outcome);

#[derive(Debug)]
pub(crate) enum Job {
    Append {
        slot: Slot,
        head: Vec<u8>,
        value: Bytes,
    },
    SetState(Vec<u8>),
    Sync(WriteId),
    DropLog(Slot),
    RemoveSnapshot(Slot),
    ReadChunk(ChunkRead),
    /// A chunk at offset 0 begins a new snapshot, and the last one finishes it.
    WriteChunk {
        slot: Slot,
        len_bytes: u64,
        offset: u64,
        chunk: Bytes,
    },
    DiscardChunks,
}

/// A piece of the snapshot that a peer has asked for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChunkRead {
    pub peer: ReplicaId,
    pub request: u64,
    pub edition: u64,
    pub slot: Slot,
    pub offset: u64,
    pub len_bytes: usize,
}

#[derive(Debug)]
pub(crate) enum Outcome {
    Synced(WriteId),
    ChunkRead(ChunkRead, io::Result<Bytes>),
    ChunkWritten {
        len_bytes: usize,
    },
    /// The received snapshot is durable. `None` if it arrived damaged.
    Received(Option<Box<SnapshotReader>>),
    Failed(Fatal),
}

/// What a replica finds when it starts.
#[derive(Debug)]
pub struct Boot {
    pub(crate) durability: Durability,
    pub(crate) snapshots: Snapshots,
    pub(crate) recovered: Recovered,
    /// The folder shows that the replica once had state, whatever it has now.
    pub(crate) was_damaged: bool,
    pub(crate) snapshot: Option<io::Result<SnapshotReader>>,
}

impl Boot {
    /// What decisions survive.
    pub fn durability(&self) -> Durability {
        self.durability
    }

    /// Why the folder's files were set aside, if they were. The replica then has no state.
    pub fn quarantined(&self) -> Option<&str> {
        self.recovered.quarantined.as_deref()
    }
}

/// Executes the protocol's jobs on a data folder. It blocks, so it belongs on a thread of its own.
pub struct Disk {
    folder: Folder,
    snapshots: Snapshots,
    durability: Durability,
    incoming: Option<Incoming>,
    failed: bool,
}

impl Disk {
    /// Opens and recovers a data folder. In `memory` mode, pass a new `MemFs`.
    pub fn open(
        fs: Arc<dyn Fs>,
        cluster_name: &str,
        id: ReplicaId,
        durability: Durability,
    ) -> Result<(Disk, Boot), StorageError> {
        let (folder, recovered) = Folder::open(fs, Identity::new(cluster_name, id))?;
        let snapshots = folder.snapshots();
        let snapshot = recovered
            .snapshot
            .as_ref()
            .map(|info| snapshots.open(info.slot));
        let boot = Boot {
            durability,
            snapshots: snapshots.clone(),
            recovered,
            was_damaged: folder.holds_quarantined_files()?,
            snapshot,
        };
        Ok((
            Disk {
                folder,
                snapshots,
                durability,
                incoming: None,
                failed: false,
            },
            boot,
        ))
    }

    /// Executes jobs in order, with one sync for all of them. After a failure it does nothing.
    pub fn execute(&mut self, ops: impl IntoIterator<Item = DiskOp>, done: &mut Vec<DiskDone>) {
        self.attempt(done, |disk, done| disk.run(ops.into_iter(), done));
    }

    /// Uses a pause to mark the whole log as synced, so that any later damage is noticed.
    /// Only a failure gives a result.
    pub fn pause(&mut self, done: &mut Vec<DiskDone>) {
        self.attempt(done, |disk, _| {
            disk.folder.seal().map_err(log_failure("write the log"))
        });
    }

    /// Ends a clean stop, with the same mark as a pause.
    pub fn close(mut self) -> Result<(), StorageError> {
        if self.failed {
            Ok(())
        } else {
            self.folder.seal()
        }
    }

    fn attempt(
        &mut self,
        done: &mut Vec<DiskDone>,
        work: impl FnOnce(&mut Disk, &mut Vec<DiskDone>) -> Result<(), Fatal>,
    ) {
        if !self.failed
            && let Err(fatal) = work(self, done)
        {
            self.failed = true;
            done.push(DiskDone(Outcome::Failed(fatal)));
        }
    }

    fn run(
        &mut self,
        ops: impl Iterator<Item = DiskOp>,
        done: &mut Vec<DiskDone>,
    ) -> Result<(), Fatal> {
        let mut sync = None;
        for DiskOp(job) in ops {
            match job {
                Job::Append { slot, head, value } => self.folder.append(slot, &[&head, &value]),
                Job::SetState(state) => self.folder.set_state(&state),
                Job::Sync(id) => sync = Some(id),
                Job::DropLog(slot) => {
                    self.folder
                        .drop_through(slot)
                        .map_err(log_failure("trim the log"))?;
                }
                Job::RemoveSnapshot(slot) => {
                    self.snapshots
                        .remove(slot)
                        .map_err(Fatal::disk("remove a snapshot"))?;
                }
                Job::ReadChunk(read) => {
                    let chunk = self
                        .snapshots
                        .read_chunk(read.slot, read.offset, read.len_bytes);
                    done.push(DiskDone(Outcome::ChunkRead(read, chunk)));
                }
                Job::WriteChunk {
                    slot,
                    len_bytes,
                    offset,
                    chunk,
                } => {
                    if offset == 0 {
                        self.incoming = None;
                        self.incoming = Some(self.snapshots.receive(slot, len_bytes));
                    }
                    self.write_chunk(&chunk, len_bytes, done)
                        .map_err(Fatal::disk("store a peer's snapshot"))?;
                }
                Job::DiscardChunks => self.incoming = None,
            }
        }
        if let Some(id) = sync {
            self.folder.sync().map_err(log_failure("write the log"))?;
            done.push(DiskDone(Outcome::Synced(id)));
        }
        Ok(())
    }

    fn write_chunk(
        &mut self,
        chunk: &[u8],
        total_bytes: u64,
        done: &mut Vec<DiskDone>,
    ) -> io::Result<()> {
        if let Some(incoming) = &mut self.incoming {
            incoming.write_chunk(chunk)?;
        }
        done.push(DiskDone(Outcome::ChunkWritten {
            len_bytes: chunk.len(),
        }));
        let Some(whole) = self
            .incoming
            .take_if(|it| it.received_bytes() == total_bytes)
        else {
            return Ok(());
        };
        let reader = match whole.finish() {
            Ok(info) => {
                // The log will now skip slots, so it must never be read without this snapshot.
                if self.durability == Durability::Disk {
                    self.folder.begin_segment().map_err(io::Error::other)?;
                }
                Some(Box::new(self.snapshots.open(info.slot)?))
            }
            Err(error) if error.kind() == io::ErrorKind::InvalidData => None,
            Err(error) => return Err(error),
        };
        done.push(DiskDone(Outcome::Received(reader)));
        Ok(())
    }
}

fn log_failure(action: &'static str) -> impl FnOnce(StorageError) -> Fatal {
    move |error| Fatal::disk(action)(io::Error::other(error))
}
