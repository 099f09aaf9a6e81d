//! Watches, administers and stops a replica that runs on its own thread.

use std::cell::Cell;
use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::disk_thread::DiskStatus;
use super::error::ChangeError;
use super::retry_timer::RetryTimer;
use crate::net::{NetworkStatus, Waker};
use crate::problem::{Problem, ProblemKind};
use crate::protocol::Change;
use crate::storage::SnapshotInfo;
use crate::types::{Conditions, Member, ReplicaId, Status};

type OnResult = Box<dyn FnOnce(Result<(), ChangeError>) + Send>;

pub(super) enum Command {
    Administer(Change, OnResult),
    SnapshotWritten(io::Result<SnapshotInfo>),
    RequestSnapshot {
        forget_log: bool,
    },
    Shutdown,
    #[cfg(feature = "testing")]
    Halt,
}

impl Command {
    fn refuse(self) {
        if let Command::Administer(_, on_result) = self {
            on_result(Err(ChangeError::Stopped));
        }
    }
}

struct Published {
    status: Status,
    network: NetworkStatus,
    disk: DiskStatus,
    problems: Vec<Problem>,
    stopped: bool,
}

/// Every run of a transaction reads these, so they have a cache line to themselves.
#[derive(Default)]
#[repr(align(128))]
struct SharedConditions {
    commit_delay_nanos: AtomicU64,
    is_short_of_space: AtomicBool,
}

struct Shared {
    waker: Waker,
    address: SocketAddr,
    /// `None` once the replica has stopped.
    commands: Mutex<Option<Vec<Command>>>,
    published: Mutex<Published>,
    changed: Condvar,
    load_bits: AtomicU32,
    conditions: SharedConditions,
    thread: Mutex<Option<JoinHandle<()>>>,
}

thread_local! {
    /// The replica whose I/O loop this thread is running, if any.
    static SERVED: Cell<*const Shared> = const { Cell::new(std::ptr::null()) };
}

/// Marks its thread as running a replica's I/O loop, and so unable to wait for that loop.
pub(super) struct Serving(*const Shared);

impl Drop for Serving {
    fn drop(&mut self) {
        SERVED.set(self.0);
    }
}

/// Watches, administers and stops a running replica. Cheap to clone; it keeps nothing alive.
#[derive(Clone)]
#[doc(alias = "Handle")]
pub struct Control(Arc<Shared>);

impl Control {
    /// The replica's view of itself and its cluster, as of some 10 ms ago at most.
    pub fn status(&self) -> Status {
        self.0.published.lock().status.clone()
    }

    /// What is wrong with it, and with its peers as far as it can tell, as of some 100 ms ago.
    pub fn problems(&self) -> Vec<Problem> {
        self.0.published.lock().problems.clone()
    }

    #[doc(hidden)]
    #[inline]
    pub fn conditions(&self) -> Conditions {
        let shared = &self.0.conditions;
        Conditions {
            commit_delay: Duration::from_nanos(shared.commit_delay_nanos.load(Ordering::Relaxed)),
            is_short_of_space: shared.is_short_of_space.load(Ordering::Relaxed),
        }
    }

    /// The state of its connections, as of some 100 ms ago at most.
    pub fn network_status(&self) -> NetworkStatus {
        self.0.published.lock().network.clone()
    }

    /// The totals of its disk thread, as fresh as the state of its connections.
    pub fn disk_status(&self) -> DiskStatus {
        self.0.published.lock().disk
    }

    /// The recent share of time, from 0 to 1, in which a live peer's socket refused writes, here
    /// or at the leader.
    pub fn network_load(&self) -> f32 {
        f32::from_bits(self.0.load_bits.load(Ordering::Relaxed))
    }

    /// Where it listens.
    pub fn local_address(&self) -> SocketAddr {
        self.0.address
    }

    /// Waits until the status satisfies `condition`. False after `timeout`, or a stop.
    /// The condition runs under a lock: keep it short, and do not use this handle in it.
    pub fn wait_until(
        &self,
        timeout: Duration,
        mut condition: impl FnMut(&Status) -> bool,
    ) -> bool {
        let mut published = self.0.published.lock();
        let is_pending = |p: &mut Published| !p.stopped && !condition(&p.status);
        self.0
            .changed
            .wait_while_for(&mut published, is_pending, timeout);
        condition(&published.status)
    }

    /// Asks the leader for a change without waiting. `on_result` learns whether it was begun, and
    /// must not block: it may run within a wait for [`Events`](crate::Events). The status shows
    /// when it has happened.
    #[doc(alias = "reconfigure")]
    pub fn administer(
        &self,
        change: Change,
        on_result: impl FnOnce(Result<(), ChangeError>) + Send + 'static,
    ) {
        self.post(Command::Administer(change, Box::new(on_result)));
    }

    /// On the leader: adds a member, and waits until it is listed. It starts as a learner; a
    /// voter is promoted later, once it has caught up.
    pub fn add_member(&self, member: Member, timeout: Duration) -> Result<(), ChangeError> {
        let id = member.id;
        self.change(Change::Add(member), timeout, |s| {
            s.members.iter().any(|m| m.id == id)
        })
    }

    /// On the leader: removes a member, and waits until it is no longer listed.
    pub fn remove_member(&self, id: ReplicaId, timeout: Duration) -> Result<(), ChangeError> {
        self.change(Change::Remove(id), timeout, |s| {
            s.members.iter().all(|m| m.id != id)
        })
    }

    /// On the leader: passes the leadership to `id`, and waits until that replica leads.
    pub fn transfer_leadership(&self, id: ReplicaId, timeout: Duration) -> Result<(), ChangeError> {
        self.change(Change::Transfer(id), timeout, |s| s.leader == Some(id))
    }

    fn change(
        &self,
        change: Change,
        timeout: Duration,
        mut is_done: impl FnMut(&Status) -> bool,
    ) -> Result<(), ChangeError> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.administer(change.clone(), move |result| _ = sender.send(result));
        receiver
            .recv_timeout(timeout)
            .unwrap_or(Err(ChangeError::Unconfirmed))?;
        let (began, mut retry) = (Instant::now(), RetryTimer::new(Instant::now()));
        loop {
            let left = timeout.saturating_sub(began.elapsed());
            if self.wait_until(left.min(retry.remaining(Instant::now())), &mut is_done) {
                return Ok(());
            }
            if began.elapsed() >= timeout || self.0.published.lock().stopped {
                return Err(ChangeError::Unconfirmed);
            }
            self.administer(change.clone(), drop);
            retry.back_off(Instant::now());
        }
    }

    /// Stops the replica; a leader hands over first. When this returns, its threads have ended
    /// and its port and data folder are free.
    // From an `rpc::Handler`, which they would wait for, it only begins the stop.
    pub fn shutdown(&self) {
        self.stop(Command::Shutdown);
    }

    /// Stops the replica with no transfer of leadership, so that its peers see a crash.
    #[doc(hidden)]
    #[cfg(feature = "testing")]
    pub fn halt(&self) {
        self.stop(Command::Halt);
    }

    fn stop(&self, command: Command) {
        self.post(command);
        if SERVED.get() != Arc::as_ptr(&self.0) {
            // The lock is held, so that a second caller waits as long as the first.
            let mut thread = self.0.thread.lock();
            if let Some(thread) = thread.take() {
                let _ = thread.join();
            }
        }
    }

    #[doc(hidden)]
    pub fn snapshot_written(&self, result: io::Result<SnapshotInfo>) {
        self.post(Command::SnapshotWritten(result));
    }

    #[doc(hidden)]
    pub fn request_snapshot(&self, forget_log: bool) {
        self.post(Command::RequestSnapshot { forget_log });
    }

    #[doc(hidden)]
    pub fn wake(&self) {
        self.0.waker.wake();
    }

    fn post(&self, command: Command) {
        let mut commands = self.0.commands.lock();
        let Some(queue) = commands.as_mut() else {
            drop(commands);
            return command.refuse();
        };
        queue.push(command);
        drop(commands);
        self.wake();
    }
}

/// The network thread's side.
impl Control {
    pub(super) fn new(waker: Waker, address: SocketAddr, status: Status) -> Control {
        let published = Published {
            status,
            network: NetworkStatus::default(),
            disk: DiskStatus::default(),
            problems: Vec::new(),
            stopped: false,
        };
        Control(Arc::new(Shared {
            waker,
            address,
            commands: Mutex::new(Some(Vec::new())),
            published: Mutex::new(published),
            changed: Condvar::new(),
            load_bits: AtomicU32::new(0),
            conditions: SharedConditions::default(),
            thread: Mutex::new(None),
        }))
    }

    pub(super) fn serve(&self) -> Serving {
        Serving(SERVED.replace(Arc::as_ptr(&self.0)))
    }

    pub(super) fn attach(&self, thread: JoinHandle<()>) {
        *self.0.thread.lock() = Some(thread);
    }

    pub(super) fn take_commands(&self) -> Vec<Command> {
        self.0
            .commands
            .lock()
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default()
    }

    pub(super) fn publish(&self, status: Status, load: f32) {
        self.0.load_bits.store(load.to_bits(), Ordering::Relaxed);
        self.0.published.lock().status = status;
        self.0.changed.notify_all();
    }

    pub(super) fn publish_conditions(&self, conditions: Conditions) {
        if conditions != self.conditions() {
            let (shared, nanos) = (
                &self.0.conditions,
                conditions.commit_delay.as_nanos() as u64,
            );
            shared.commit_delay_nanos.store(nanos, Ordering::Relaxed);
            (shared.is_short_of_space).store(conditions.is_short_of_space, Ordering::Relaxed);
        }
    }

    pub(super) fn publish_io(
        &self,
        network: NetworkStatus,
        disk: DiskStatus,
        problems: &[Problem],
    ) {
        let mut published = self.0.published.lock();
        (published.network, published.disk) = (network, disk);
        problems.clone_into(&mut published.problems);
    }

    pub(super) fn mark_stopped(&self) {
        let left = self.0.commands.lock().take();
        left.into_iter().flatten().for_each(Command::refuse);
        let mut published = self.0.published.lock();
        published.stopped = true;
        published.status.mark_stopped();
        let stopped = "it has stopped; if it has failed, its log and its last event say why";
        published.problems = vec![Problem::new(
            published.status.id,
            ProblemKind::Stopped,
            stopped,
        )];
        drop(published);
        self.0.changed.notify_all();
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control")
            .field("address", &self.0.address)
            .finish_non_exhaustive()
    }
}
