//! The hashtable benchmark of the HTR paper, on real processes.

#![forbid(unsafe_code)]

mod baseline;
mod cli;
mod commands;
mod compare;
mod job;
mod launch;
mod meter;
mod node;

use std::io::Write;
use std::process::ExitCode;

use bench_hashtable::program::{error, machine, output, stop};
use clap::Parser;

use cli::{Cli, Command};

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        None => compare::default_run(),
        Some(Command::Run(run)) => commands::run(&run),
        Some(Command::Node(node)) if node.supervised => return launch::serve_parent(),
        Some(Command::Node(node)) => commands::node(&node),
        Some(Command::Compare(compare)) => compare::compare(&compare),
        Some(Command::Baseline(options)) => commands::baseline(&options),
        Some(Command::Report(report)) => commands::report(&report),
        Some(Command::Show { scenario }) => commands::show(&scenario),
    };
    outcome.map_or_else(
        |error| {
            // With standard error gone, the status is all that is left to tell.
            let _ = writeln!(std::io::stderr(), "error: {error}");
            error.exit_code()
        },
        |()| ExitCode::SUCCESS,
    )
}
