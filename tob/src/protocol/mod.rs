//! Total order broadcast as a pure state machine, on top of [`htr_paxos::protocol::Paxos`].
//!
//! A sender packs its messages into batches, and each batch becomes one log entry. The sender
//! resends a batch to the leader until it sees the batch delivered, so the log may hold a batch
//! twice or out of order. A duplicate table, which every replica derives from the log, selects the
//! batches to deliver.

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
