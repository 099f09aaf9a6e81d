//! The `scale` subcommand.

use std::fs;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bench_hashtable::{Report, Results, Scenario, si};
use clap::{Args, Subcommand};
use htr_oracle::Policy;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::error::Error;
use super::experiment::Experiment;
use super::profile::Profile;
use super::{batch, criterion, paper};

const EXAMPLES: &str = "Examples:
  htr-sim scale --scenario complex --oracle hybml --replicas 20 --costs paper --json run.json
  htr-sim scale --scenario simple --oracle du,sm --replicas 3,5,9 --html report.html
  htr-sim scale reproduce --out evaluation";

/// The arguments of `htr-sim scale`.
#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, after_help = EXAMPLES)]
pub struct Scale {
    #[command(subcommand)]
    task: Option<Task>,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Task {
    /// Runs the paper's evaluation, and prints the results beside the paper's
    Reproduce(Reproduce),
    /// Prints a costs file from the results of `cargo bench`
    Costs {
        /// Where criterion keeps them
        #[arg(default_value = "target/criterion")]
        dir: PathBuf,
    },
}

#[derive(Args)]
struct Reproduce {
    /// The folder for the result files, table.md and report.html
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Take the results that the folder already has, and run only the rest
    #[arg(long)]
    resume: bool,
    /// Make only these runs, such as complex-du-8 or live, and no table
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    only: Vec<String>,
    /// Runs at a time, each with up to 3 GB of memory
    #[arg(long, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
}

#[derive(Args)]
struct Options {
    /// simple, complex, complex-live, mixed, or a scenario file
    #[arg(long, value_name = "NAME", default_value = "complex")]
    scenario: PathBuf,
    /// du, sm, hybml, adaptive, fixed:CLASS+CLASS or cap:RATE; a list runs each
    #[arg(
        long,
        value_name = "NAME",
        default_value = "adaptive",
        value_delimiter = ','
    )]
    oracle: Vec<Policy>,
    /// The size of the cluster; a list runs each
    #[arg(long, value_name = "N", default_value = "20", value_delimiter = ',')]
    replicas: Vec<usize>,
    /// paper, measured, or a costs file
    #[arg(long, value_name = "NAME", default_value = "paper")]
    costs: PathBuf,
    /// The measured window, in virtual time [default: 1s for each phase]
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Virtual time under load before the window opens
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    warmup: Duration,
    /// All that happens follows from this
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// Drop the read-only classes
    #[arg(long)]
    updates_only: bool,
    /// The share of updates that are given a wrong class
    #[arg(long, value_name = "SHARE", default_value = "0")]
    mislabel: f64,
    /// Write the result file of a single run
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a report of all runs
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    hardware: Hardware,
}

#[derive(Args)]
#[command(next_help_heading = "In place of what the costs file says")]
struct Hardware {
    /// Requests in flight per replica
    #[arg(long, value_name = "N")]
    clients: Option<usize>,
    /// Worker threads per replica
    #[arg(long, value_name = "N")]
    workers: Option<usize>,
    /// Cores per machine
    #[arg(long, value_name = "N")]
    cores: Option<usize>,
    /// Each machine's link, in Mb/s
    #[arg(long, value_name = "MBIT")]
    bandwidth: Option<f64>,
    /// The delay between two machines, one way
    #[arg(long, value_parser = humantime::parse_duration)]
    delay: Option<Duration>,
    /// Put all replicas on one machine, as `bench-hashtable run` does
    #[arg(long)]
    one_machine: bool,
}

impl Scale {
    /// Does what the arguments ask, and returns the program's exit status.
    pub fn main(self) -> ExitCode {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            // Without the handler a signal still ends the program, only with no message.
            _ = signal_hook::flag::register(signal, Arc::clone(&interrupted));
        }
        let text = match self.task {
            None => self.options.run(&interrupted),
            Some(Task::Costs { dir }) => criterion::costs_file(&dir),
            Some(Task::Reproduce(task)) => task.run(&interrupted),
        };
        let unwritten = |cause| Error::Write("the output".into(), cause);
        match text.and_then(|text| io::stdout().write_all(text.as_bytes()).map_err(unwritten)) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                eprintln!("error: {error}");
                ExitCode::from(if error.is_bad_input() { 2 } else { 1 })
            }
        }
    }
}

impl Options {
    fn experiments(&self) -> Result<Vec<Experiment>, Error> {
        let mut scenario = Scenario::load(&self.scenario)?;
        if self.updates_only {
            let nothing = || Error::Usage("--updates-only leaves no class".into());
            scenario = scenario.updates_only().ok_or_else(nothing)?;
        }
        let profile = self.hardware.change(Profile::load(&self.costs)?);
        let sizes = self.replicas.iter();
        let pairs = sizes.flat_map(|size| self.oracle.iter().map(move |it| (it.clone(), *size)));
        let experiments = pairs.map(|(oracle, replicas)| {
            let plain = Experiment::new(scenario.clone(), oracle, replicas, profile.clone());
            Experiment {
                one_machine: self.hardware.one_machine,
                mislabel: self.mislabel,
                warmup: self.warmup,
                duration: (self.duration).unwrap_or(plain.duration * scenario.phases.len() as u32),
                seed: self.seed,
                ..plain
            }
        });
        Ok(experiments.collect())
    }

    fn run(&self, interrupted: &AtomicBool) -> Result<String, Error> {
        let experiments = self.experiments()?;
        if self.json.is_some() && experiments.len() > 1 {
            let cause = "--json takes one run: give one oracle and one number of replicas";
            return Err(Error::Usage(cause.into()));
        }
        let runs = batch::run_all(&experiments, NonZeroUsize::MIN, |_, experiment| {
            simulate(experiment, interrupted)
        })?;
        if let Some(path) = &self.json {
            runs[0].save(path).map_err(unwritten(path))?;
        }
        if let Some(path) = &self.html {
            fs::write(path, Report::new(&runs)?.html).map_err(unwritten(path))?;
        }
        Ok(summary(&runs))
    }
}

impl Hardware {
    fn change(&self, profile: Profile) -> Profile {
        Profile {
            clients: self.clients.unwrap_or(profile.clients),
            workers: self.workers.unwrap_or(profile.workers),
            cores: self.cores.unwrap_or(profile.cores),
            link_mbit_per_s: self.bandwidth.unwrap_or(profile.link_mbit_per_s),
            link_delay_ns: (self.delay).map_or(profile.link_delay_ns, |it| it.as_nanos() as f64),
            ..profile
        }
    }
}

fn unwritten(path: &Path) -> impl FnOnce(io::Error) -> Error {
    |cause| Error::Write(path.to_owned(), cause)
}

fn simulate(experiment: &Experiment, interrupted: &AtomicBool) -> Result<Results, Error> {
    let mut results = super::run(experiment, interrupted)?;
    let arguments = std::env::args_os().skip(1);
    let arguments = arguments.map(|it| format!(" {}", it.to_string_lossy()));
    results.setting.command = format!("htr-sim{}", arguments.collect::<String>());
    Ok(results)
}

impl Reproduce {
    fn plan(&self) -> Result<(Vec<String>, Vec<Experiment>), Error> {
        let plan = paper::plan()?;
        let selects =
            |only: &String, name: &String| format!("{name}-").starts_with(&format!("{only}-"));
        let is_known = |only: &String| plan.iter().any(|(name, _)| selects(only, name));
        if let Some(only) = self.only.iter().find(|only| !is_known(only)) {
            return Err(Error::Usage(format!("--only {only} names no run")));
        }
        let is_wanted = |name: &String| {
            self.only.is_empty() || self.only.iter().any(|only| selects(only, name))
        };
        Ok(plan.into_iter().filter(|(name, _)| is_wanted(name)).unzip())
    }

    fn run(&self, interrupted: &AtomicBool) -> Result<String, Error> {
        let (names, experiments) = self.plan()?;
        fs::create_dir_all(&self.out).map_err(unwritten(&self.out))?;
        let runs = batch::run_all(&experiments, self.jobs, |index, experiment| {
            let path = self.out.join(format!("{}.json", names[index]));
            if self.resume && path.exists() {
                return Ok(Results::load(&path)?);
            }
            let mut results = super::run(experiment, interrupted)?;
            results.setting.command = "htr-sim scale reproduce".into();
            results.save(&path).map_err(unwritten(&path))?;
            Ok(results)
        })?;
        if !self.only.is_empty() {
            return Ok(runs
                .chunk_by(|a, b| a.setting == b.setting && a.scenario == b.scenario)
                .map(summary)
                .collect());
        }
        let (table, html) = (paper::table(&names, &runs), Report::new(&runs)?.html);
        for (name, text) in [("table.md", &table), ("report.html", &html)] {
            let path = self.out.join(name);
            fs::write(&path, text).map_err(unwritten(&path))?;
        }
        Ok(table)
    }
}

fn summary(runs: &[Results]) -> String {
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let mut text = format!("{}, {}\n", runs[0].scenario, runs[0].setting.hardware);
    text += "oracle     replicas  transactions/s  updates/s   aborts  SM runs\n";
    for run in runs {
        text += &format!(
            "{:<10} {:>8} {:>15} {:>10} {:>8} {:>8}\n",
            run.oracle,
            run.replicas,
            si(run.throughput_tps),
            si(run.update_tps),
            percent(run.abort_rate),
            percent(run.sm_share),
        );
    }
    text
}
