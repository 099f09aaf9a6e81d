//! Runs the workloads of [`htr_oltp`] on real processes.
//!
//! A [`node`] is one replica. A [`run`] puts a [`load`] on a cluster through remote clients, and
//! then has every replica checked. The commands that are named after a workload do both, on a
//! [`local`] cluster.

#![forbid(unsafe_code)]

mod cli;
mod commands;
mod load;
mod local;
mod node;
mod probe;
mod report;
mod run;
mod verdict;
mod window;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    commands::execute(cli::Cli::parse().command).map_or_else(
        |error| {
            // With standard error gone, the status is all that is left to tell.
            let _ = writeln!(std::io::stderr(), "error: {error}");
            error.exit_code()
        },
        |()| ExitCode::SUCCESS,
    )
}
