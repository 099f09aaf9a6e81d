//! `htrctl`: operates a cluster of any service built on HTR.

mod cli;
mod commands;
mod schema;
mod status;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let problem = match commands::run(cli::Cli::parse()) {
        Ok(text) if text.is_empty() => return ExitCode::SUCCESS,
        Ok(text) => match writeln!(std::io::stdout(), "{text}") {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                commands::Problem::Failed(format!("cannot write the result: {error}"))
            }
            _ => return ExitCode::SUCCESS,
        },
        Err(problem) => problem,
    };
    let (status, message) = match problem {
        commands::Problem::BadInput(message) => (2, message),
        commands::Problem::Failed(message) => (1, message),
    };
    eprintln!("error: {message}");
    ExitCode::from(status)
}
