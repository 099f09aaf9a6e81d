//! Total order broadcast as a pure state machine, on top of [`htr_paxos::protocol::Paxos`].
//!
//! A sender packs messages into batches and sends each to the leader until it has delivered it
//! itself. One batch is one log entry. So the log may hold a batch twice or out of turn, and a
//! table that follows from the log alone picks those to deliver.

mod batching;
mod header;
mod initial_snapshot;
mod pending;
mod proposals;
#[cfg(test)]
mod released;
mod replica;
mod table;

pub(crate) use batching::Batching;
pub use htr_paxos::protocol::{
    BadMessage, Boot, Change, Disk, DiskDone, DiskOp, Protocol, Transmit,
};
pub use initial_snapshot::{write_initial_snapshot, write_initial_snapshot_to};
pub use replica::Tob;
