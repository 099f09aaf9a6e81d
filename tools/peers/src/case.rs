//! One cell of a table, and how it is measured in a process of its own.

use std::fmt;
use std::process::Command;

use anyhow::Result;
use clap::{Subcommand, ValueEnum};
use humantime::format_duration;

use crate::child::output_of;
use crate::program::{self, Programs};
use crate::sample::{Sample, Timing};
use crate::{ordering, services, transactions, update};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Subcommand)]
pub enum Case {
    /// A row of the ordering table at one load.
    Ordering {
        row: ordering::Row,
        #[arg(value_parser = load)]
        in_flight: u64,
    },
    /// A row of the table of small updates.
    Update { row: update::Row },
    /// A row of the Simple scenario.
    Transactions { row: transactions::Row },
    /// HTR's `small` scenario on disk, which the services are set against.
    Small,
    /// A row of the table of services, on one workload.
    Services {
        row: services::Row,
        work: services::Work,
        #[command(flatten)]
        tuning: services::Tuning,
    },
}

fn load(text: &str) -> Result<u64, String> {
    let load = text.parse().ok().filter(|it| ordering::LOADS.contains(it));
    load.ok_or(format!("the loads are {:?}", ordering::LOADS))
}

impl Case {
    pub fn service(row: services::Row, work: services::Work) -> Case {
        let tuning = services::Tuning::default();
        Case::Services { row, work, tuning }
    }

    pub fn is_service(&self) -> bool {
        matches!(self, Case::Small | Case::Services { .. })
    }

    pub fn measure(self, programs: &Programs, timing: Timing) -> Result<Sample> {
        match self {
            Case::Ordering { row, in_flight } => row.measure(in_flight, timing),
            Case::Update { row } => row.measure(timing),
            Case::Transactions { row } => row.measure(&programs.bench_hashtable, timing),
            Case::Small => program::measure(&programs.bench_hashtable, services::SMALL, timing),
            Case::Services { row, work, tuning } => {
                row.measure(work, tuning, &programs.htr_oltp, timing)
            }
        }
    }

    /// A new process inherits no heap and no threads from the rows before it.
    pub fn measure_apart(self, programs: &Programs, timing: Timing) -> Result<Sample> {
        let output = output_of(
            Command::new(std::env::current_exe()?)
                .args(["--warmup", &format_duration(timing.warmup).to_string()])
                .args(["--window", &format_duration(timing.window).to_string()])
                .arg("--bench-hashtable")
                .arg(&programs.bench_hashtable)
                .arg("--htr-oltp")
                .arg(&programs.htr_oltp)
                .arg("one")
                .args(self.to_string().split(' ')),
        )?;
        Ok(serde_json::from_slice(&output)?)
    }
}

/// As it is written on the command line.
impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Case::Ordering { row, in_flight } => write!(f, "ordering {} {in_flight}", name(row)),
            Case::Update { row } => write!(f, "update {}", name(row)),
            Case::Transactions { row } => write!(f, "transactions {}", name(row)),
            Case::Small => write!(f, "small"),
            Case::Services { row, work, .. } => write!(f, "services {} {}", name(row), name(work)),
        }
    }
}

fn name(row: &impl ValueEnum) -> String {
    let value = row.to_possible_value().expect("no row is skipped");
    value.get_name().to_owned()
}
