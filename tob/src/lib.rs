//! Total order broadcast on Multi-Paxos.

mod broadcast;
mod error;
mod event;
mod local;
mod node;
mod packed;
pub mod protocol;

pub use broadcast::Broadcast;
pub use error::{Error, SendError};
pub use event::{Batch, Event, Seq};
pub use htr_paxos::config::{self, Cluster, Config, FileError, read_toml};
pub use htr_paxos::protocol::{Admin, SeedError};
pub use htr_paxos::storage::{SnapshotInfo, SnapshotReader, SnapshotWriter};
pub use htr_paxos::{
    AdminError, BarrierId, ClusterId, Durability, Fatal, Member, ReplicaId, Role, Settings, Slot,
    Status,
};
pub use htr_paxos::{ChangeError, Control, DiskStatus, StartError};
pub use htr_paxos::{NetworkSettings, NetworkStatus, PeerStatus, rpc};
pub use local::{LocalSender, local};
pub use node::{Inline, Sender, start};
pub use packed::{Messages, Packed, Packer};
pub use protocol::seed_folder;

/// A replica's events, in order. They end when the replica has stopped.
pub type Events = htr_paxos::Events<Event>;
pub use htr_paxos::Time;
#[doc(hidden)]
pub use htr_paxos::storage;
