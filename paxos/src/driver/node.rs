//! A replicated log on its own threads: the API for using this crate alone.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::control::Control;
use super::error::StartError;
use super::events::Events;
use super::io_driver::{DrivenProtocol, IoDriver};
use super::network_thread::{InputSource, IoThreads, spawn};
use crate::config::Config;
use crate::disk::Boot;
use crate::error::{Fatal, ProposeError};
use crate::protocol::{Event, Paxos};
use crate::settings::Settings;
use crate::storage::SnapshotInfo;
use crate::types::{BarrierId, Member, ReplicaId, Slot, Status, Time};

/// Starts a replica of a replicated log, on a network thread and a disk thread.
///
/// It returns once the data folder is recovered and the port is bound, without waiting for peers.
pub fn start(config: Config) -> Result<(Node, Events<Event>), StartError> {
    let requests = Arc::new(Mutex::new(Some(Requests::default())));
    let input = RequestReceiver(Arc::clone(&requests));
    let (control, events) = spawn(IoDriver::open(config)?, input, IoThreads::NetworkOnly)?;
    Ok((Node { control, requests }, events))
}

/// A running replica of a replicated log. Dropping it shuts it down.
#[derive(Debug)]
#[doc(alias = "Replica")]
pub struct Node {
    control: Control,
    /// `None` once the replica has stopped.
    requests: Arc<Mutex<Option<Requests>>>,
}

/// Each proposal has a thread waiting for it, which bounds them.
#[derive(Debug, Default)]
struct Requests {
    proposals: Vec<(Bytes, Sender<Result<Slot, ProposeError>>)>,
    barrier: Option<BarrierId>,
}

impl Node {
    /// Proposes a value, if this replica leads; one that has stopped does not.
    ///
    /// It waits for the network thread but not for the decision. If the leader changes, the slot
    /// may be decided with another value, so watch for [`Event::Decided`].
    pub fn propose(&self, value: impl Into<Bytes>) -> Result<Slot, ProposeError> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        let proposal = (value.into(), sender);
        self.request(|requests| requests.proposals.push(proposal));
        receiver
            .recv()
            .unwrap_or(Err(ProposeError::NotLeader { leader: None }))
    }

    /// Asks for an [`Event::Barrier`] behind every value that was decided anywhere before this
    /// call. Ids must rise; an event covers all lower ones.
    #[doc(alias = "read_index")]
    pub fn barrier(&self, id: BarrierId) {
        self.request(|requests| requests.barrier = requests.barrier.max(Some(id)));
    }

    fn request(&self, add: impl FnOnce(&mut Requests)) {
        self.requests.lock().as_mut().map(add);
        self.control.wake();
    }

    /// Answers an [`Event::TakeSnapshot`].
    pub fn snapshot_written(&self, result: io::Result<SnapshotInfo>) {
        self.control.snapshot_written(result);
    }

    /// This replica's view of itself and its cluster.
    pub fn status(&self) -> Status {
        self.control.status()
    }

    /// The handle for watching, administering and stopping this replica.
    pub fn control(&self) -> &Control {
        &self.control
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.control.shutdown();
    }
}

struct RequestReceiver(Arc<Mutex<Option<Requests>>>);

impl InputSource<Paxos> for RequestReceiver {
    fn drain_into(&mut self, protocol: &mut Paxos) {
        let requests = self
            .0
            .lock()
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default();
        for (value, reply) in requests.proposals {
            let _ = reply.send(protocol.propose(value));
        }
        if let Some(id) = requests.barrier {
            protocol.barrier(id);
        }
    }
}

impl Drop for RequestReceiver {
    fn drop(&mut self) {
        *self.0.lock() = None;
    }
}

impl DrivenProtocol for Paxos {
    fn start(
        id: ReplicaId,
        members: Vec<Member>,
        settings: Settings,
        boot: Boot,
        seed: u64,
    ) -> Paxos {
        Paxos::new(Time::ZERO, id, members, settings, boot, seed)
    }

    fn weight_bytes(event: &Event) -> usize {
        match event {
            Event::Decided { value, .. } => value.len(),
            _ => 0,
        }
    }

    fn slot(event: &Event) -> Option<Slot> {
        match event {
            Event::Decided { slot, .. } | Event::Restore { slot, .. } => Some(*slot),
            _ => None,
        }
    }

    fn stopped(cause: Fatal) -> Event {
        Event::Stopped(cause)
    }

    fn is_stopped(event: &Event) -> bool {
        matches!(event, Event::Stopped(_))
    }
}
