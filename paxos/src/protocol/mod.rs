//! Multi-Paxos as a pure state machine. `docs/consensus.md` explains it, and why it is safe.
//!
//! [`Paxos`] has no socket, file, thread or clock. A driver feeds it through [`Protocol`].

// What a replica knows.
mod entry;
mod journal;
mod leadership;
mod log;
mod marks;
mod membership;
mod message;
mod outbox;
mod peer;
mod record;
mod state;
mod tick;

// What it does, by role.
mod acceptor;
mod admin;
mod barrier;
mod boot;
mod catch_up;
mod delivery;
mod dispatch;
mod election;
mod founding;
mod gossip;
mod leader;
mod reconfigure;
mod relay;
mod replication;
mod retention;
mod seed;
mod serve;
mod snapshot;

// What a driver and an application see.
mod event;
mod interface;

#[cfg(test)]
mod released;

pub use crate::disk::{Boot, Disk, DiskDone, DiskOp};
pub use crate::error::BadMessage;
pub use event::{Event, SnapshotRequest};
pub use interface::{Change, Protocol, Transmit};
#[doc(hidden)]
pub use marks::Marks;
#[doc(hidden)]
pub use peer::{Forwarded, Route};
pub use seed::{SeedError, seed_folder};
pub use state::Paxos;

pub(crate) use membership::MEMBERS_MAX;
