//! Replicated transactional memory: Hybrid Transactional Replication.

mod oracle;

pub use oracle::{Class, Load, Mode, Oracle, Outcome, Preference, Question, RunStats, Setup, Stage};
