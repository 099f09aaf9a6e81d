//! A machine: a disk, and the processes that start and die on it.

use htr_paxos::storage::faulty::FaultyDisk;
use htr_paxos::{Member, ReplicaId, Role, Status, Time};
use htr_tob::Broadcast;

use super::check::Position;
use super::event::{MACHINES_MAX, MachineId};
use super::local_files::LocalFiles;
use super::process::Process;
use super::slowness::Slowness;
use super::workload::Program;

pub const CLUSTER_NAME: &str = "simulated";

pub fn member(id: MachineId) -> Member {
    Member::new(ReplicaId(id as u64), format!("machine-{id}:1"))
}

/// Leaves out the learners that never start.
pub fn machines_of(members: &[Member]) -> Vec<MachineId> {
    let ids = members.iter().map(|member| member.id.0 as MachineId);
    ids.filter(|id| *id < MACHINES_MAX).collect()
}

/// Where a machine stands in the cluster, as far as an operator can know.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MemberState {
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
    pub files: LocalFiles,
    pub process: Option<Process>,
    /// What its next process runs.
    pub program: Program,
    /// Its cluster file.
    pub first_members: Vec<Member>,
    pub state: MemberState,
    /// It has lost its state, and has not been seen to vote since.
    pub lost: bool,
    /// Its files are damaged, and it has not restarted since.
    pub damaged: bool,
    /// It has lost power since it last opened its log, and perhaps the log's last mark with it.
    pub unmarked: bool,
    /// Its disk was told to fail since the process started.
    pub disk_fault_armed: bool,
    pub paused_until: Time,
    pub stalled_until: Time,
    pub disk_hung_until: Time,
    /// How it is slow, and until when.
    pub slow: Option<(Slowness, Time)>,
    pub disk_full_until: Time,
    pub applied: Position,
}

impl Machine {
    pub fn status(&self) -> Option<Status> {
        Some(self.process.as_ref()?.port.status())
    }

    pub fn running_program(&self) -> Program {
        (self.process.as_ref()).map_or(self.program, |it| it.application.program)
    }

    pub fn role(&self) -> Option<Role> {
        Some(self.status()?.role)
    }

    pub fn votes(&self) -> bool {
        matches!(self.role(), Some(Role::Leader | Role::Follower))
    }
}
