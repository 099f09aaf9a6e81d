//! Drives the protocol's core for an owner that does the I/O.
//!
//! The core gives jobs to a disk. Those for the log become records for the owner. Those for
//! snapshot transfers run here, on a folder in memory.

use std::fmt;
use std::io::{self, Read, Write as _};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};

use super::envelope::{Addressee, Kind};
use super::error::{DecodeError, StartError, WrongReplica};
use super::event::{Event, Output, SnapshotRequest};
use super::log::{Entry, Log, Record, Snapshot, Write};
use super::setup::Setup;
use super::ticket::Outstanding;
use crate::disk::{Boot, Disk, DiskDone, DiskOp, Job, Outcome};
use crate::error::{ChangeRefusal, Fatal, ProposeError};
use crate::protocol::{self, Change, Paxos, Protocol, Transmit};
use crate::storage::{MemFs, SnapshotReader, Snapshots};
use crate::types::{BarrierId, Durability, ReplicaId, Slot, Status, Time};

/// Keeps a deadline within what an `Instant` can hold, whatever the settings.
const SLEEP_MAX: Duration = Duration::from_secs(3600);

/// One replica of a replicated log, as a state machine. The [module](super) shows its loop.
#[doc(alias = "RawNode")]
pub struct Replica {
    core: Paxos,
    me: Addressee,
    durability: Durability,
    origin: Instant,
    now: Time,
    /// The core has had input since it was last flushed.
    has_input: bool,
    log: Log,
    /// What the core is told once the record that is gathering is durable.
    after_next_write: Vec<Outcome>,
    /// The same for the record that is with the owner.
    after_write: Vec<Outcome>,
    transfers: Disk,
    snapshots: Snapshots,
    snapshot_request: Outstanding,
    last_barrier: BarrierId,
    /// Held back until the last record, which may say why the replica stops, is durable.
    stop: Option<Fatal>,
}

impl Replica {
    /// Starts a replica from the records of its log, oldest first. A new replica has none.
    ///
    /// The application starts empty, and the first events rebuild its state. Leave out a last
    /// record that a crash has torn, but never one that was reported as [persisted](Self::persisted).
    /// If such a record is lost or damaged, start with no records and [`Setup::join`]: the replica
    /// then recovers from a majority of its peers.
    pub fn start(
        setup: Setup,
        records: impl IntoIterator<Item = impl AsRef<[u8]>>,
        now: Instant,
    ) -> Result<Replica, StartError> {
        let members = setup.first_members()?;
        let me = Addressee::new(&setup.cluster_name, setup.id);
        let (log, contents) = Log::recover(me, records)?;
        if setup.durability == Durability::Memory && !log.is_empty() {
            return Err(StartError::LogInMemoryMode);
        }
        let seed = setup.seed.map_or_else(getrandom::u64, Ok);
        let seed = seed.map_err(|it| StartError::System(io::Error::other(it.to_string())))?;
        let (transfers, boot) =
            boot(me.id, setup.durability, contents).map_err(StartError::System)?;
        Ok(Replica {
            snapshots: boot.snapshots.clone(),
            core: Paxos::new(Time::ZERO, me.id, members, setup.settings, boot, seed),
            me,
            durability: setup.durability,
            origin: now,
            now: Time::ZERO,
            has_input: true,
            log,
            after_next_write: Vec::new(),
            after_write: Vec::new(),
            transfers,
            snapshot_request: Outstanding::default(),
            last_barrier: BarrierId(0),
            stop: None,
        })
    }

    /// Proposes a value for the slot that it returns. Only the leader takes proposals.
    ///
    /// If the leadership ends first, the slot may be decided with another value or with none. So
    /// watch for [`Event::Decided`]. A value that is proposed again may be decided twice.
    pub fn propose(&mut self, value: impl Into<Bytes>) -> Result<Slot, ProposeError> {
        self.core.propose(value.into())
    }

    /// Begins a linearizable read, on any replica. Read the state at the first [`Event::Barrier`]
    /// that has this id or a higher one.
    #[doc(alias = "read_index")]
    pub fn barrier(&mut self) -> BarrierId {
        self.last_barrier.0 += 1;
        self.core.barrier(self.last_barrier);
        self.last_barrier
    }

    /// On the leader, begins a change of membership or leadership. The [status](Self::status)
    /// shows when it has happened. A change can be lost with the leadership, as a proposal can.
    #[doc(alias = "reconfigure")]
    pub fn administer(&mut self, change: Change) -> Result<(), ChangeRefusal> {
        self.has_input = true;
        self.core.administer(self.now, change)
    }

    /// Takes a message that another replica gave out in [`Output::Send`].
    ///
    /// After an error the replica goes on as if the message had been lost.
    #[doc(alias = "step")]
    pub fn receive(&mut self, now: Instant, message: impl Into<Bytes>) -> Result<(), DecodeError> {
        let message = message.into();
        let payload = self.me.open(Kind::Message, &message)?;
        let (from, frame) = (payload.split_first_chunk())
            .ok_or(DecodeError::Malformed("the message names no sender"))?;
        let from = ReplicaId(u64::from_le_bytes(*from));
        self.set_time(now);
        self.has_input = true;
        (self.core)
            .handle_message(self.now, from, message.slice_ref(frame))
            .map_err(DecodeError::of_message)
    }

    /// An optional hint that a connection to a peer has opened, which speeds up the first contact.
    pub fn peer_connected(&mut self, peer: ReplicaId) {
        self.has_input = true;
        self.core.handle_connected(self.now, peer);
    }

    /// An optional hint that the connection to a peer has closed. If that peer is the leader, an
    /// election begins without waiting for the timeout.
    pub fn peer_disconnected(&mut self, peer: ReplicaId) {
        self.has_input = true;
        self.core.handle_disconnected(self.now, peer);
    }

    /// A hint that part of a message has come from a peer. It is needed only on a link so slow
    /// that one message can take an election timeout.
    pub fn peer_sending(&mut self, peer: ReplicaId) {
        self.has_input = true;
        self.core.handle_partial(self.now, peer);
    }

    /// Reports that the record of a write is durable, which releases the messages that wait for it.
    #[doc(alias = "advance")]
    pub fn persisted(&mut self, write: Write) -> Result<(), WrongReplica> {
        self.log.on_persisted(write)?;
        self.has_input = true;
        for outcome in self.after_write.drain(..) {
            self.core.handle_disk(self.now, DiskDone(outcome));
        }
        Ok(())
    }

    /// Asks for an [`Event::TakeSnapshot`] soon, to trim the log early. The replica asks by itself
    /// as its log grows. With `memory` durability this does nothing.
    pub fn request_snapshot(&mut self) {
        self.core.request_snapshot(false);
    }

    /// Answers an [`Event::TakeSnapshot`] with the state as of that event.
    pub fn save_snapshot(
        &mut self,
        request: SnapshotRequest,
        state: impl Into<Bytes>,
    ) -> Result<(), WrongReplica> {
        self.snapshot_request.redeem(request.ticket)?;
        let (state, mut writer) = (state.into(), request.inner.writer(&[]));
        let written = writer.write_all(&state).and_then(|()| writer.finish());
        // The core need not wait for this record, since the earlier ones stay until it is durable.
        if let (Ok(info), Durability::Disk) = (&written, self.durability) {
            let (slot, meta) = (info.slot, info.meta.clone());
            self.log.checkpoint(Snapshot { slot, meta, state });
        }
        self.core.handle_snapshot_written(self.now, written);
        self.has_input = true;
        Ok(())
    }

    /// Acts on all input so far and on the timers that are due, and returns the next output.
    ///
    /// Call it until it returns `None`. Input that is passed in together shares writes and
    /// acknowledgements.
    #[doc(alias = "tick")]
    pub fn poll_output(&mut self, now: Instant) -> Option<Output> {
        self.set_time(now);
        self.notice_dropped_jobs();
        self.has_input |= self.core.poll_timeout() <= self.now;
        while std::mem::take(&mut self.has_input) {
            self.core.handle_timeout(self.now);
            self.core.flush(self.now);
            while let Some(DiskOp(job)) = self.core.poll_disk() {
                self.execute(job);
            }
        }
        // The write comes first, so that the disk works while the messages travel.
        if let Some(write) = self.log.poll_write() {
            self.after_write = std::mem::take(&mut self.after_next_write);
            return Some(Output::Write(write));
        }
        if let Some(peers) = self.core.poll_peers() {
            return Some(Output::Peers(peers));
        }
        let Transmit { to, head, body } = self.core.poll_transmit()?;
        let len_bytes = size_of::<u64>() + head.len() + body.len();
        let message = self.me.peer(to).seal(Kind::Message, len_bytes, |bytes| {
            bytes.put_u64_le(self.me.id.0);
            bytes.put_slice(&head);
            bytes.put_slice(&body);
        });
        let message = message.into();
        Some(Output::Send { to, message })
    }

    /// The next event for the application.
    ///
    /// A busy application may leave events here. They wait in bounded memory while the replica
    /// falls behind, and it catches up later, from a snapshot if need be.
    pub fn poll_event(&mut self) -> Option<Event> {
        while let Some(event) = self.core.poll_event() {
            match event {
                protocol::Event::Decided {
                    slot,
                    value,
                    replayed,
                } => {
                    if !self.snapshot_request.is_some() {
                        self.log.raise_floor(slot);
                    }
                    return Some(Event::Decided {
                        slot,
                        value,
                        replayed,
                    });
                }
                protocol::Event::TakeSnapshot(inner) => {
                    let ticket = self.snapshot_request.issue();
                    return Some(Event::TakeSnapshot(SnapshotRequest { inner, ticket }));
                }
                protocol::Event::Restore { reader, .. } => match read_snapshot(reader) {
                    Ok(Snapshot { slot, state, .. }) => {
                        return Some(Event::Restore { slot, state });
                    }
                    Err(fatal) => self.core.stop(fatal),
                },
                protocol::Event::Barrier(id) => return Some(Event::Barrier(id)),
                protocol::Event::Stopped(fatal) => {
                    (self.stop, self.has_input) = (Some(fatal), true)
                }
            }
        }
        let is_settled = !self.has_input && self.log.is_idle();
        self.stop.take_if(|_| is_settled).map(Event::Stopped)
    }

    /// When to call [`poll_output`](Self::poll_output) again if no input comes. It may be due now.
    pub fn deadline(&self) -> Instant {
        let sleep = match self.has_input {
            true => Duration::ZERO,
            false => SLEEP_MAX.min(self.core.poll_timeout() - self.now),
        };
        self.origin + (self.now - Time::ZERO) + sleep
    }

    /// This replica's view of itself and its cluster. It allocates.
    pub fn status(&self) -> Status {
        self.core.status()
    }

    fn set_time(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.origin);
        self.now = self.now.max(Time::ZERO + elapsed);
    }

    fn notice_dropped_jobs(&mut self) {
        if self.log.take_failure() {
            let cause = io::Error::other("its write was dropped, and not reported as persisted");
            self.core.stop(Fatal::disk("append a record")(cause));
        }
        if self.snapshot_request.take_dropped() {
            let put_off = Err(io::ErrorKind::Interrupted.into());
            self.core.handle_snapshot_written(self.now, put_off);
        }
    }

    fn execute(&mut self, job: Job) {
        match job {
            Job::Append { slot, head, value } => {
                let head = head.into();
                self.log.append(Entry { slot, head, value });
            }
            Job::SetState(state) => self.log.set_state(state.into()),
            Job::Sync(id) => self.after_next_write.push(Outcome::Synced(id)),
            Job::Condemn(reason) if self.durability == Durability::Disk => self.log.condemn(reason),
            // A checkpoint has dropped the log already.
            Job::DropLog(_) | Job::Condemn(_) => {}
            Job::RemoveSnapshot(_)
            | Job::ReadChunk(_)
            | Job::WriteChunk { .. }
            | Job::DiscardChunks => {
                let mut done = Vec::new();
                self.transfers.execute([DiskOp(job)], &mut done);
                done.into_iter().for_each(|it| self.on_transfer(it.0));
            }
        }
    }

    fn on_transfer(&mut self, outcome: Outcome) {
        self.has_input = true;
        if let (Outcome::Received(Some(reader)), Durability::Disk) = (&outcome, self.durability) {
            let opened = self.snapshots.open(reader.info().slot);
            match (opened.map_err(Fatal::disk("open a snapshot"))).and_then(read_snapshot) {
                Ok(snapshot) => self.log.checkpoint(snapshot),
                Err(fatal) => return self.core.stop(fatal),
            }
            // The core may act on a peer's snapshot only when a restart would find it.
            if self.log.is_gathering() {
                return self.after_next_write.push(outcome);
            }
        }
        self.core.handle_disk(self.now, DiskDone(outcome));
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replica")
            .field("id", &self.me.id)
            .finish_non_exhaustive()
    }
}

/// Makes the folder in memory, and presents the contents of the owner's log as if it held them.
fn boot(id: ReplicaId, durability: Durability, contents: Record) -> io::Result<(Disk, Boot)> {
    let (disk, mut boot) = Disk::open(Arc::new(MemFs::new()), "", id, Durability::Memory)?;
    boot.durability = durability;
    boot.recovered.state = contents.state;
    let join = |it: Entry| (it.slot, [it.head, it.value].concat().into());
    boot.recovered.records = contents.entries.into_iter().map(join).collect();
    if let Some(Snapshot { slot, meta, state }) = contents.snapshot {
        let mut writer = boot.snapshots.create(slot, meta);
        writer.write_all(&state)?;
        writer.finish()?;
        boot.snapshot = Some(boot.snapshots.open(slot));
    }
    Ok((disk, boot))
}

fn read_snapshot(mut reader: SnapshotReader) -> Result<Snapshot, Fatal> {
    let info = reader.info().clone();
    let mut state = Vec::with_capacity(info.len_bytes as usize);
    (reader.read_to_end(&mut state)).map_err(Fatal::disk("read a snapshot"))?;
    Ok(Snapshot {
        slot: info.slot,
        meta: info.meta,
        state: state.into(),
    })
}
