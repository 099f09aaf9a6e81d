//! The Simple scenario of the hashtable benchmark, on HTR and on other stores.

mod redis;
mod stm;
mod workload;

use std::path::Path;

use anyhow::Result;
use bench_hashtable::Scenario;
use clap::ValueEnum;

use crate::program;
use crate::sample::{Sample, Timing};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    ArraySingle,
    Array,
    FastStm,
    Redis,
    HtrSingle,
    HtrBatched,
}

impl Row {
    pub fn label(self) -> &'static str {
        match self {
            Row::ArraySingle => "plain array, single reads",
            Row::Array => "plain array, batched reads",
            Row::FastStm => "fast-stm, unreplicated",
            Row::Redis => "Redis, two replicas, Lua",
            Row::HtrSingle => "HTR, three replicas, single reads",
            Row::HtrBatched => "HTR, three replicas, batched reads",
        }
    }

    /// The plain array that reads as this row does: with prefetching, or without.
    pub fn baseline(self) -> Row {
        match self {
            Row::Array | Row::HtrBatched => Row::Array,
            Row::ArraySingle | Row::FastStm | Row::Redis | Row::HtrSingle => Row::ArraySingle,
        }
    }

    pub fn is_peer(self) -> bool {
        matches!(self, Row::FastStm | Row::Redis)
    }

    /// Why this row cannot be measured here, if it cannot.
    pub fn obstacle(self) -> Option<&'static str> {
        (self == Row::Redis && !redis::is_installed()).then_some("redis-server is not installed")
    }

    pub fn measure(self, program: &Path, timing: Timing) -> Result<Sample> {
        let scenario = Scenario::load("simple")?;
        let bench = |command, reads| {
            let arguments = format!("{command} --scenario simple --reads {reads}");
            program::measure(program, &arguments, timing)
        };
        match self {
            Row::ArraySingle => bench("baseline", "single"),
            Row::Array => bench("baseline", "batched"),
            Row::FastStm => stm::measure(&scenario, timing),
            Row::Redis => redis::measure(&scenario, timing),
            Row::HtrSingle => bench("run", "single"),
            Row::HtrBatched => bench("run", "batched"),
        }
    }
}
