//! Measures HTR and its ordering layer beside other libraries. README.md has the method.

mod case;
mod child;
mod ordering;
mod program;
mod report;
mod sample;
mod services;
mod transactions;
mod update;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand, ValueEnum};

use crate::case::Case;
use crate::program::Programs;
use crate::report::Samples;
use crate::sample::Timing;

/// Runs HTR and each peer in turn, several rounds, and prints medians and ratios.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// How often each row is measured.
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The measured window of each row in each round [default: 1s, or 5s with services].
    #[arg(long, value_parser = duration)]
    window: Option<Duration>,
    /// Load before the window opens [default: 300ms, or 2s with services].
    #[arg(long, value_parser = duration)]
    warmup: Option<Duration>,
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
    /// A release build of that program [default: built with cargo].
    #[arg(long, value_name = "FILE")]
    htr_oltp: Option<PathBuf>,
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
    Services,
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
    if parts.contains(&Part::Services) {
        cases.push(Case::Small);
        for &work in services::Work::value_variants() {
            let rows = services::Row::value_variants().iter();
            let possible = rows.filter(|row| row.obstacle().is_none());
            cases.extend(possible.map(|&row| Case::service(row, work)));
        }
    }
    cases
}

fn measure_all(
    cases: &[Case],
    rounds: u32,
    programs: &Programs,
    timing: Timing,
) -> Result<Samples> {
    let mut samples = Samples::default();
    for round in 1..=rounds {
        eprintln!("round {round} of {rounds}");
        for &case in cases {
            let sample = case.measure_apart(programs, timing);
            let sample = sample.with_context(|| format!("cannot measure `{case}`"))?;
            samples.0.push((case, sample));
        }
    }
    Ok(samples)
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let cases = match cli.command {
        Some(Command::One(case)) => vec![case],
        None => cases(&cli.only),
    };
    let has = |is_wanted: fn(&Case) -> bool| cases.iter().any(is_wanted);
    // A service needs longer, for its oracle to settle or its caches to fill.
    let (warmup_ms, window_ms) = match has(Case::is_service) {
        true => (2000, 5000),
        false => (300, 1000),
    };
    let warmup = cli.warmup.unwrap_or(Duration::from_millis(warmup_ms));
    let window = cli.window.unwrap_or(Duration::from_millis(window_ms));
    let timing = Timing { warmup, window };
    let programs = Programs {
        bench_hashtable: program::find(
            "bench-hashtable",
            cli.bench_hashtable,
            has(|case| matches!(case, Case::Transactions { .. } | Case::Small)),
        )?,
        htr_oltp: program::find(
            "htr-oltp",
            cli.htr_oltp,
            has(|case| {
                matches!(
                    case,
                    Case::Services {
                        row: services::Row::Htr,
                        ..
                    }
                )
            }),
        )?,
    };
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build. Add --release for figures that mean something.");
    }
    let text = match cli.command {
        Some(Command::One(case)) => {
            serde_json::to_string(&case.measure(&programs, timing)?)? + "\n"
        }
        None => {
            let tables = measure_all(&cases, cli.rounds, &programs, timing)?.render();
            let (rounds, cores) = (cli.rounds, std::thread::available_parallelism()?);
            format!("{rounds} rounds of {window:?} after {warmup:?}, on {cores} cores\n{tables}")
        }
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
