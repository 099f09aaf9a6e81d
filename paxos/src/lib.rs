//! A replicated log: Multi-Paxos with batching, crash recovery, snapshots and membership change.
//!
//! The leader takes proposals, and every replica gets the same decided values in the same order.
//!
//! | If you want | Use |
//! |---|---|
//! | a replica with threads, TCP connections and a write-ahead log of its own | [`start`], as below |
//! | the protocol alone, for your own runtime, transport and storage | [`sans_io`] |
//! | to send from any replica, and have each message delivered exactly once | the crate `htr-tob` |
//!
//! ```
//! use std::net::TcpListener;
//! use std::time::Duration;
//!
//! use htr_paxos::{Cluster, Config, Durability, Event, Member, ReplicaId, Role};
//!
//! // A cluster of one. `Cluster::load` reads the members of a real one from a file.
//! let (id, port) = (ReplicaId(1), TcpListener::bind("127.0.0.1:0")?);
//! let cluster = Cluster::new("demo", vec![Member::new(id, port.local_addr()?.to_string())])?;
//! let config = Config::new(cluster, id).durability(Durability::Memory).listener(port);
//! let (node, mut events) = htr_paxos::start(config)?;
//!
//! node.control().wait_until(Duration::from_secs(30), |status| status.role == Role::Leader);
//! node.propose("hello")?;
//! let Some(Event::Decided { value, .. }) = events.recv() else { panic!("no decision") };
//! assert_eq!(value, "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod config;
mod error;
mod net;
mod problem;
pub mod sans_io;
mod settings;
pub mod storage;
mod types;

pub use bytes::Bytes;
#[doc(no_inline)]
pub use config::{Cluster, Config};
#[doc(inline)]
pub use driver::{ChangeError, Control, DiskStatus, Events, Node, StartError, start};
pub use error::{ChangeRefusal, Fatal, ProposeError};
pub use net::{NetworkSettings, NetworkStatus, PeerStatus};
pub use problem::{Problem, ProblemKind};
#[doc(inline)]
pub use protocol::{Change, Event, SnapshotRequest};
pub use settings::Settings;
#[doc(inline)]
pub use storage::{Identity, SnapshotInfo, SnapshotReader, SnapshotWriter, StorageError};
pub use types::{BarrierId, ClusterId, Durability, Member, ReplicaId, Role, Slot, Status};

// What follows is for the layers above and the simulator, and may change in any release.
#[doc(hidden)]
pub mod disk;
#[doc(hidden)]
pub mod driver;
#[doc(hidden)]
pub mod protocol;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testbed;
#[doc(hidden)]
pub use {
    error::BadMessage,
    net::rpc,
    types::{Ballot, Conditions, Incarnation, Time},
};
