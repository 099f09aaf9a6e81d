//! Bringing a replica up to date outside the leader's stream, from a peer's log or snapshot.

mod fetcher;
mod retention;
mod server;
mod snapshots;

pub use fetcher::Fetcher;
pub use retention::{Retention, is_backlog_full, is_full};
pub use server::FetchServer;
pub use snapshots::SnapshotKeeper;
