//! The Simple scenario of the hashtable benchmark, on HTR and on other stores.

pub mod program;
mod redis;
mod stm;
mod workload;

use std::path::Path;

use anyhow::Result;
use bench_hashtable::Scenario;
use clap::ValueEnum;

use crate::sample::{Sample, Timing};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    Array,
    FastStm,
    Redis,
    HtrSingle,
    HtrBatched,
}

impl Row {
    pub fn label(self) -> &'static str {
        match self {
            Row::Array => "plain array",
            Row::FastStm => "fast-stm, unreplicated",
            Row::Redis => "Redis, two replicas, Lua",
            Row::HtrSingle => "HTR, three replicas, single reads",
            Row::HtrBatched => "HTR, three replicas, batched reads",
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
        match self {
            Row::Array => program::measure(program, &["baseline"], timing),
            Row::FastStm => stm::measure(&scenario, timing),
            Row::Redis => redis::measure(&scenario, timing),
            Row::HtrSingle => program::measure(program, &["run", "--reads", "single"], timing),
            Row::HtrBatched => program::measure(program, &["run", "--reads", "batched"], timing),
        }
    }
}
