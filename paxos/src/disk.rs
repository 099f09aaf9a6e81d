//! The jobs that the protocol gives to the disk, and their execution.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use crate::error::Fatal;
use crate::storage::{
    Folder, Fs, Identity, Incoming, Recovered, SnapshotReader, Snapshots, Space, StorageError,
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
    /// Keeps the folder from being opened again, for this reason.
    Condemn(String),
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
    /// The received snapshot is durable. `None` if it arrived damaged, or found no room.
    Received(Option<Box<SnapshotReader>>),
    Surveyed(FolderState),
    Failed(Fatal),
}

/// What a look at the data folder has found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct FolderState {
    /// What is gone of it.
    pub loss: Option<String>,
    /// What the snapshots and the log can take together, if that is known.
    pub capacity_bytes: Option<u64>,
}

impl Job {
    /// An upper bound of what it adds to the log, if it writes to that.
    fn log_bytes(&self) -> Option<usize> {
        const FRAMING_BYTES: usize = 32;
        match self {
            Job::Append { head, value, .. } => Some(head.len() + value.len() + FRAMING_BYTES),
            Job::SetState(state) => Some(state.len() + FRAMING_BYTES),
            Job::Sync(_) => Some(FRAMING_BYTES),
            _ => None,
        }
    }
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
    /// As last reported.
    state: FolderState,
    /// As last measured, less what has been written since.
    free_bytes: Option<u64>,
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
                state: FolderState::default(),
                free_bytes: None,
            },
            boot,
        ))
    }

    /// Looks whether the folder is still there and how much room it has, and reports a change.
    pub fn survey(&mut self, done: &mut Vec<DiskDone>) {
        let surveyed = self.folder.survey();
        let space = surveyed.clone().ok().flatten();
        self.free_bytes = space.map(|it| it.free_bytes);
        let before = self.state.capacity_bytes;
        // Other users of a large disk change it all the time, by too little to matter.
        let is_near = |new: u64, old: &u64| new.abs_diff(*old) <= new / 256;
        let capacity = |it: Space| {
            before
                .filter(|old| is_near(it.capacity_bytes, old))
                .unwrap_or(it.capacity_bytes)
        };
        let state = FolderState {
            loss: surveyed
                .err()
                .or(self.state.loss.clone().filter(|_| self.failed)),
            capacity_bytes: space.map(capacity),
        };
        if std::mem::replace(&mut self.state, state) != self.state {
            done.push(DiskDone(Outcome::Surveyed(self.state.clone())));
        }
    }

    /// Executes the jobs that the last survey allows. The rest stay, as for a disk that hangs: a
    /// failure would end the process, and with it what may be the last good state.
    pub fn execute_possible(&mut self, ops: &mut Vec<DiskOp>, done: &mut Vec<DiskDone>) {
        let log_bytes = ops.iter().filter_map(|it| it.0.log_bytes()).sum::<usize>() as u64;
        let has_room = log_bytes <= self.folder.allocated_bytes()
            || (self.free_bytes).is_none_or(|free| log_bytes + self.folder.margin_bytes() <= free);
        if self.state.loss.is_none() {
            // The other jobs free space, or check for it themselves.
            self.execute(
                ops.extract_if(.., |it| has_room || it.0.log_bytes().is_none()),
                done,
            );
        }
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
            self.survey(done);
            self.failed = true;
            if self.state.loss.is_none() {
                done.push(DiskDone(Outcome::Failed(fatal)));
            }
        }
    }

    fn run(
        &mut self,
        ops: impl Iterator<Item = DiskOp>,
        done: &mut Vec<DiskDone>,
    ) -> Result<(), Fatal> {
        let mut sync = None;
        for DiskOp(job) in ops {
            let log_bytes = job.log_bytes().unwrap_or(0) as u64;
            self.free_bytes = self.free_bytes.map(|it| it.saturating_sub(log_bytes));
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
                    let is_last = offset + chunk.len() as u64 == len_bytes;
                    self.write_chunk(&chunk, is_last, done)
                        .map_err(Fatal::disk("store a peer's snapshot"))?;
                }
                Job::DiscardChunks => self.incoming = None,
                Job::Condemn(reason) => {
                    let noted = self.folder.condemn(&reason);
                    noted.map_err(Fatal::disk("note why the replica has stopped"))?;
                }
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
        is_last: bool,
        done: &mut Vec<DiskDone>,
    ) -> io::Result<()> {
        match self.incoming.as_mut().map(|it| it.write_chunk(chunk)) {
            Some(Err(error)) if error.kind() == io::ErrorKind::StorageFull => self.incoming = None,
            written => written.unwrap_or(Ok(()))?,
        }
        done.push(DiskDone(Outcome::ChunkWritten {
            len_bytes: chunk.len(),
        }));
        if !is_last {
            return Ok(());
        }
        let reader = match self.incoming.take().map(Incoming::finish) {
            Some(Ok(info)) => {
                // The log will now skip slots, so it must never be read without this snapshot.
                if self.durability == Durability::Disk {
                    self.folder.begin_segment().map_err(io::Error::other)?;
                }
                Some(Box::new(self.snapshots.open(info.slot)?))
            }
            Some(Err(error)) if error.kind() != io::ErrorKind::InvalidData => return Err(error),
            _ => None,
        };
        done.push(DiskDone(Outcome::Received(reader)));
        Ok(())
    }
}

fn log_failure(action: &'static str) -> impl FnOnce(StorageError) -> Fatal {
    move |error| Fatal::disk(action)(io::Error::other(error))
}
