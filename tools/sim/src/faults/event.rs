//! What can happen next in a simulated cluster.

use std::time::Duration;

use htr_tob::rpc::CallId;

use super::fault::Fault;
use super::frame::Frame;

/// A machine's position in the world, which is also its replica's id.
pub type MachineId = usize;

pub const MACHINES_MAX: usize = 9;

#[derive(Clone, Copy, Debug)]
pub enum Task {
    /// The protocol's timers and output.
    Network,
    /// One group commit.
    Disk,
    /// Its results reach the protocol.
    DiskDone,
    Apply,
    Work,
    /// The replica's deadlines.
    Alarm,
    Snapshot,
    /// A look at the data folder.
    Survey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId {
    pub client: usize,
    pub serial: u32,
}

pub enum ToClient {
    Timeout,
    Reply(CallId, Vec<u8>),
    Connected,
    Closed,
}

pub enum ToServer {
    Open,
    Call(CallId, Vec<u8>),
    Close,
}

pub enum Event {
    Frame(MachineId, Frame),
    Connected {
        at: MachineId,
        peer: MachineId,
    },
    Disconnected {
        at: MachineId,
        peer: MachineId,
    },
    Task(MachineId, Task),
    Server(MachineId, ConnectionId, ToServer),
    Client(ConnectionId, ToClient),
    Start(MachineId),
    Burst,
    /// The next of the faults that come at random times.
    Fault,
    Triggered(Fault, MachineId, Duration),
    /// Ends the run of a cluster that exists only to be backed up.
    Backup,
    /// The operator looks at the cluster.
    Operate,
    SlowMinority,
    /// A healthy replica must show that it commits.
    Probe,
    Heal,
    Check,
}

impl Event {
    /// The machine whose process must be running to take it.
    pub fn receiver(&self) -> Option<MachineId> {
        match *self {
            Self::Frame(id, _) | Self::Task(id, _) | Self::Server(id, ..) => Some(id),
            Self::Connected { at, .. } | Self::Disconnected { at, .. } => Some(at),
            _ => None,
        }
    }
}
