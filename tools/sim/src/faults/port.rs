//! The simulator's implementation of `Broadcast`, around the production protocol.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use htr::sans_io::{Environment, LocalFile};
use htr_paxos::Time;
use htr_paxos::protocol::{BadMessage, Protocol};
use htr_tob::protocol::Tob;
use htr_tob::{BarrierId, Broadcast, Conditions, ReplicaId, SendError, Seq, SnapshotInfo, Status};
use parking_lot::Mutex;

use super::check::{MessageId, ProcessId, Rule};
use super::coverage::Path;
use super::event::MachineId;
use super::local_files::LocalFiles;
use super::observer::Observer;
use super::wall_clock::WallClocks;
use super::workload::Stamp;
use crate::event_queue::VirtualClock;

/// A process's monotonic clock: it starts with the process, and runs at a rate of its own.
#[derive(Clone)]
pub struct LocalClock {
    pub global: VirtualClock,
    pub origin: Time,
    pub rate_percent: u64,
}

impl LocalClock {
    pub fn now(&self) -> Time {
        let elapsed = self.global.now().as_nanos() - self.origin.as_nanos();
        Time::from_nanos(elapsed * self.rate_percent / 100)
    }

    /// The first global time at which this clock shows `local`.
    pub fn to_global(&self, local: Time) -> Time {
        let elapsed = local
            .as_nanos()
            .checked_mul(100)
            .map(|it| it.div_ceil(self.rate_percent));
        elapsed.map_or(Time::NEVER, |it| self.origin + Duration::from_nanos(it))
    }
}

/// What a process's replica has of the world: the broadcast, clocks and entropy.
pub struct Port {
    pub tob: Mutex<Tob>,
    pub machine: MachineId,
    pub clock: LocalClock,
    pub wall_clocks: Option<WallClocks>,
    /// Absent in `memory` mode, and once the process is dead.
    pub files: Mutex<Option<LocalFiles>>,
    /// Set when the network thread would be woken.
    pub woken: AtomicBool,
    pub process_id: ProcessId,
    pub rng: Mutex<Rng>,
    pub observer: Observer,
    /// The run that ended last outside the applier. A descriptor that is sent now is its own.
    pub last_run: Mutex<Option<Stamp>>,
    pub message_bytes_max: usize,
}

impl Port {
    pub fn receive(&self, from: ReplicaId, frame: Bytes) {
        let handled = self
            .tob
            .lock()
            .handle_message(self.clock.now(), from, frame);
        // A foreign frame can be a late one, from a bootstrap that nobody else joined.
        if let Err(error @ BadMessage::Malformed(_)) = handled {
            let detail = format!("a frame of replica {from} is refused: {error}");
            self.observer.fail(Rule::NoFailure, detail);
        }
    }
}

impl htr_tob::Sealed for Port {}

impl Broadcast for Port {
    fn try_send(&self, message: &[u8]) -> Result<Seq, SendError> {
        let observer = &self.observer;
        let id = observer.stream(|stream| stream.next_message_id(self.process_id));
        let sent = self.tob.lock().try_send(&id.wrap(message));
        let run = *self.last_run.lock();
        match sent {
            Ok(seq) => {
                _ = observer
                    .check(observer.stream(|it| it.sent(self.process_id, seq, message, run)))
            }
            Err(error) => observer.reach_if(error == SendError::Full, Path::SendFull),
        }
        sent
    }

    fn flush(&self) {
        self.woken.store(true, Ordering::Relaxed);
    }

    /// Virtual time cannot pass during a call.
    fn wait_for_room(&self, _: Duration) {}

    fn barrier(&self, id: BarrierId) {
        self.observer
            .stream(|stream| stream.asked_barrier(self.process_id, id));
        self.tob.lock().barrier(id);
        self.flush();
    }

    fn snapshot_written(&self, result: io::Result<SnapshotInfo>) {
        self.tob
            .lock()
            .handle_snapshot_written(self.clock.now(), result);
        self.flush();
    }

    fn request_snapshot(&self, forget_log: bool) {
        self.tob.lock().request_snapshot(forget_log);
        self.flush();
    }

    fn message_bytes_max(&self) -> usize {
        self.message_bytes_max - MessageId::BYTES
    }

    fn network_load(&self) -> f32 {
        0.0
    }

    fn conditions(&self) -> Conditions {
        self.tob.lock().conditions()
    }

    fn status(&self) -> Status {
        self.tob.lock().status()
    }

    /// The simulator ends a process as soon as its replica has failed.
    fn shutdown(&self) {}
}

impl Environment for Port {
    fn now(&self) -> Time {
        self.clock.now()
    }

    /// Unless the service keeps time, nothing may rely on it, so it jumps with every reading.
    fn unix_micros(&self) -> u64 {
        match self.wall_clocks {
            Some(clocks) => clocks.read(self.machine, self.clock.global.now()),
            None => self.rng.lock().u64(..1 << 52),
        }
    }

    fn entropy(&self) -> u64 {
        self.rng.lock().u64(..)
    }

    fn has_files(&self) -> bool {
        self.files.lock().is_some()
    }

    fn read_file(&self, file: LocalFile) -> Option<Vec<u8>> {
        self.files.lock().as_ref()?.read(file)
    }

    fn write_file(&self, file: LocalFile, bytes: &[u8], sync: bool) -> io::Result<()> {
        (self.files.lock().iter()).for_each(|files| files.write(file, bytes, sync));
        Ok(())
    }
}
