//! A deterministic simulator of HTR clusters.
//!
//! It runs the production logic of every layer in one thread on virtual time. All that happens
//! follows from one seed, so any failure can be replayed.
//!
//! ```
//! let report = htr_sim::faults::run(7);
//! assert_eq!(report.violation, None);
//! assert_eq!(report.trace_hash, htr_sim::faults::run(7).trace_hash);
//! ```
//!
//! The library is internal to the program, whose command line and files are the stable interface.

#![doc(hidden)]

mod event_queue;
pub mod faults;
mod random;
pub mod scale;
