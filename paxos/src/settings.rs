//! Timeouts and byte limits of the protocol.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// Timeouts and byte limits. Start from `Settings::default()` and assign fields.
///
/// Safety depends on none of them. A limit that is smaller than one entry lets one entry through.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// How often a leader shows that it is alive, and the grain of all other timers.
    pub heartbeat: Duration,
    /// The silence after which a leader is given up. At least four heartbeats are used.
    pub election_timeout: Duration,
    /// How long a leader waits for its own disk before it steps down.
    pub disk_timeout: Duration,
    /// How far a replica may fall behind while the senders slow down a little for it. One that is
    /// further behind is left to catch up by itself.
    #[doc(alias = "backpressure")]
    pub laggard_timeout: Duration,
    /// The followers replace a leader whose round trips take four times their own, and this much
    /// more. With `Duration::MAX` they never replace one for being slow.
    pub slow_leader_margin: Duration,
    /// How long a decision waits for an entry to ride on. The replica that sent the value, or
    /// waits at a barrier, is told at once.
    pub decision_delay: Duration,
    /// The largest value or broadcast message. Give all replicas the same.
    pub message_bytes_max: usize,
    /// Messages are packed into one log entry up to this size.
    pub batch_bytes_max: usize,
    /// Bytes on their way to one follower. Half as many are proposed and not yet decided.
    pub pipeline_bytes_max: usize,
    /// Bytes that a replica has broadcast and not yet delivered to itself.
    pub send_bytes_max: usize,
    /// Bytes that a replica may have left to deliver, or to sync, before it takes no more.
    pub backlog_bytes_max: usize,
    /// Delivered log kept in memory for peers that lag. One further behind gets a snapshot.
    pub retained_bytes_max: usize,
    /// In `disk` mode, the least growth of the log between two snapshots.
    pub snapshot_interval_bytes: usize,
    /// Snapshots travel in pieces of this size.
    pub chunk_bytes_max: usize,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            heartbeat: Duration::from_millis(50),
            election_timeout: Duration::from_millis(600),
            disk_timeout: Duration::from_secs(3),
            laggard_timeout: Duration::from_secs(3),
            slow_leader_margin: Duration::from_millis(20),
            decision_delay: Duration::from_millis(1),
            message_bytes_max: 16 * MIB,
            batch_bytes_max: MIB,
            pipeline_bytes_max: 4 * MIB,
            send_bytes_max: 4 * MIB,
            backlog_bytes_max: 8 * MIB,
            retained_bytes_max: 32 * MIB,
            snapshot_interval_bytes: 64 * MIB,
            chunk_bytes_max: MIB,
        }
    }
}

impl Settings {
    /// No frame between replicas with these settings is longer.
    pub fn frame_bytes_max(&self) -> usize {
        let payload = self.message_bytes_max.saturating_add(self.batch_bytes_max);
        payload.max(self.chunk_bytes_max).saturating_add(MIB)
    }
}
