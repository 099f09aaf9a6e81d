//! The workloads of `htr-oltp`, on HTR and on databases that are as durable and as replicated.

mod closed_loop;
mod peer;
mod postgres;
mod server;
mod tarantool;
#[cfg(test)]
mod tests;
mod translate;

use std::path::Path;

use anyhow::{Error, Result, bail};
use clap::{Args, ValueEnum, value_parser};
use htr_oltp::tpcc::{Scale, Tpcc};
use htr_oltp::transfers::Transfers;

use crate::program;
use crate::sample::{Sample, Timing};
use closed_loop::Concurrency;
use postgres::{Commits, Postgres};
use tarantool::Tarantool;
use translate::Portable;

/// With as many requests in flight as `htr-oltp transfers` has.
pub const SMALL: &str = "run --scenario small --durability disk --clients 1024";
const ACCOUNTS: u64 = 10_000;
const HOT_ACCOUNTS: u64 = 10;
const WAREHOUSES: u16 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    Htr,
    Postgres,
    PostgresGrouped,
    Tarantool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Work {
    Transfers,
    HotTransfers,
    Tpcc,
}

/// Overrides a peer's load, to look for a better one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Args)]
pub struct Tuning {
    /// Connections to a peer, each with a thread.
    #[arg(long, value_parser = value_parser!(u16).range(1..=256))]
    connections: Option<u16>,
    /// Requests in flight on each.
    #[arg(long, value_parser = value_parser!(u16).range(1..=4096))]
    depth: Option<u16>,
}

impl Work {
    pub fn label(self) -> &'static str {
        match self {
            Work::Transfers => "transfers",
            Work::HotTransfers => "transfers, hot",
            Work::Tpcc => "tpcc",
        }
    }
}

impl Row {
    pub fn label(self) -> &'static str {
        match self {
            Row::Htr => "HTR",
            Row::Postgres => "PostgreSQL",
            Row::PostgresGrouped => "PostgreSQL, one wait for each pipeline",
            Row::Tarantool => "Tarantool",
        }
    }

    /// Why this row cannot be measured here, if it cannot.
    pub fn obstacle(self) -> Option<&'static str> {
        match self {
            Row::Htr => None,
            Row::Postgres | Row::PostgresGrouped => postgres::programs()
                .is_none()
                .then_some("postgres is not installed"),
            Row::Tarantool => server::on_path(tarantool::PROGRAM)
                .is_none()
                .then_some("tarantool is not installed"),
        }
    }

    /// Connections, and requests in flight on each.
    fn best_load(self, work: Work) -> (u16, u16) {
        match (self, work) {
            (Row::Postgres, Work::Transfers) => (64, 8),
            (Row::Postgres, _) => (16, 8),
            (Row::PostgresGrouped, Work::Tpcc) => (4, 32),
            (Row::PostgresGrouped, _) => (4, 256),
            (_, Work::Tpcc) => (2, 192),
            _ => (2, 1536),
        }
    }

    pub fn measure(
        self,
        work: Work,
        tuning: Tuning,
        htr_oltp: &Path,
        timing: Timing,
    ) -> Result<Sample> {
        if let Some(obstacle) = self.obstacle() {
            bail!(obstacle);
        }
        let (connections, depth) = self.best_load(work);
        let cell = Cell {
            row: self,
            htr_oltp,
            load: Concurrency {
                connections: tuning.connections.unwrap_or(connections).into(),
                depth: tuning.depth.unwrap_or(depth).into(),
            },
            timing,
        };
        let transfers = |hot| Transfers::new(ACCOUNTS, hot).map_err(Error::msg);
        match work {
            Work::Transfers => cell.measure(&transfers(0)?, ""),
            Work::HotTransfers => {
                cell.measure(&transfers(HOT_ACCOUNTS)?, &format!(" --hot {HOT_ACCOUNTS}"))
            }
            Work::Tpcc => cell.measure(&Tpcc(Scale::new(WAREHOUSES, 1).map_err(Error::msg)?), ""),
        }
    }
}

struct Cell<'a> {
    row: Row,
    htr_oltp: &'a Path,
    load: Concurrency,
    timing: Timing,
}

impl Cell<'_> {
    fn measure<W: Portable>(&self, workload: &W, skew_flags: &str) -> Result<Sample> {
        let Cell { load, timing, .. } = *self;
        let postgres = |commits| {
            closed_loop::measure(
                || Postgres::start(workload, commits),
                workload,
                load,
                timing,
            )
        };
        match self.row {
            Row::Htr => {
                let arguments = format!("{} {}{skew_flags}", W::NAME, workload.data_flags());
                program::measure(self.htr_oltp, &arguments, timing)
            }
            Row::Postgres => postgres(Commits::EachWaits),
            Row::PostgresGrouped => postgres(Commits::Grouped),
            Row::Tarantool => {
                closed_loop::measure(|| Tarantool::start(workload), workload, load, timing)
            }
        }
    }
}
