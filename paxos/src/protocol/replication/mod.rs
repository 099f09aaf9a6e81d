//! Phase 2: the leader proposes and counts votes, and every replica's acceptor promises and votes.

mod acceptor;
mod leader;

pub use acceptor::Acceptor;
pub use leader::{ChangeOrigin, Leader};
