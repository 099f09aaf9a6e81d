//! The fault simulator.
//!
//! A seed draws a cluster, a workload and a mix of faults. They run together for a few virtual
//! seconds; then everything is healed and the cluster must make progress. Safety is checked at
//! every step. `docs/simulator.md` lists the faults and the checks.

mod amnesia;
mod application;
mod callers;
mod campaign;
mod check;
mod clients;
mod coverage;
mod event;
mod lifecycle;
mod machine;
mod nemesis;
mod network;
mod observer;
mod operator;
mod parties;
mod plan;
mod port;
mod process;
mod progress;
mod service;
mod tasks;
mod work;
mod world;

pub use campaign::{Summary, run, run_many, trace};
pub use check::{Rule, Violation};
pub use coverage::{Coverage, Reach};
pub use observer::Report;
