//! The limit on open files. Some descriptors are reserved for the log, so clients cannot take all.

use std::os::fd::AsRawFd;

use rlimit::Resource;
use tokio::net::TcpStream;

/// For the log, the metrics, and the connections to the replica's own port.
const KEPT_MAX: u64 = 2048;
/// So many are left even if something else has taken more than that.
const RESERVE_MAX: u64 = 64;

fn limit() -> u64 {
    Resource::NOFILE.get_soft().unwrap_or(u64::MAX)
}

/// Raises the limit as far as it goes, and tells how many clients it leaves room for.
pub fn room_for_clients() -> usize {
    // macOS reports an infinite hard limit and refuses it. This call asks its kernel for the true one.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let files = limit();
    usize::try_from(files - KEPT_MAX.min(files / 2)).unwrap_or(usize::MAX)
}

/// A new descriptor has the lowest free number, so a high one shows that few are left.
pub fn leaves_reserve(client: &TcpStream) -> bool {
    let files = limit();
    (client.as_raw_fd() as u64) < files - RESERVE_MAX.min(files / 8)
}
