//! A machine: a disk, and the processes that start and die on it.

use htr_paxos::storage::faulty::FaultyDisk;
use htr_paxos::{Member, ReplicaId, Role, Status, Time};
use htr_tob::Broadcast;

use super::check::Position;
use super::event::MachineId;
use super::process::Process;

pub fn member(id: MachineId) -> Member {
    Member::new(ReplicaId(id as u64), format!("machine-{id}:1"))
}

/// Where a machine stands in the cluster, as far as an operator can know.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Joining,
    /// Added to serve reads, and never to vote.
    Learner,
    Member,
    /// Its removal was asked for, and may or may not happen.
    Leaving,
    Gone,
}

pub struct Machine {
    pub disk: FaultyDisk,
    pub process: Option<Process>,
    /// Its cluster file.
    pub first_members: Vec<Member>,
    pub standing: Standing,
    /// It has lost its state, and has not been seen to vote since.
    pub lost: bool,
    /// Its files are damaged, and it has not restarted since.
    pub damaged: bool,
    /// It has lost power since it last opened its log, and perhaps the log's last mark with it.
    pub unmarked: bool,
    /// Its disk was told to fail in this life.
    pub sabotaged: bool,
    pub paused_until: Time,
    pub stalled_until: Time,
    pub disk_hung_until: Time,
    pub applied: Position,
}

impl Machine {
    pub fn status(&self) -> Option<Status> {
        Some(self.process.as_ref()?.port.status())
    }

    pub fn role(&self) -> Option<Role> {
        Some(self.status()?.role)
    }

    pub fn votes(&self) -> bool {
        matches!(self.role(), Some(Role::Leader | Role::Follower))
    }
}
