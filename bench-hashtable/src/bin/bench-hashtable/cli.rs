//! The command line.

use std::path::PathBuf;
use std::time::Duration;

pub use bench_hashtable::program::flags::Durability;
use bench_hashtable::program::flags::{count, duration, replicas, window};
use bench_hashtable::{Reads, TableKind};
use clap::{Args, Parser, Subcommand};
use htr_oracle::Policy;

/// The hashtable benchmark of Hybrid Transactional Replication.
///
/// With no command, it compares the oracles on three local processes in under a minute.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  bench-hashtable run --scenario mixed --oracle hybml"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Runs one scenario on replica processes that it starts on this machine.
    #[command(after_help = "Example:\n  bench-hashtable run --scenario complex --json out.json")]
    Run(RunArgs),
    /// Runs one replica of a cluster. The lowest id writes the result of all.
    #[command(after_help = "Example:\n  bench-hashtable node --cluster cluster.toml --id 1")]
    Node(NodeArgs),
    /// Runs every oracle on every cluster size, and writes result files and a report.
    #[command(
        after_help = "Example:\n  bench-hashtable compare --oracles du,sm --replicas 3,5 --out out"
    )]
    Compare(CompareArgs),
    /// Does the same work on one plain table, with no transactions and no replication.
    ///
    /// Give it the --table and --reads of the run that you compare it with.
    #[command(after_help = "Example:\n  bench-hashtable baseline --scenario complex")]
    Baseline(Options),
    /// Turns result files into one HTML page.
    #[command(after_help = "Example:\n  bench-hashtable report du.json sm.json --out report.html")]
    Report(ReportArgs),
    /// Checks a scenario and prints its classes.
    #[command(after_help = "Example:\n  bench-hashtable show complex-live")]
    Show {
        /// A built-in name, random:SEED, or a file.
        scenario: PathBuf,
    },
}

#[derive(Args)]
pub struct RunArgs {
    /// Replica processes to start.
    #[arg(long, value_name = "N", default_value = "3", value_parser = replicas())]
    pub replicas: usize,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Args)]
pub struct NodeArgs {
    /// The cluster file.
    #[arg(long, value_name = "FILE", required_unless_present = "supervised")]
    pub cluster: Option<PathBuf>,
    /// This replica's id [default: the one at this process's srun or mpirun rank in the file].
    #[arg(long, value_name = "N")]
    pub id: Option<u64>,
    /// Take the job from the parent process, on standard input.
    #[arg(long, hide = true)]
    pub supervised: bool,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Args)]
pub struct CompareArgs {
    /// The oracles to compare.
    #[arg(
        long,
        value_name = "A,B",
        value_delimiter = ',',
        default_value = "du,sm,hybml,adaptive"
    )]
    #[arg(conflicts_with_all = ["oracle", "json"])]
    pub oracles: Vec<Policy>,
    /// The cluster sizes.
    #[arg(long, value_name = "N,M", value_delimiter = ',', default_value = "3")]
    #[arg(value_parser = replicas())]
    pub replicas: Vec<usize>,
    /// Run N generated scenarios, from random:SEED on, in place of --scenario.
    #[arg(long, value_name = "N", value_parser = count(10_000), conflicts_with = "scenario")]
    pub generated: Option<usize>,
    /// The folder for the result files and report.html.
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Args)]
pub struct ReportArgs {
    /// Result files.
    #[arg(value_name = "RESULT.json", required = true)]
    pub results: Vec<PathBuf>,
    /// The page to write.
    #[arg(long, value_name = "FILE.html")]
    pub out: PathBuf,
    /// Also write each plot to this folder, as 1.svg, 2.svg and so on.
    #[arg(long, value_name = "DIR")]
    pub plots: Option<PathBuf>,
}

#[derive(Clone, Parser)]
pub struct Options {
    /// simple, complex, complex-live, mixed, small, random:SEED, or a scenario file.
    #[arg(long, value_name = "NAME|FILE", default_value = "simple")]
    pub scenario: PathBuf,
    /// adaptive, hybml, du, sm, fixed:CLASS+CLASS or cap:RATE. Replicas take a list in turn.
    #[arg(
        long,
        value_name = "NAME",
        value_delimiter = ',',
        default_value = "adaptive"
    )]
    pub oracle: Vec<Policy>,
    /// Replace every replica's oracle at this time in the window, as in 5s=sm.
    #[arg(long, value_name = "TIME=NAME", value_parser = switch)]
    pub switch_oracle: Option<(Duration, Policy)>,
    /// The collection that holds the table.
    #[arg(long, default_value = "array", ignore_case = true)]
    pub table: TableKind,
    /// How transactions read the table, and how the threads of `baseline` read an array.
    #[arg(long, default_value = "batched", ignore_case = true)]
    pub reads: Reads,
    /// What a commit survives.
    #[arg(long, default_value = "memory", ignore_case = true)]
    pub durability: Durability,
    /// Where `disk` keeps its logs during the run [default: the system's temporary folder].
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// The measured window. Phases scale to fill it.
    #[arg(long, default_value = "10s", value_parser = window)]
    pub duration: Duration,
    /// Load before the window opens.
    #[arg(long, default_value = "2s", value_parser = duration)]
    pub warmup: Duration,
    /// Seeds the requests.
    #[arg(long, value_name = "N", default_value = "1")]
    pub seed: u64,
    /// Requests in flight per replica.
    #[arg(long, value_name = "N", default_value = "64", value_parser = count(1_000_000))]
    pub clients: usize,
    /// Offer each replica N requests a second in place of --clients, whatever it can take.
    #[arg(long, value_name = "N", value_parser = count(100_000_000), conflicts_with = "clients")]
    pub rate: Option<usize>,
    /// Worker threads per replica, or threads of `baseline` [default: one per core].
    #[arg(long, value_name = "N", value_parser = count(1024))]
    pub workers: Option<usize>,
    /// Drop the read-only classes.
    #[arg(long)]
    pub updates_only: bool,
    /// The share of updates that are given another updating class.
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    pub mislabel: f64,
    /// Delay the links between the processes of `run` or `compare` to this round trip.
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub round_trip: Option<Duration>,
    /// How long a replica waits for the others to start.
    #[arg(long, default_value = "30s", value_parser = window)]
    pub join_timeout: Duration,
    /// Write the result file here.
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Log elections, connections and snapshots.
    #[arg(long, short)]
    pub verbose: bool,
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|it| (0.0..=1.0).contains(it))
        .ok_or("a share is from 0 to 1")
}

fn switch(text: &str) -> Result<(Duration, Policy), String> {
    let (time, name) = text.split_once('=').ok_or("write it like 5s=sm")?;
    Ok((
        duration(time)?,
        name.parse::<Policy>().map_err(|cause| cause.to_string())?,
    ))
}
