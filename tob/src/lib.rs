//! Total order broadcast on Multi-Paxos: any replica sends, and all deliver each message once, in
//! one order, across crashes and changes of leader.
//!
//! | To run a replica | Use |
//! |---|---|
//! | on threads of its own | [`start`] |
//! | on your thread, in your loop | [`Inline`] |
//! | alone and with no network, for tests | [`local`] |
//!
//! ```
//! use std::net::TcpListener;
//!
//! use htr_tob::{Cluster, Config, Durability, Event, Member, ReplicaId};
//!
//! // A cluster of one. `Cluster::load` reads the members of a real one from a file.
//! let (id, port) = (ReplicaId(1), TcpListener::bind("127.0.0.1:0")?);
//! let cluster = Cluster::new("demo", vec![Member::new(id, port.local_addr()?.to_string())])?;
//! let config = Config::new(cluster, id).durability(Durability::Memory).listener(port);
//! let (sender, mut events) = htr_tob::start(config)?;
//!
//! sender.send(b"hello")?;
//! let Some(Event::Deliver(batch)) = events.recv() else { panic!("no delivery") };
//! assert!(batch.iter().eq([b"hello"]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod broadcast;
mod error;
mod event;
mod local;
mod node;
mod packed;

pub use broadcast::Broadcast;
pub use error::SendError;
pub use event::{Batch, Event, Seq};
#[doc(inline)]
pub use htr_paxos::rpc::Waker;
pub use htr_paxos::{
    BarrierId, Change, ChangeError, ChangeRefusal, Cluster, ClusterId, Config, Control, DiskStatus,
    Durability, Fatal, Identity, Member, NetworkSettings, NetworkStatus, PeerStatus, Problem,
    ProblemKind, ReplicaId, Role, Settings, Slot, SnapshotInfo, SnapshotReader, SnapshotWriter,
    StartError, Status, StorageError, config,
};
pub use local::{LocalSender, local};
pub use node::{Inline, Sender, start};
pub use packed::Messages;

/// A replica's events, in order. They end when the replica has stopped.
pub type Events = htr_paxos::Events<Event>;

// What follows is for the layer above and the simulator, and may change in any release.
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub use {
    broadcast::Sealed,
    htr_paxos::{
        Conditions, Time,
        driver::{RetryTimer, panic_message},
        protocol::InitialSnapshotError,
        rpc, storage,
    },
    packed::{Packed, Packer},
    protocol::write_initial_snapshot,
};
