//! Ordering 64-byte messages on three replicas, over loopback TCP and in memory.

mod closed_loop;
mod floor;
mod omni;
mod raft;
mod stream;
mod tob;
mod tuning;
mod wire;

use anyhow::Result;
use clap::ValueEnum;

use self::closed_loop::run;
pub use self::tob::configs;
use crate::sample::{Sample, Timing};

/// Messages in flight.
pub const LOADS: [u64; 3] = [1, 64, 4096];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    Floor,
    OmnipaxosPacked,
    OmnipaxosSingle,
    RaftPacked,
    TobInline,
    TobThreaded,
}

impl Row {
    pub fn label(self) -> &'static str {
        match self {
            Row::Floor => "floor: send to both, count on the first reply",
            Row::OmnipaxosPacked => "omnipaxos 0.2.4, packed",
            Row::OmnipaxosSingle => "omnipaxos 0.2.4, an entry per message",
            Row::RaftPacked => "raft 0.7.0, packed",
            Row::TobInline => "tob::Inline",
            Row::TobThreaded => "tob::start (threaded)",
        }
    }

    pub fn is_peer(self) -> bool {
        !matches!(self, Row::Floor | Row::TobInline | Row::TobThreaded)
    }

    pub fn measure(self, in_flight: u64, timing: Timing) -> Result<Sample> {
        match self {
            Row::Floor => run(floor::start()?, in_flight, timing),
            Row::OmnipaxosPacked => run(omni::start::<omni::Packed>(in_flight)?, in_flight, timing),
            Row::OmnipaxosSingle => run(omni::start::<omni::Single>(in_flight)?, in_flight, timing),
            Row::RaftPacked => run(raft::start()?, in_flight, timing),
            Row::TobInline => run(tob::start_inline()?, in_flight, timing),
            Row::TobThreaded => run(tob::start_threaded()?, in_flight, timing),
        }
    }
}
