//! Multi-Paxos as a pure state machine, with a mio driver and a write-ahead log.

pub mod config;
#[doc(hidden)]
pub mod disk;
#[doc(hidden)]
pub mod driver;
mod error;
mod net;
pub mod protocol;
mod settings;
pub mod storage;
#[doc(hidden)]
pub mod testbed;
mod types;

pub use config::{Cluster, Config};
pub use driver::{ChangeError, Control, DiskStatus, Events, Node, StartError, start};
pub use error::{AdminError, BadMessage, Fatal, ProposeError};
pub use net::{NetworkSettings, NetworkStatus, PeerStatus, rpc};
pub use settings::Settings;
pub use types::{
    Ballot, BarrierId, ClusterId, Durability, Incarnation, Member, ReplicaId, Role, Slot, Status,
    Time,
};
