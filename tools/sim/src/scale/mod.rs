//! The hashtable benchmark on more machines than are at hand.
//!
//! The production protocol, replica, store and oracles run on simulated threads, cores and links.
//! Conflicts come from real keys and real certification. Only time is modelled: a [`Profile`]
//! says what each operation costs.
//!
//! ```
//! use std::time::Duration;
//!
//! use bench_hashtable::Scenario;
//! use htr_oracle::Policy;
//! use htr_sim::scale::{self, Experiment, Profile};
//!
//! let (scenario, profile) = (Scenario::load("small")?, Profile::load("measured")?);
//! let mut experiment = Experiment::new(scenario, Policy::HybMl, 3, profile);
//! (experiment.warmup, experiment.duration) = (Duration::ZERO, Duration::from_millis(20));
//! let results = scale::run(&experiment, &false.into())?;
//! assert!(results.simulated && results.update_tps > 0.0);
//! # Ok::<(), scale::Error>(())
//! ```

mod batch;
mod cli;
mod clients;
mod cluster;
mod criterion;
mod error;
mod experiment;
mod kernel;
mod lookups;
mod network;
mod node;
mod paper;
mod port;
mod profile;
#[cfg(test)]
mod tests;
mod work;

pub use cli::Scale;
pub use cluster::run;
pub use error::Error;
pub use experiment::Experiment;
pub use profile::{Profile, ReadCosts};
