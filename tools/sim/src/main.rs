//! The `htr-sim` program.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use clap::{Args, Parser, Subcommand};
use htr_sim::faults::{self, Coverage, Summary};
use indicatif::ProgressBar;
use signal_hook::consts::{SIGINT, SIGTERM};

/// Fewer seeds than this may miss a rare path by chance.
const SEEDS_FOR_COVERAGE: u64 = 1000;

const EXAMPLES: &str = "Examples:
  htr-sim faults --seeds 1..1000
  htr-sim faults --seed 42 --trace";

/// Runs the production code of an HTR cluster on virtual time.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Injects faults and checks the guarantees; exits with 1 and the seed on a violation
    #[command(after_help = EXAMPLES)]
    Faults(Faults),
    /// Runs the hashtable benchmark on simulated machines
    Scale(Box<htr_sim::scale::Scale>),
}

#[derive(Args)]
struct Faults {
    /// The seeds to run, both ends included
    #[arg(long, value_name = "FIRST..LAST", default_value = "1..1000", value_parser = parse_seeds)]
    seeds: RangeInclusive<u64>,
    /// Run one seed, and end with the hash of its trace
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    seed: Option<u64>,
    /// Print what happens to standard error
    #[arg(long, requires = "seed")]
    trace: bool,
    /// Threads [default: one a core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Go on after a violation, and list every seed that has one
    #[arg(long)]
    keep_going: bool,
}

fn parse_seeds(text: &str) -> Result<RangeInclusive<u64>, String> {
    let ends = text.split_once("..");
    match ends.map(|(first, last)| (first.parse(), last.trim_start_matches('=').parse())) {
        Some((Ok(first), Ok(last))) if first <= last => Ok(first..=last),
        _ => Err("expected a rising range such as 1..1000".to_owned()),
    }
}

fn main() -> ExitCode {
    let args = match Cli::parse().command {
        Command::Faults(args) => args,
        Command::Scale(scale) => return scale.main(),
    };
    let out = &mut io::stdout().lock();
    let passed = match args.seed {
        Some(seed) => run_one(seed, args.trace, out),
        None => run_many(&args, out),
    };
    match passed {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run_one(seed: u64, trace: bool, out: &mut impl Write) -> io::Result<bool> {
    let run = if trace { faults::trace } else { faults::run };
    let report = run(seed);
    print_coverage(&report.coverage, out)?;
    writeln!(out, "seed {seed}: {}", report.setting)?;
    match &report.violation {
        Some(violation) => writeln!(out, "seed {seed} FAILED: {violation}")?,
        None => writeln!(out, "seed {seed} passed after {} events", report.events)?,
    }
    writeln!(out, "trace hash {:016x}", report.trace_hash)?;
    Ok(report.violation.is_none())
}

fn run_many(args: &Faults, out: &mut impl Write) -> io::Result<bool> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // A second signal ends a seed that never would.
        signal_hook::flag::register_conditional_shutdown(signal, 1, interrupted.clone())?;
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let jobs = args
        .jobs
        .map_or_else(std::thread::available_parallelism, Ok)?;
    let bar = ProgressBar::new((args.seeds.end() - args.seeds.start()).saturating_add(1));
    let began = Instant::now();
    let summary = faults::run_many(args.seeds.clone(), jobs, |report| {
        bar.inc(1);
        (args.keep_going || report.violation.is_none()) && !interrupted.load(Ordering::Relaxed)
    });
    bar.finish_and_clear();

    print_coverage(&summary.coverage, out)?;
    let (seeds, events, seconds) = (summary.seeds, summary.events, began.elapsed().as_secs_f64());
    let rate = seeds as f64 / seconds;
    writeln!(
        out,
        "{seeds} seeds and {events} events in {seconds:.1} s: {rate:.0} seeds/s with --jobs {jobs}"
    )?;
    let passed = print_verdict(&summary, out)?;
    if interrupted.load(Ordering::Relaxed) {
        return Err(io::Error::other("interrupted before the last seed"));
    }
    Ok(passed)
}

fn print_coverage(coverage: &Coverage, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{:>12} {:>8}  path", "times", "seeds")?;
    for (path, reach) in coverage.iter() {
        writeln!(out, "{:>12} {:>8}  {path}", reach.times, reach.seeds)?;
    }
    Ok(())
}

fn print_verdict(summary: &Summary, out: &mut impl Write) -> io::Result<bool> {
    for (seed, violation) in &summary.violations {
        writeln!(out, "seed {seed} FAILED: {violation}")?;
    }
    if let Some(seed) = summary.violations.keys().next() {
        writeln!(out, "replay with: htr-sim faults --seed {seed} --trace")?;
        return Ok(false);
    }
    let missed = summary.coverage.missed();
    if summary.seeds >= SEEDS_FOR_COVERAGE && !missed.is_empty() {
        writeln!(out, "FAILED: never reached: {}", missed.join(", "))?;
        return Ok(false);
    }
    writeln!(out, "no violation")?;
    Ok(true)
}
