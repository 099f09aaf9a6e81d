//! Settings that all the peers share.

/// The peers' election timeout, which is as long as ours.
pub const ELECTION_TICKS: usize = 60;
/// The peers trim their logs after so many messages, which keeps them in the cache.
pub const TRIM_MESSAGES: u64 = 1024;
