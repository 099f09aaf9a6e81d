//! The fault simulator.
//!
//! A seed draws a cluster, a workload and a mix of faults. They run together for a few virtual
//! seconds; then everything is healed and the cluster must make progress. Safety is checked at
//! every step. `docs/simulator.md` lists the faults and the checks.

mod application;
mod backup;
mod callers;
mod check;
mod clients;
mod coverage;
mod deploy;
mod elections;
mod event;
mod fault;
mod focus;
mod frame;
mod lifecycle;
mod link;
mod local_files;
mod machine;
mod nemesis;
mod network;
mod observer;
mod operator;
mod oracle;
mod partitions;
mod plan;
mod poison;
mod port;
mod process;
mod progress;
mod requests;
mod runner;
mod slowness;
mod state_loss;
mod subscribers;
mod tasks;
mod wall_clock;
mod workload;
mod world;

pub use check::{Rule, Violation};
pub use coverage::{Coverage, Reach};
pub use observer::Report;
pub use runner::{Summary, run, run_many, trace};
