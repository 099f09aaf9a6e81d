//! Multi-Paxos as a pure state machine. `docs/consensus.md` explains it, and why it is safe.
//!
//! [`Paxos`] has no socket, file, thread or clock. A driver feeds it through [`Protocol`].
//!
//! Each part keeps its fields to itself. It gets what it needs from the others as arguments, and
//! returns what follows for them. Only `replica` knows all parts, and it routes between them.

// What a driver and an application see.
mod event;
mod interface;

// What is sent and stored.
mod message;
mod record;
#[cfg(test)]
mod released;

// The parts. Each uses only those above it.
mod log;

mod membership;

mod context;

mod health;

mod peers;

mod bootstrap;
mod catch_up;
mod delivery;
mod election;
mod replication;

mod replica;

// What tests and the simulator check.
#[cfg(feature = "testing")]
pub mod invariants;
#[cfg(feature = "testing")]
mod violation;

#[cfg(test)]
mod tests;

pub use crate::disk::{Boot, Disk, DiskDone, DiskOp};
pub use crate::error::BadMessage;
pub use bootstrap::{InitialSnapshotError, write_initial_snapshot};
#[cfg(feature = "testing")]
pub use context::CoverageCounters;
pub use delivery::Forwarded;
pub use event::{Event, SnapshotRequest};
pub use interface::{Change, Protocol, Transmit};
pub use peers::Route;
pub use replica::Paxos;

pub(crate) use membership::MEMBERS_MAX;
