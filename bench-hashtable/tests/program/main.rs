//! The benchmark as its users meet it: files, real processes, signals and exit statuses.

mod harness;
mod nodes;
mod report;
mod runs;
mod scenarios;
#[cfg(unix)]
mod signals;
mod workload;
