//! Timeouts and limits of a replica's connections.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// Timeouts and limits of connections. Start from `NetworkSettings::default()` and assign fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkSettings {
    /// A peer that is silent for this long is dialled anew. An idle one pings four times as often.
    pub peer_timeout: Duration,
    /// A caller that is silent, or takes none of its replies, for this long is disconnected.
    pub client_timeout: Duration,
    /// The time for connecting and shaking hands.
    pub handshake_timeout: Duration,
    /// The longest pause between two attempts to reach a peer.
    pub backoff_max: Duration,
    /// Accepted connections that have not said who they are. The oldest make way for new ones.
    pub handshakes_max: usize,
    /// Connected clients. The default is 10,000, or less if the limit on open files demands it.
    /// Peers and administrators have places of their own.
    pub clients_max: usize,
    /// A connection with this many unanswered calls is not read until one is answered.
    pub calls_max: usize,
    /// The same for the bytes of a connection's unanswered calls and unsent replies.
    pub client_bytes_max: usize,
    /// Frames for a peer are dropped while this many bytes wait for its socket.
    pub peer_queue_bytes_max: usize,
    /// How long a replica busy-polls its sockets before it sleeps, while that keeps finding input.
    /// It trades processor time under load for latency. Zero turns it off.
    #[doc(alias = "busy_poll")]
    pub poll_time: Duration,
}

impl Default for NetworkSettings {
    fn default() -> NetworkSettings {
        NetworkSettings {
            peer_timeout: Duration::from_secs(2),
            client_timeout: Duration::from_secs(60),
            handshake_timeout: Duration::from_secs(5),
            backoff_max: Duration::from_millis(500),
            handshakes_max: 128,
            // Clients must not use up the descriptors that the log needs.
            clients_max: (open_files_max() / 2).min(10_000),
            calls_max: 16_384,
            client_bytes_max: 8 * MIB,
            peer_queue_bytes_max: 32 * MIB,
            poll_time: Duration::from_micros(60),
        }
    }
}

#[cfg(unix)]
fn open_files_max() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit
        .and_then(|limit| usize::try_from(limit).ok())
        .unwrap_or(usize::MAX)
}

#[cfg(not(unix))]
fn open_files_max() -> usize {
    usize::MAX
}
