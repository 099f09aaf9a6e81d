//! What a replica reports about its connections.

use crate::types::ReplicaId;

/// The state of a replica's connections.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkStatus {
    /// The other members, and any further replicas that are connected.
    pub peers: Vec<PeerStatus>,
    /// Connected clients and administrators.
    pub callers: usize,
    /// Callers that are not being read, because they have too much outstanding.
    pub callers_paused: usize,
    /// Accepted connections that have not yet said who they are.
    pub handshakes: usize,
    /// How often the system has failed to accept a connection.
    pub accept_errors: u64,
    /// Bytes held for frames that are partly received, not yet handled, or not yet sent.
    pub buffered_bytes: usize,
}

/// The state of the connection to one peer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerStatus {
    /// The peer.
    pub id: ReplicaId,
    /// Whether frames can flow.
    pub connected: bool,
    /// How many connections to it have been established.
    pub connects: u64,
    /// Bytes that wait for its socket.
    pub queued_bytes: usize,
    /// Why the last connection or attempt ended.
    pub last_error: Option<String>,
}
