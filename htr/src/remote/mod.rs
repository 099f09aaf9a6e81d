//! Clients in other processes, and the replica's side of their connections.

pub(crate) mod client;
mod feed;
mod link;
pub(crate) mod logic;
pub(crate) mod server;
pub(crate) mod submission;
mod thread;
pub(crate) mod wire;
