//! A replica's network thread: the production protocol, between the replica and the links.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use htr::sans_io::Environment;
use htr_paxos::disk::Disk;
use htr_paxos::protocol::Protocol;
use htr_paxos::storage::MemFs;
use htr_paxos::{Durability, Member, Settings, Time};
use htr_tob::protocol::Tob;
use htr_tob::{BarrierId, Broadcast, Event, ReplicaId, SendError, Seq, SnapshotInfo, Status};
use parking_lot::Mutex;

use super::kernel::{Kernel, ThreadId};
use super::lookups::Lookups;
use super::network::{Network, Write};
use super::profile::Profile;

/// As in the real driver, events stay in the protocol while this much waits for the applier.
const EVENT_BYTES_MAX: usize = 1 << 20;
/// A longer write is cut in two, so that its first frames do not wait for its last.
const WRITE_BYTES_MAX: usize = 16 << 10;

/// What the replicas of a cluster share.
pub struct Fabric {
    pub kernel: Arc<Kernel>,
    pub profile: Profile,
    pub network: Mutex<Network>,
    pub lookups: Mutex<Lookups>,
    /// Each replica's network thread.
    pub threads: Vec<OnceLock<ThreadId>>,
}

#[derive(Default)]
struct Events {
    queue: VecDeque<Event>,
    len_bytes: usize,
}

fn weight_bytes(event: &Event) -> usize {
    match event {
        Event::Deliver(batch) => size_of::<Event>() + batch.len_bytes(),
        _ => size_of::<Event>(),
    }
}

/// What a replica has of the world. Its id is its seat.
pub struct Port {
    seat: usize,
    fabric: Arc<Fabric>,
    tob: Mutex<Tob>,
    events: Mutex<Events>,
    /// Set when the network thread must take another turn before it sleeps.
    rung: AtomicBool,
    rng: Mutex<Rng>,
}

/// The part of a port that only its network thread touches.
pub struct Driver {
    port: Arc<Port>,
    disk: Disk,
    arrived: Vec<Write>,
    /// For each peer.
    unsent: Vec<VecDeque<Bytes>>,
}

impl Port {
    pub fn open(fabric: &Arc<Fabric>, seat: usize, mut rng: Rng) -> (Arc<Port>, Driver) {
        let (id, replicas) = (ReplicaId(seat as u64), fabric.threads.len());
        let ids = (0..replicas as u64).map(ReplicaId);
        let (disk, boot) = Disk::open(Arc::new(MemFs::new()), "scale", id, Durability::Memory)
            .expect("an empty folder in memory opens");
        let members = ids.clone().map(|id| Member::new(id, "")).collect();
        let mut tob = Tob::new(
            Time::ZERO,
            id,
            members,
            Settings::default(),
            boot,
            rng.u64(..),
        );
        for peer in ids.filter(|peer| *peer != id) {
            tob.handle_connected(Time::ZERO, peer);
        }
        let port = Arc::new(Port {
            seat,
            fabric: Arc::clone(fabric),
            tob: Mutex::new(tob),
            events: Mutex::default(),
            rung: AtomicBool::new(false),
            rng: Mutex::new(rng),
        });
        let driver = Driver {
            port: Arc::clone(&port),
            disk,
            arrived: Vec::new(),
            unsent: vec![VecDeque::new(); replicas],
        };
        (port, driver)
    }

    /// The applier's next event.
    pub fn next_event(&self) -> Option<Event> {
        let mut events = self.events.lock();
        let event = events.queue.pop_front()?;
        let was_over_half = events.len_bytes > EVENT_BYTES_MAX / 2;
        events.len_bytes -= weight_bytes(&event);
        if was_over_half && events.len_bytes <= EVENT_BYTES_MAX / 2 {
            self.flush();
        }
        Some(event)
    }
}

impl Driver {
    /// One turn, in the real driver's order.
    pub fn turn(&mut self, applier: ThreadId) {
        self.read();
        if self.think() {
            self.port.fabric.kernel.wake(applier);
        }
        (0..self.unsent.len()).for_each(|peer| self.write(peer));

        let Port { seat, fabric, .. } = &*self.port;
        if !self.port.rung.load(Relaxed) {
            let arrival = fabric.network.lock().next_arrival(*seat);
            let timeout = self.port.tob.lock().poll_timeout();
            fabric.kernel.park_until(arrival.min(timeout));
        }
    }

    fn read(&mut self) {
        let Port { seat, fabric, .. } = &*self.port;
        let (now, mut network) = (fabric.kernel.now(), fabric.network.lock());
        (self.arrived).extend(std::iter::from_fn(|| network.receive(now, *seat)));
        drop(network);
        let reads = self.arrived.iter().map(|write| fabric.cost(write));
        // Never nothing, so that time passes even under a timeout that stays due.
        let cost = reads.sum::<Duration>().max(Duration::from_nanos(1));
        fabric.kernel.compute(cost);
    }

    /// Runs the protocol. True if the applier has something to do.
    fn think(&mut self) -> bool {
        let port = &*self.port;
        let (now, mut tob) = (port.now(), port.tob.lock());
        port.rung.store(false, Relaxed);
        for Write { from, frames } in self.arrived.drain(..) {
            for frame in frames {
                tob.handle_message(now, ReplicaId(from as u64), frame)
                    .expect("the links damage nothing");
            }
        }
        if tob.poll_timeout() <= now {
            tob.handle_timeout(now);
        }
        tob.set_network_load(port.fabric.network.lock().load(now, port.seat));
        tob.flush(now);

        let mut events = port.events.lock();
        while events.len_bytes < EVENT_BYTES_MAX
            && let Some(event) = tob.poll_event()
        {
            events.len_bytes += weight_bytes(&event);
            events.queue.push_back(event);
        }
        while let Some(transmit) = tob.poll_transmit() {
            let frame = match transmit.body.is_empty() {
                true => transmit.head,
                false => [transmit.head, transmit.body].concat().into(),
            };
            self.unsent[transmit.to.0 as usize].push_back(frame);
        }
        while let Some(job) = tob.poll_disk() {
            let mut done = Vec::new();
            self.disk.execute([job], &mut done);
            done.into_iter().for_each(|done| tob.handle_disk(now, done));
            port.rung.store(true, Relaxed);
        }
        !events.queue.is_empty()
    }

    fn write(&mut self, peer: usize) {
        let (Port { seat, fabric, .. }, unsent) = (&*self.port, &mut self.unsent[peer]);
        while !unsent.is_empty() {
            let mut len_bytes = 0;
            let fitting = unsent.iter().take_while(|frame| {
                len_bytes += frame.len();
                len_bytes <= WRITE_BYTES_MAX
            });
            let write = Write {
                from: *seat,
                frames: unsent.drain(..fitting.count().max(1)).collect(),
            };
            fabric.kernel.compute(fabric.cost(&write));
            let arrival = fabric.network.lock().send(fabric.kernel.now(), peer, write);
            fabric.wake_by(peer, arrival);
        }
    }
}

impl Fabric {
    /// What a write costs its sender, and again its receiver.
    fn cost(&self, write: &Write) -> Duration {
        self.profile.socket(write.frames.len(), write.len_bytes())
    }

    fn wake_by(&self, seat: usize, time: Time) {
        if let Some(thread) = self.threads[seat].get() {
            self.kernel.wake_by(*thread, time);
        }
    }
}

impl htr_tob::Sealed for Port {}

impl Broadcast for Port {
    fn try_send(&self, message: &[u8]) -> Result<Seq, SendError> {
        let seq = self.tob.lock().try_send(message)?;
        self.fabric.lookups.lock().sent(message);
        Ok(seq)
    }

    fn flush(&self) {
        self.rung.store(true, Relaxed);
        self.fabric.wake_by(self.seat, Time::ZERO);
    }

    /// A replica never calls this: it parks the request instead.
    fn wait_for_room(&self, _: Duration) {}

    fn barrier(&self, id: BarrierId) {
        self.tob.lock().barrier(id);
        self.flush();
    }

    fn snapshot_written(&self, result: io::Result<SnapshotInfo>) {
        self.tob.lock().handle_snapshot_written(self.now(), result);
        self.flush();
    }

    fn request_snapshot(&self, forget_log: bool) {
        self.tob.lock().request_snapshot(forget_log);
        self.flush();
    }

    fn message_bytes_max(&self) -> usize {
        Settings::default().message_bytes_max
    }

    fn network_load(&self) -> f32 {
        self.tob.lock().network_load()
    }

    fn status(&self) -> Status {
        self.tob.lock().status()
    }

    /// The scheduler ends all threads together.
    fn shutdown(&self) {}
}

impl Environment for Port {
    fn now(&self) -> Time {
        self.fabric.kernel.now()
    }

    fn unix_micros(&self) -> u64 {
        self.now().as_nanos() / 1000
    }

    fn entropy(&self) -> u64 {
        self.rng.lock().u64(..)
    }
}
