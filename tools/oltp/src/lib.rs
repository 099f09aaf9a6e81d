//! Two services on the public API of [`htr`]: one derived from TPC-C, and bank transfers.
//!
//! Each is a [`Workload`], which gives the service, draws its requests, and checks a replica's
//! state. The `htr-oltp` program runs them on real processes.
//!
//! ```
//! use htr_oltp::transfers::Transfers;
//! use htr_oltp::{Audit, Terminal, Workload};
//!
//! let workload = Transfers::new(100, 0)?;
//! let replica = htr::Replica::local(workload.service())?;
//! replica.execute(workload.draw(&mut Terminal::new(0, 1, 7)))?;
//!
//! let findings = replica.execute(Audit)?;
//! assert!(findings.violations.is_empty());
//! assert_eq!(findings.ledger[0].count, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The library is internal to the program, whose command line and files are the stable interface.

#![doc(hidden)]
#![forbid(unsafe_code)]

mod audit;
pub mod tpcc;
pub mod transfers;
mod workload;

pub use audit::{Audit, Audited, Findings, Receipt, Violation};
pub use workload::{Outcome, Terminal, Workload};
