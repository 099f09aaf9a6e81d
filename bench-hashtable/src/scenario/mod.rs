//! What a run consists of: a table's size, and classes of transactions in phases.

mod file;
mod generate;
mod load;

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A checked scenario.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scenario {
    /// Its name in results.
    pub name: String,
    /// Keys in the table.
    pub size: usize,
    /// At least one. All list the same classes in the same order.
    pub phases: Vec<Phase>,
}

/// A stretch of the measured window in which the classes do not change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Phase {
    /// Its name in plots.
    pub name: String,
    /// Where it starts, as a share of the window.
    pub start: f64,
    /// At least one.
    pub classes: Vec<Class>,
}

/// Transactions that are alike.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Class {
    /// Its name in results, and its oracle class.
    pub name: String,
    /// Its share of the requests, relative to the other weights.
    pub weight: f64,
    /// Keys that a transaction only reads.
    pub reads: usize,
    /// Keys that it then fills if empty, and empties if full.
    pub updates: usize,
    /// The first key of its range.
    pub offset: usize,
    /// Keys in its range.
    pub range: usize,
    /// How it picks keys.
    pub pattern: Pattern,
    /// A pause between the reads and the updates, which stands for computation.
    pub sleep: Duration,
}

/// How a transaction picks keys from its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pattern {
    /// Each one uniformly.
    Random,
    /// One after the other from a random start, wrapping at the range's end.
    Contiguous,
}

impl Class {
    /// Whether its transactions are declared read-only. No phase changes that.
    pub fn is_read_only(&self) -> bool {
        self.updates == 0
    }
}

impl Scenario {
    /// The classes as they are in the first phase.
    pub fn classes(&self) -> &[Class] {
        &self.phases[0].classes
    }

    /// The position of the phase at `progress`, a share of the measured window.
    pub fn phase_at(&self, progress: f64) -> usize {
        self.phases
            .iter()
            .rposition(|phase| phase.start <= progress)
            .unwrap_or(0)
    }

    /// The scenario without its read-only classes, if any class is left.
    pub fn updates_only(mut self) -> Option<Scenario> {
        for phase in &mut self.phases {
            phase.classes.retain(|class| !class.is_read_only());
        }
        (!self.classes().is_empty()).then_some(self)
    }
}

/// One line for each class of each phase.
impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} keys", self.size)?;
        for phase in &self.phases {
            if self.phases.len() > 1 {
                write!(
                    f,
                    "\nphase {}, from {:.1}%",
                    phase.name,
                    100.0 * phase.start
                )?;
            }
            for class in &phase.classes {
                let Class {
                    name,
                    weight,
                    reads,
                    updates,
                    offset,
                    pattern,
                    sleep,
                    ..
                } = class;
                write!(
                    f,
                    "\n  {name}: weight {weight}, {reads} reads, {updates} updates, "
                )?;
                write!(f, "{pattern} keys in {offset}..{}", offset + class.range)?;
                if !sleep.is_zero() {
                    write!(f, ", sleep {}", humantime::format_duration(*sleep))?;
                }
            }
        }
        Ok(())
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Pattern::Random => "random",
            Pattern::Contiguous => "contiguous",
        })
    }
}
