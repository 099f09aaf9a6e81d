//! Measures HTR and its ordering layer beside other libraries. README.md has the method.

mod case;
mod child;
mod ordering;
mod report;
mod sample;
mod transactions;
mod update;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand, ValueEnum};

use crate::case::Case;
use crate::report::Samples;
use crate::sample::Timing;

/// Runs HTR and each peer in turn, several rounds, and prints medians and ratios.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// How often each row is measured.
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The measured window of each row in each round.
    #[arg(long, default_value = "1s", value_parser = duration)]
    window: Duration,
    /// Load before the window opens.
    #[arg(long, default_value = "300ms", value_parser = duration)]
    warmup: Duration,
    /// The tables to measure.
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "ordering,update,transactions"
    )]
    only: Vec<Part>,
    /// A release build of that program [default: built with cargo].
    #[arg(long, value_name = "FILE")]
    bench_hashtable: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Measures one cell once, in this process, and prints JSON. It suits a profiler.
    #[command(subcommand)]
    One(Case),
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Ordering,
    Update,
    Transactions,
}

fn duration(text: &str) -> Result<Duration> {
    let duration = humantime::parse_duration(text)?;
    let allowed = Duration::from_millis(10)..=Duration::from_secs(600);
    ensure!(allowed.contains(&duration), "choose from 10ms to 10m");
    Ok(duration)
}

/// Rows that are compared follow each other, so that they meet the machine in the same mood.
fn cases(parts: &[Part]) -> Vec<Case> {
    let mut cases = Vec::new();
    if parts.contains(&Part::Ordering) {
        for in_flight in ordering::LOADS.into_iter().rev() {
            let rows = ordering::Row::value_variants().iter();
            cases.extend(rows.map(|&row| Case::Ordering { row, in_flight }));
        }
    } else if parts.contains(&Part::Update) {
        cases.push(Case::Ordering {
            row: ordering::Row::Floor,
            in_flight: 1,
        });
    }
    if parts.contains(&Part::Update) {
        let rows = update::Row::value_variants().iter();
        cases.extend(rows.map(|&row| Case::Update { row }));
    }
    if parts.contains(&Part::Transactions) {
        let rows = transactions::Row::value_variants().iter();
        let possible = rows.filter(|row| row.obstacle().is_none());
        cases.extend(possible.map(|&row| Case::Transactions { row }));
    }
    cases
}

fn measure_all(cases: &[Case], rounds: u32, program: &Path, timing: Timing) -> Result<Samples> {
    let mut samples = Samples::default();
    for round in 1..=rounds {
        eprintln!("round {round} of {rounds}");
        for &case in cases {
            let sample = case.measure_apart(program, timing);
            let sample = sample.with_context(|| format!("cannot measure `{case}`"))?;
            samples.0.push((case, sample));
        }
    }
    Ok(samples)
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let (warmup, window) = (cli.warmup, cli.window);
    let timing = Timing { warmup, window };
    let cases = match cli.command {
        Some(Command::One(case)) => vec![case],
        None => cases(&cli.only),
    };
    let needs_program = |case| matches!(case, &Case::Transactions { .. });
    let program = match cli.bench_hashtable {
        None if cases.iter().any(needs_program) => transactions::program::build()?,
        given => given.unwrap_or("bench-hashtable".into()),
    };
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build. Add --release for figures that mean something.");
    }
    let text = match cli.command {
        Some(Command::One(case)) => serde_json::to_string(&case.measure(&program, timing)?)? + "\n",
        None => {
            let tables = measure_all(&cases, cli.rounds, &program, timing)?.render();
            let (rounds, cores) = (cli.rounds, std::thread::available_parallelism()?);
            format!("{rounds} rounds of {window:?} after {warmup:?}, on {cores} cores\n{tables}")
        }
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
