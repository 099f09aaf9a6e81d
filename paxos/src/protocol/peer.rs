//! What a replica knows of each other replica.

use bytes::Bytes;

use super::message::{Fetch, Gossip};
use super::tick::Tick;
use crate::types::{Ballot, Incarnation, ReplicaId, Slot};

#[derive(Debug, Default)]
pub(super) struct Peer {
    pub heard: Option<Tick>,
    /// How often its connection was opened.
    pub connections: u64,
    pub gossip: Gossip,
    pub claim: Option<Claim>,
    /// How often its claim was dropped since it last kept up. Each time doubles the patience.
    pub drops: u32,
    pub request: Option<Request>,
    /// The disk is reading a chunk for it.
    pub reading: bool,
    /// This life of it has confirmed that it will remember our removal.
    pub dismissed_us: Option<Incarnation>,
}

/// Keeps the log after a slot from being trimmed, while a peer is catching up.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub after: Slot,
    pub renewed: Tick,
    /// Changes whenever the peer gets anywhere.
    pub progress: u64,
    /// For how long it has held up the senders without getting anywhere.
    pub stalled_ticks: u64,
}

/// A peer's latest fetch.
#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub fetch: Fetch,
    pub renewed: Tick,
    pub answered: bool,
    /// It is being answered from the snapshot, which must therefore stay.
    pub uses_snapshot: bool,
}

/// The way to the leader. Whenever it changes, what was sent along it may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub(super) ballot: Ballot,
    pub(super) via: ReplicaId,
    pub(super) connection: u64,
}

/// Bytes that another replica has sent to the leader.
#[derive(Debug)]
pub struct Forwarded {
    /// Who sent them.
    pub origin: ReplicaId,
    /// Who handed them over, and should hear of their decision at once.
    pub via: ReplicaId,
    /// A number that came with them.
    pub note: u64,
    /// The bytes.
    pub payload: Bytes,
}
