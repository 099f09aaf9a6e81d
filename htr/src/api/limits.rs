//! The sizes past which a replica refuses a request.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// The default of [`Limits::in_flight_max`]. It is odd, since a program that sets a round number means it.
pub(crate) const IN_FLIGHT_ADAPTIVE: usize = 65_535;

/// What a replica takes on. Start from `Limits::default()` and assign fields.
///
/// Replicas may differ in these: a limit that bears on replicated state travels in the log with
/// the request, so every replica judges it alike.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The largest broadcast of one transaction: its arguments in SM mode, its read set and
    /// updates (and a remote caller's result) in DU mode. An [`Update`](crate::Update) that is too
    /// large in one mode is run in the other. Default 8 MiB, and never above the log's own limit.
    pub transaction_bytes_max: usize,
    /// The largest encoded result for a remote client or a subscriber. Default 4 MiB.
    pub result_bytes_max: usize,
    /// Unfinished requests on this replica, suspended ones included. Default 65,536.
    pub requests_max: usize,
    /// Runs that this replica has broadcast and not yet applied. Further updates wait for their
    /// turn, so that a long queue does not make DU runs stale. With the default, 65,535, the window
    /// is 1,024 plus what the links to a majority hold. Any other value is a fixed window.
    pub in_flight_max: usize,
    /// Client sessions. One more evicts the session that was used longest ago. Default 16,384.
    pub sessions_max: usize,
    /// Results kept for clients that may ask again. Past it, the session that holds most loses
    /// its results, though never the record of what was applied. Default 64 MiB.
    pub session_bytes_max: usize,
    /// Subscriptions on this replica, local and remote. Default 65,536.
    pub subscriptions_max: usize,
    /// Their arguments, latest results and read sets. Equal subscriptions count once. Default
    /// 256 MiB.
    pub subscription_bytes_max: usize,
    /// How long a subscribed query rests after a commit has made it run again. Commits within that
    /// time share the next run. With many equal subscriptions it rests this long for each ten of
    /// them, up to ten times as long. Default 10 ms.
    pub subscription_gap: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            transaction_bytes_max: 8 * MIB,
            result_bytes_max: 4 * MIB,
            requests_max: 65_536,
            in_flight_max: IN_FLIGHT_ADAPTIVE,
            sessions_max: 16_384,
            session_bytes_max: 64 * MIB,
            subscriptions_max: 65_536,
            subscription_bytes_max: 256 * MIB,
            subscription_gap: Duration::from_millis(10),
        }
    }
}
