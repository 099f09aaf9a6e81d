//! The validated definition of one run, in a form that can be sent to a child process.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::time::Duration;

use bench_hashtable::program::flags::command_line;
use bench_hashtable::{Reads, Scenario, Setting, TableKind};
use htr::config::FileError;
use htr_oracle::Policy;
use serde::{Deserialize, Serialize};

use crate::cli::{Durability, Options};
use crate::error::{Error, Result};
use crate::machine;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub scenario: Scenario,
    /// Replicas take these in turn.
    pub oracles: Vec<String>,
    pub switch_oracle: Option<(Duration, String)>,
    pub table: TableKind,
    pub reads: Reads,
    pub durability: Durability,
    pub data: Option<PathBuf>,
    pub duration: Duration,
    pub warmup: Duration,
    pub seed: u64,
    pub clients: usize,
    pub rate: Option<usize>,
    pub workers: usize,
    pub updates_only: bool,
    pub mislabel: f64,
    pub round_trip: Option<Duration>,
    pub join_timeout: Duration,
    pub verbose: bool,
    /// As the user typed it.
    command: String,
}

impl Job {
    /// Checks the options for a run that holds `tables` copies of the table on this machine.
    pub fn new(options: &Options, tables: usize) -> Result<Job> {
        let mut scenario = Scenario::load(&options.scenario)?;
        check_memory(options, &scenario, tables)?;
        if options.updates_only {
            let cause = || {
                format!(
                    "--updates-only leaves no class of {}",
                    options.scenario.display()
                )
            };
            scenario = scenario
                .updates_only()
                .ok_or_else(|| Error::Usage(cause()))?;
        }
        let switch = options.switch_oracle.as_ref();
        for policy in options
            .oracle
            .iter()
            .chain(switch.map(|(_, policy)| policy))
        {
            check_classes(policy, &scenario)?;
        }
        if switch.is_some_and(|(time, _)| *time >= options.duration) {
            return Err(Error::Usage(
                "--switch-oracle needs a time within --duration".into(),
            ));
        }
        Ok(Job {
            scenario,
            oracles: options.oracle.iter().map(Policy::to_string).collect(),
            switch_oracle: switch.map(|(time, policy)| (*time, policy.to_string())),
            table: options.table,
            reads: options.reads,
            durability: options.durability,
            data: options.data.clone(),
            duration: options.duration,
            warmup: options.warmup,
            seed: options.seed,
            clients: options.clients,
            rate: options.rate,
            workers: options.workers.unwrap_or_else(machine::cores),
            updates_only: options.updates_only,
            mislabel: options.mislabel,
            round_trip: options.round_trip,
            join_timeout: options.join_timeout,
            verbose: options.verbose,
            command: command_line("bench-hashtable"),
        })
    }

    /// The oracle of the replica at this position in the cluster.
    pub fn oracle(&self, rank: usize) -> &str {
        &self.oracles[rank % self.oracles.len()]
    }

    /// The time under load.
    pub fn length(&self) -> Duration {
        self.warmup + self.duration
    }

    /// The random source of one client. No two of a run start alike.
    pub fn rng(&self, rank: usize, client: usize) -> fastrand::Rng {
        fastrand::Rng::with_seed(hash((self.seed, rank, client)))
    }

    pub fn setting(&self) -> Setting {
        let load = match self.rate {
            Some(rate) => format!("--rate {rate}"),
            None => format!("--clients {}", self.clients),
        };
        let mut options = format!(
            "--table {:?} --reads {:?} --durability {:?} {load} --workers {}",
            self.table, self.reads, self.durability, self.workers,
        );
        if self.updates_only {
            options += " --updates-only";
        }
        if let Some(round_trip) = self.round_trip {
            options += &format!(" --round-trip {}", humantime::format_duration(round_trip));
        }
        if self.mislabel > 0.0 {
            options += &format!(" --mislabel {}", self.mislabel);
        }
        Setting {
            command: self.command.clone(),
            hardware: machine::description(),
            options: options.to_lowercase(),
        }
    }

    /// What all replicas of a run must have alike.
    pub fn terms(&self) -> Vec<String> {
        let contents = hash(format!("{} {:?}", self.scenario.size, self.scenario.phases));
        vec![
            format!("a --scenario whose contents hash to {contents:016x}"),
            format!("--table {:?}", self.table).to_lowercase(),
            format!("--duration {}", humantime::format_duration(self.duration)),
            format!("--warmup {}", humantime::format_duration(self.warmup)),
        ]
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn check_memory(options: &Options, scenario: &Scenario, tables: usize) -> Result<()> {
    let needed = scenario.size as u128 * u128::from(options.table.bytes_per_key()) * tables as u128;
    match machine::memory_bytes() {
        Some(present) if needed > present.into() => {
            let cause = format!(
                "the table is larger than memory: {tables} × {} keys take {} MiB, and this machine \
                 has {} MiB",
                scenario.size,
                needed >> 20,
                present >> 20,
            );
            Err(FileError::new(&options.scenario, "size", cause).into())
        }
        _ => Ok(()),
    }
}

fn check_classes(policy: &Policy, scenario: &Scenario) -> Result<()> {
    let updating = scenario
        .classes()
        .iter()
        .filter(|class| !class.is_read_only());
    let known: Vec<&str> = updating.map(|class| class.name.as_str()).collect();
    match policy
        .classes()
        .iter()
        .find(|name| !known.contains(&name.as_str()))
    {
        Some(name) => Err(Error::Usage(format!(
            "the oracle {policy} names {name:?}, but the classes with updates are {known:?}"
        ))),
        None => Ok(()),
    }
}
