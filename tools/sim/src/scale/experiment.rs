//! What one simulated run consists of.

use std::time::Duration;

use bench_hashtable::{Scenario, Setting, TableKind, si};
use htr_oracle::Policy;

use super::error::Error;
use super::profile::{Profile, nanos};

/// The protocol's own limit.
const REPLICAS_MAX: usize = 64;
/// Each has a stack of its own, and systems limit a process's mappings.
const THREADS_MAX: usize = 20_000;
const WINDOW_MIN: Duration = Duration::from_millis(1);
const SPAN_MAX: Duration = Duration::from_secs(86_400);

/// One simulated run. Start from [`Experiment::new`] and assign fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Experiment {
    /// The workload.
    pub scenario: Scenario,
    /// Every replica's oracle.
    pub oracle: Policy,
    /// The size of the cluster.
    pub replicas: usize,
    /// The hardware, and the cost of each operation on it.
    pub profile: Profile,
    /// Whether all replicas run on the cores of one machine.
    pub one_machine: bool,
    /// The share of updates that are given a wrong class.
    pub mislabel: f64,
    /// Virtual time under load before the window opens.
    pub warmup: Duration,
    /// The measured window, in virtual time.
    pub duration: Duration,
    /// All that happens follows from this.
    pub seed: u64,
}

impl Experiment {
    /// A run of one second after two of warm-up, each replica on a machine of its own.
    pub fn new(scenario: Scenario, oracle: Policy, replicas: usize, profile: Profile) -> Self {
        Experiment {
            scenario,
            oracle,
            replicas,
            profile,
            one_machine: false,
            mislabel: 0.0,
            warmup: Duration::from_secs(2),
            duration: Duration::from_secs(1),
            seed: 1,
        }
    }

    /// The memory that the tables take, at least.
    pub fn table_bytes(&self) -> u64 {
        (self.scenario.size as u64)
            .saturating_mul(TableKind::Array.bytes_per_key())
            .saturating_mul(self.replicas as u64)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let refuse = |cause: String| Err(Error::Usage(cause));
        if let Err((key, cause)) = self.profile.check() {
            return refuse(format!("{key} {cause}"));
        }
        if !(1..=REPLICAS_MAX).contains(&self.replicas) {
            return refuse(format!("there must be 1 to {REPLICAS_MAX} replicas"));
        }
        if self.replicas * self.profile.workers > THREADS_MAX {
            return refuse(format!(
                "all replicas may have {THREADS_MAX} workers together"
            ));
        }
        if !(0.0..=1.0).contains(&self.mislabel) {
            return refuse("the share of wrong labels must be from 0 to 1".into());
        }
        if !(WINDOW_MIN..=SPAN_MAX).contains(&self.duration) || self.warmup > SPAN_MAX {
            return refuse(
                "the duration must be 1ms to a day, and the warm-up a day at most".into(),
            );
        }
        let updating = self
            .scenario
            .classes()
            .iter()
            .filter(|it| !it.is_read_only());
        let known: Vec<&String> = updating.map(|class| &class.name).collect();
        match self.oracle.classes().iter().find(|it| !known.contains(it)) {
            Some(name) => refuse(format!(
                "the oracle names {name:?}, but the classes with updates are {known:?}"
            )),
            None => Ok(()),
        }
    }

    pub(super) fn setting(&self) -> Setting {
        let profile = &self.profile;
        let sharing = if self.one_machine {
            "for all replicas"
        } else {
            "a node"
        };
        let mut options = format!(
            "--cores {} --workers {} --clients {} --bandwidth {} --delay {}ns",
            profile.cores,
            profile.workers,
            profile.clients,
            profile.link_mbit_per_s,
            profile.link_delay_ns,
        );
        if self.one_machine {
            options += " --one-machine";
        }
        if self.mislabel > 0.0 {
            options += &format!(" --mislabel {}", self.mislabel);
        }
        Setting {
            command: String::new(),
            hardware: format!(
                "simulated: {} cores {sharing}, links of {}b/s and {:?}, {}",
                profile.cores,
                si(profile.link_mbit_per_s * 1e6),
                nanos(profile.link_delay_ns),
                profile.origin,
            ),
            options,
        }
    }
}
