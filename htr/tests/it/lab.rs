//! Replicas with no threads on one list of messages, so that a test decides every step.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use htr::sans_io::{self, Applier, Environment, LocalFile, Step, Worker};
use htr::{Builder, Member, Pending, Replica, ReplicaId, StartError, Status};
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
    /// How far each replica's wall clock is ahead.
    pub wall_offsets: Mutex<[Duration; 3]>,
    /// Without one, each replica takes itself for the leader.
    pub leader: Mutex<Option<u64>>,
    /// Set once a replica has asked that its log be served to no peer.
    pub is_forgotten: AtomicBool,
    nanos: AtomicU64,
    entropy: AtomicU64,
}

impl Log {
    /// The messages that carry transactions.
    pub fn runs(&self) -> Vec<Vec<u8>> {
        let messages = self.messages.lock().clone().into_iter().map(|(_, it)| it);
        messages.filter(|it| matches!(it[0], 0 | 1 | 6)).collect()
    }
}

pub type Folder = Arc<Mutex<BTreeMap<LocalFile, Vec<u8>>>>;

/// A local file with these contents and the right checksum.
pub fn sealed_local_file(contents: &[u8]) -> Vec<u8> {
    postcard::to_stdvec(&(crc32fast::hash(contents), contents)).unwrap()
}

impl Environment for Port {
    fn now(&self) -> Time {
        Time::from_nanos(self.log.nanos.load(Relaxed))
    }

    fn unix_micros(&self) -> u64 {
        let offset = self
            .log
            .wall_offsets
            .lock()
            .get(self.id.0 as usize)
            .copied();
        self.log.nanos.load(Relaxed) / 1000 + offset.unwrap_or_default().as_micros() as u64
    }

    fn entropy(&self) -> u64 {
        self.log.entropy.fetch_add(1, Relaxed)
    }

    fn has_files(&self) -> bool {
        self.folder.is_some()
    }

    fn read_file(&self, file: LocalFile) -> Option<Vec<u8>> {
        self.folder.as_ref()?.lock().get(&file).cloned()
    }

    fn write_file(&self, file: LocalFile, bytes: &[u8], _: bool) -> io::Result<()> {
        self.folder
            .as_ref()
            .unwrap()
            .lock()
            .insert(file, bytes.to_vec());
        Ok(())
    }
}

struct Port {
    id: ReplicaId,
    log: Arc<Log>,
    /// How long the log was when this process started.
    began: usize,
    folder: Option<Folder>,
    /// The latest barrier, and how long the log was then.
    barrier: Mutex<Option<(BarrierId, usize)>>,
}

impl Port {
    fn sent_before(&self, position: usize) -> Seq {
        let messages = &self.log.messages.lock()[self.began.min(position)..position];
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
        if self.log.leader.lock().is_some_and(|it| it != self.id.0) {
            status.role = htr::Role::Follower;
        }
        status
    }

    fn message_bytes_max(&self) -> usize {
        usize::MAX
    }

    fn network_load(&self) -> f32 {
        0.0
    }

    fn request_snapshot(&self, forget_log: bool) {
        self.log.is_forgotten.fetch_or(forget_log, Relaxed);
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
        Site::in_folder(log, id, builder, None).unwrap()
    }

    /// A process that replays the log from its start, and keeps its local files in `folder`.
    pub fn in_folder(
        log: &Arc<Log>,
        id: u64,
        builder: Builder<S>,
        folder: Option<&Folder>,
    ) -> Result<Site<S>, StartError> {
        let port = Arc::new(Port {
            id: ReplicaId(id),
            log: Arc::clone(log),
            began: log.messages.lock().len(),
            barrier: Mutex::default(),
            folder: folder.cloned(),
        });
        let (replica, mut applier) = sans_io::start(builder, port.clone(), port.clone())?;
        applier.handle(Event::Barrier(port.barrier.lock().take().unwrap().0));
        Ok(Site {
            worker: Mutex::new(sans_io::worker(&replica)),
            applier: Mutex::new((applier, 0)),
            replica,
            port,
            replaying: AtomicBool::new(false),
        })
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
        if !applier.resume() {
            return false;
        }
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
        let is_old = *position < self.port.began;
        let own = (sender == self.port.id && !is_old).then(|| self.port.sent_before(*position));
        let slot = Slot(*position as u64 + 1);
        let mut packer = Packer::default();
        for (_, message) in next.iter().take_while(|(id, _)| *id == sender) {
            packer.push(message);
            *position += 1;
        }
        let replayed = self.replaying.load(Relaxed) || is_old && self.port.folder.is_some();
        let batch = Batch::new(sender, own, replayed, packer.freeze());
        applier.handle(Event::Deliver(batch.in_slot(slot)));
        true
    }

    pub fn backup(&self) -> Vec<u8> {
        let mut file = Vec::new();
        sans_io::backup(&self.applier.lock().0, &mut file).unwrap();
        file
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
        if sans_io::alarm(&self.replica) <= self.port.now() {
            sans_io::handle_alarm(&self.replica);
        }
    }

    /// The bytes of a snapshot, unless the replica can take none.
    pub fn snapshot(&self) -> Option<Vec<u8>> {
        let (snapshots, slot, mut bytes) = (Snapshots::in_memory(), Slot(1), Vec::new());
        let asked = Event::TakeSnapshot(snapshots.create(slot, Bytes::new()));
        let (applier, _) = &mut *self.applier.lock();
        applier
            .resume()
            .then(|| applier.handle(asked))??
            .write()
            .unwrap();
        let mut reader = snapshots.open(slot).unwrap();
        reader.read_to_end(&mut bytes).unwrap();
        Some(bytes)
    }

    /// Installs a snapshot, and stays at its place in the log.
    pub fn install(&self, bytes: &[u8]) {
        let (snapshots, slot) = (Snapshots::in_memory(), Slot(self.applier.lock().1 as u64));
        let mut writer = snapshots.create(slot, Bytes::new());
        writer.write_all(bytes).unwrap();
        writer.finish().unwrap();
        let (applier, position) = &mut *self.applier.lock();
        let own_next = self.port.sent_before(*position);
        applier.handle(Event::restore(snapshots.open(slot).unwrap(), own_next));
    }

    /// Skips to where `source` is, by its snapshot.
    pub fn install_from<T: Send + Sync + 'static>(&self, source: &Site<T>) {
        self.install_at(source, &source.snapshot().unwrap());
    }

    pub fn install_at<T>(&self, source: &Site<T>, snapshot: &[u8]) {
        self.applier.lock().1 = source.applier.lock().1;
        self.install(snapshot);
    }
}

/// Three sites on one log.
pub fn trio<S: Send + Sync + 'static>(
    mut builder: impl FnMut(u64) -> Builder<S>,
) -> (Arc<Log>, [Site<S>; 3]) {
    let log = Arc::new(Log::default());
    let sites = [0, 1, 2].map(|id| Site::new(&log, id, builder(id)));
    // Each has announced itself, and serves once it has heard that.
    sites.iter().for_each(Site::settle);
    (log, sites)
}

/// The result of a request that must have finished.
#[track_caller]
pub fn result<O, E>(pending: Pending<O, E>) -> Result<O, htr::Error<E>> {
    assert!(pending.is_finished(), "the request has not finished");
    pending.wait()
}
