//! The checkers. They know only what senders, transactions and callers observed.

mod history;
mod requests;
mod retries;
mod stream;
#[cfg(test)]
mod tests;
mod verdict;

pub use history::{Abort, Applied, History, Observed, Run};
pub use retries::Retries;
pub use stream::{Cursor, MessageId, Position, ProcessId, Stream};
pub use verdict::{Rule, Verdict, Violation};
pub(super) use verdict::{ensure, violation};
