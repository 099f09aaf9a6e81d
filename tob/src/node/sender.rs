//! A replica on its own threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use htr_paxos::driver::{IoDriver, IoThreads, spawn};
use htr_paxos::storage::SnapshotInfo;
use htr_paxos::{BarrierId, Conditions, Config, Control, Events, StartError, Status};

use super::queue::{Queue, QueueReceiver};
use crate::broadcast::{Broadcast, Sealed};
use crate::error::SendError;
use crate::event::{Event, Seq};
use crate::protocol::Tob;

/// Starts a replica on a network thread and a disk thread.
///
/// It returns once the data folder is recovered and the port is bound. Messages may be sent at
/// once; they wait until the cluster has a leader.
pub fn start(config: Config) -> Result<(Sender, Events<Event>), StartError> {
    let settings = config.current_settings().clone();
    let driver = IoDriver::<Tob>::open(config)?;
    let queue = Queue::new(settings, driver.protocol.batching());
    let input = QueueReceiver::new(Arc::clone(&queue));
    let (control, events) = spawn(driver, input, IoThreads::NetworkOrReceiver)?;
    Ok((Sender { queue, control }, events))
}

/// The sending half of a running replica, for any number of threads to share.
/// Dropping it shuts the replica down.
#[derive(Debug)]
pub struct Sender {
    queue: Arc<Queue>,
    control: Control,
}

impl Sender {
    /// Sends one message and flushes, waiting for room as long as it takes.
    pub fn send(&self, message: &[u8]) -> Result<Seq, SendError> {
        loop {
            let result = self.try_send(message);
            self.flush();
            match result {
                Err(SendError::Full) => self.wait_for_room(Duration::MAX),
                _ => return result,
            }
        }
    }

    /// The handle for watching, administering and stopping this replica.
    pub fn control(&self) -> &Control {
        &self.control
    }
}

impl Sealed for Sender {}

impl Broadcast for Sender {
    #[inline]
    fn try_send(&self, message: &[u8]) -> Result<Seq, SendError> {
        self.queue.push(message)
    }

    fn flush(&self) {
        if self.queue.has_ready_batch() {
            self.control.wake();
        }
    }

    fn wait_for_room(&self, timeout: Duration) {
        self.flush();
        self.queue.wait_for_room(timeout);
    }

    fn barrier(&self, id: BarrierId) {
        self.queue.ask_barrier(id);
        self.control.wake();
    }

    fn snapshot_written(&self, result: io::Result<SnapshotInfo>) {
        self.control.snapshot_written(result);
    }

    fn request_snapshot(&self, forget_log: bool) {
        self.control.request_snapshot(forget_log);
    }

    fn message_bytes_max(&self) -> usize {
        self.queue.settings.message_bytes_max
    }

    fn network_load(&self) -> f32 {
        self.control.network_load()
    }

    #[inline]
    fn conditions(&self) -> Conditions {
        self.control.conditions()
    }

    fn status(&self) -> Status {
        self.control.status()
    }

    fn shutdown(&self) {
        self.control.shutdown();
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.shutdown();
    }
}
