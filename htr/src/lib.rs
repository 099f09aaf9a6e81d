//! Replicated transactional memory: Hybrid Transactional Replication.
//!
//! Write transactions over typed shared objects, and get a service that is consistent on all its
//! replicas and survives crashes. Every replica holds the whole state in memory. Reads use
//! multi-version concurrency control (MVCC), so they see a consistent snapshot and take no lock.
//!
//! An [`Update`] runs in one of two modes, which an [`Oracle`] picks for each attempt. In deferred
//! update mode ([`Mode::Du`]) it runs optimistically on one replica, and then every replica checks
//! it for conflicts and applies its writes. In state machine mode ([`Mode::Sm`]) the request is
//! ordered first and then runs on every replica, so an update must be deterministic.
//!
//! ```
//! use htr::{Never, Replica, Service, Tx, TxResult, Update, Var};
//!
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Add(u64);
//!
//! impl Update<Var<u64>> for Add {
//!     const NAME: &str = "add";
//!     type Output = u64;
//!     type Error = Never;
//!
//!     fn run(&self, total: &Var<u64>, tx: &mut Tx) -> TxResult<u64> {
//!         let sum = total.get(tx)? + self.0;
//!         total.set(tx, sum);
//!         Ok(sum)
//!     }
//! }
//!
//! let service = Service::new(|schema| schema.var("total", 0_u64)).update::<Add>();
//! // `Replica::start(service, config)` makes it one replica of a cluster instead.
//! let replica = Replica::local(service)?;
//! assert_eq!(replica.execute(Add(2))?, 2);
//! assert_eq!(replica.read(|total, view| total.get(view)), 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A `Service` declares the collections and transactions, and a `Replica` runs it. A `Client` calls
//! it from another process. The module `admin` operates a cluster.

// Each group uses only those above it. The paper's algorithm is in `pipeline/algorithm.rs`.
mod api;
mod format;
mod panic;
mod replicated;
mod request;
mod spool;

mod pipeline;
mod system;

pub mod admin;
mod remote;
mod runtime;

#[cfg(test)]
mod released;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod sans_io;

pub use api::error::{Cause, Error, Failure, Never, StartError};
pub use api::limits::Limits;
pub use api::options::Options;
pub use api::oracle::{
    Class, Load, Mode, Note, Oracle, Outcome, Preference, Question, RunStats, Setup, Stage, Tick,
};
pub use api::pending::Pending;
pub use api::stats::{ClassStats, Delivered, Dispute, Stats};
pub use api::subscription::{Results, Subscription};
pub use api::timers::Timers;
pub use api::transaction::{Data, Irrevocable, Portable, Query, Transaction, Update};
pub use api::tx::{Abort, IrrevocableTx, Tx, TxResult};
pub use htr_stm_core::{
    Array, Clock, Conflict, EncodeError, Heap, Link, Map, Queue, Read, ReadResult, Ref, RunId,
    Schema, SchemaError, StoreStats, Value, Var, View, Write,
};
pub use htr_stm_core::{Index, IndexRange, OrderedMap, Prefix, Range};
pub use htr_tob::{
    Cluster, ClusterId, Config, Durability, Member, NetworkSettings, NetworkStatus, PeerStatus,
    Problem, ProblemKind, ReplicaId, Role, Settings, Slot, Status, config,
};
pub use pipeline::oracle::builtin::BuiltinOracle;
pub use remote::client::{Client, ClientBuilder};
pub use request::service::Service;
pub use runtime::builder::Builder;
pub use runtime::replica::Replica;

/// Why the replicated log under a replica does not start, or stops.
pub mod log {
    pub use htr_tob::{Fatal, Identity, SnapshotInfo, StartError, StorageError};
}
