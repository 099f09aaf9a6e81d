//! Replicas with no threads on one list of messages, so that a test decides every step.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use htr::sans_io::{self, Applier, Environment, Step, Worker};
use htr::{Builder, Member, Pending, Replica, ReplicaId, Status};
use htr_paxos::storage::Snapshots;
use htr_tob::{
    BarrierId, Batch, Broadcast, Event, Packer, SendError, Seq, Slot, SnapshotInfo, Time,
};
use parking_lot::Mutex;

#[derive(Default)]
pub struct Log {
    pub messages: Mutex<Vec<(ReplicaId, Vec<u8>)>>,
    /// While set, every send finds no room.
    pub full: AtomicBool,
    /// Of replicas 0 to 2, those that are no members any more.
    pub removed: Mutex<Vec<u64>>,
    nanos: AtomicU64,
    entropy: AtomicU64,
}

impl Environment for Log {
    fn now(&self) -> Time {
        Time::from_nanos(self.nanos.load(Relaxed))
    }

    fn unix_micros(&self) -> u64 {
        self.nanos.load(Relaxed) / 1000
    }

    fn entropy(&self) -> u64 {
        self.entropy.fetch_add(1, Relaxed)
    }
}

struct Port {
    id: ReplicaId,
    log: Arc<Log>,
    /// The latest barrier, and how long the log was then.
    barrier: Mutex<Option<(BarrierId, usize)>>,
}

impl Port {
    fn sent_before(&self, position: usize) -> Seq {
        let messages = &self.log.messages.lock()[..position];
        Seq(messages.iter().filter(|(id, _)| *id == self.id).count() as u64)
    }
}

impl htr_tob::Sealed for Port {}

impl Broadcast for Port {
    fn try_send(&self, message: &[u8]) -> Result<Seq, SendError> {
        if self.log.full.load(Relaxed) {
            return Err(SendError::Full);
        }
        let position = self.log.messages.lock().len();
        self.log.messages.lock().push((self.id, message.to_vec()));
        Ok(self.sent_before(position))
    }

    fn barrier(&self, id: BarrierId) {
        *self.barrier.lock() = Some((id, self.log.messages.lock().len()));
    }

    fn status(&self) -> Status {
        let mut status = Status::alone(self.id, Slot(0));
        let members = (0..3).filter(|id| !self.log.removed.lock().contains(id));
        status.members = members.map(|id| Member::new(ReplicaId(id), "")).collect();
        status
    }

    fn message_bytes_max(&self) -> usize {
        usize::MAX
    }

    fn network_load(&self) -> f32 {
        0.0
    }

    fn flush(&self) {}
    fn wait_for_room(&self, _: Duration) {}
    fn snapshot_written(&self, _: io::Result<SnapshotInfo>) {}
    fn shutdown(&self) {}
}

pub struct Site<S> {
    pub replica: Replica<S>,
    worker: Mutex<Worker<S>>,
    /// With the number of messages delivered.
    applier: Mutex<(Applier<S>, usize)>,
    port: Arc<Port>,
    pub replaying: AtomicBool,
}

impl<S: Send + Sync + 'static> Site<S> {
    pub fn new(log: &Arc<Log>, id: u64, builder: Builder<S>) -> Site<S> {
        let port = Arc::new(Port {
            id: ReplicaId(id),
            log: Arc::clone(log),
            barrier: Mutex::default(),
        });
        let (replica, mut applier) = sans_io::start(builder, port.clone(), log.clone()).unwrap();
        applier.handle(Event::Barrier(port.barrier.lock().take().unwrap().0));
        Site {
            worker: Mutex::new(sans_io::worker(&replica)),
            applier: Mutex::new((applier, 0)),
            replica,
            port,
            replaying: AtomicBool::new(false),
        }
    }

    pub fn step(&self) -> bool {
        self.worker.lock().step()
    }

    /// Runs every queued request as far as it goes without a delivery.
    pub fn work(&self) {
        while self.step() {}
    }

    /// Delivers one event, unless there is none or the applier itself is calling.
    pub fn deliver(&self) -> bool {
        self.deliver_up_to(1)
    }

    /// As `deliver`, with consecutive messages of one sender in one batch.
    pub fn deliver_up_to(&self, messages_max: usize) -> bool {
        let Some(mut guard) = self.applier.try_lock() else {
            return false;
        };
        let (applier, position) = &mut *guard;
        let barrier = self
            .port
            .barrier
            .lock()
            .take_if(|(_, len)| *len <= *position);
        if let Some((id, _)) = barrier {
            applier.handle(Event::Barrier(id));
            return true;
        }
        let log = self.port.log.messages.lock();
        let next: Vec<_> = log
            .iter()
            .skip(*position)
            .take(messages_max)
            .cloned()
            .collect();
        drop(log);
        let Some(&(sender, _)) = next.first() else {
            return false;
        };
        let own = (sender == self.port.id).then(|| self.port.sent_before(*position));
        let mut packer = Packer::default();
        for (_, message) in next.iter().take_while(|(id, _)| *id == sender) {
            packer.push(message);
            *position += 1;
        }
        let replayed = self.replaying.load(Relaxed);
        applier.handle(Event::Deliver(Batch::new(
            sender,
            own,
            replayed,
            packer.freeze(),
        )));
        true
    }

    /// Has `pace` called at each step of the applier.
    pub fn pace(&self, pace: impl FnMut(Step<'_>) + Send + 'static) {
        self.applier.lock().0.pace(pace);
    }

    /// Works and delivers until nothing is left.
    pub fn settle(&self) {
        while self.step() || self.deliver() {}
    }

    /// Moves time on, for all sites, and rings this one's alarm if it is due.
    pub fn wait(&self, span: Duration) {
        self.port
            .log
            .nanos
            .fetch_add(span.as_nanos() as u64, Relaxed);
        if sans_io::alarm(&self.replica) <= self.port.log.now() {
            sans_io::handle_alarm(&self.replica);
        }
    }

    /// The bytes of a snapshot, unless the replica has stopped.
    pub fn snapshot(&self) -> Option<Vec<u8>> {
        let (snapshots, slot, mut bytes) = (Snapshots::in_memory(), Slot(1), Vec::new());
        let asked = Event::TakeSnapshot(snapshots.create(slot, Bytes::new()));
        self.applier.lock().0.handle(asked)?.write().unwrap();
        let mut reader = snapshots.open(slot).unwrap();
        reader.read_to_end(&mut bytes).unwrap();
        Some(bytes)
    }

    /// Installs a snapshot, and stays at its place in the log.
    pub fn install(&self, bytes: &[u8]) {
        let (snapshots, slot) = (Snapshots::in_memory(), Slot(1));
        let mut writer = snapshots.create(slot, Bytes::new());
        writer.write_all(bytes).unwrap();
        writer.finish().unwrap();
        let (applier, position) = &mut *self.applier.lock();
        let own_next = self.port.sent_before(*position);
        applier.handle(Event::restore(snapshots.open(slot).unwrap(), own_next));
    }

    /// Skips to where `source` is, by its snapshot.
    pub fn install_from<T: Send + Sync + 'static>(&self, source: &Site<T>) {
        self.applier.lock().1 = source.applier.lock().1;
        self.install(&source.snapshot().unwrap());
    }
}

/// Three sites on one log.
pub fn trio<S: Send + Sync + 'static>(
    mut builder: impl FnMut(u64) -> Builder<S>,
) -> (Arc<Log>, [Site<S>; 3]) {
    let log = Arc::new(Log::default());
    let sites = [0, 1, 2].map(|id| Site::new(&log, id, builder(id)));
    (log, sites)
}

/// The result of a request that must have finished.
#[track_caller]
pub fn result<O, E>(pending: Pending<O, E>) -> Result<O, htr::Error<E>> {
    assert!(pending.is_finished(), "the request has not finished");
    pending.wait()
}
