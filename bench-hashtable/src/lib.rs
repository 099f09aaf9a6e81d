//! The workloads, results and reports of the HTR paper's hashtable benchmark.
//!
//! A [`Scenario`] describes classes of transactions. A [`Mix`] draws their requests, which run as
//! the transactions of a [`Table`]. Each replica keeps a [`Tally`], the tallies merge into
//! [`Results`], and a [`Report`] plots those. The `bench-hashtable` program drives all this on real
//! processes.
//!
//! ```
//! use bench_hashtable::{Mix, Put, Reads, Scenario, Table, TableKind};
//!
//! let scenario = Scenario::load("small")?;
//! let service = Table::service(&scenario, TableKind::Array, Reads::Single);
//! let replica = htr::Replica::builder(service).local()?;
//!
//! let before = replica.read(Table::digest);
//! let request = Mix::new(&scenario, 0.0).draw(0, &mut fastrand::Rng::with_seed(1));
//! replica.execute(Put(request))?;
//! assert_ne!(replica.read(Table::digest), before);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The library is internal to the program, whose command line and files are the stable interface.

#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod program;
mod report;
mod request;
mod results;
mod scenario;
mod table;
mod tally;

pub use report::{Report, ReportError, microseconds, si};
pub use request::{Keys, Mix, Request};
pub use results::{
    Aborts, ClassLabel, ClassResult, MemoryPoint, NodeResult, Percentiles, PhaseResult, Results,
    ResultsError, Runs, Setting, TimelinePoint,
};
pub use scenario::{Class, Pattern, Phase, Scenario};
pub use table::{Get, Put, Reads, Table, TableKind};
pub use tally::{Counts, Latencies, Tally, Tick};
