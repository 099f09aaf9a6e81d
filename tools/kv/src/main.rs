//! `htr-kv`: a replicated key-value server that speaks the Redis protocol, on the public API of
//! [`htr`].
//!
//! A request passes through [`resp`] (bytes to words), [`session`] (words to commands, `MULTI`),
//! [`connection`] (order, bursts, backpressure) and [`store`] (the transactions).

mod backend;
mod cli;
mod connection;
mod files;
mod limits;
mod listener;
mod metrics;
mod resp;
mod server;
mod session;
mod store;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

const BAD_USAGE: u8 = 2;
const FAILED: u8 = 1;
/// Tells a supervisor not to start the replica again.
const EXCLUDED: u8 = 3;

fn main() -> ExitCode {
    let arguments = cli::Arguments::parse();
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(arguments.log)
        .log_internal_errors(false)
        .init();
    match arguments.config() {
        Err(error) => fail(BAD_USAGE, error),
        Ok(config) => match server::run(&arguments, config) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) if error.is_exclusion() => fail(EXCLUDED, error),
            Err(error) => fail(FAILED, error),
        },
    }
}

fn fail(status: u8, error: impl Display) -> ExitCode {
    // Standard error may be on the very disk that is full.
    let _ = writeln!(std::io::stderr(), "error: {error}");
    ExitCode::from(status)
}
