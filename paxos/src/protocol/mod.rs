//! Multi-Paxos as a pure state machine.

mod interface;

pub use crate::disk::{DiskDone, DiskOp};
pub use crate::error::BadMessage;
pub use interface::{Admin, Protocol, Transmit};
