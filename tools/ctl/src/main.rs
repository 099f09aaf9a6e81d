//! `htrctl`: operates a cluster of any service built on HTR.

mod cli;
mod commands;
mod schema;
mod status;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use commands::Failure;

fn main() -> ExitCode {
    let outcome = match commands::run(cli::Cli::parse()) {
        Ok(text) => print(&text)
            .map(|()| ExitCode::SUCCESS)
            .map_err(|it| (1, it)),
        Err(Failure::Unhealthy(text)) => print(&text)
            .map(|()| ExitCode::FAILURE)
            .map_err(|it| (1, it)),
        Err(Failure::BadInput(message)) => Err((2, message)),
        Err(Failure::Other(message)) => Err((1, message)),
    };
    outcome.unwrap_or_else(|(status, message)| {
        eprintln!("error: {message}");
        ExitCode::from(status)
    })
}

fn print(text: &str) -> Result<(), String> {
    if text.is_empty() {
        return Ok(());
    }
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the result: {error}"))
        }
        _ => Ok(()),
    }
}
