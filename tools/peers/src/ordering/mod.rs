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
use htr_tob::NetworkSettings;

use self::closed_loop::run;
pub use self::tob::configs;
use crate::sample::{Sample, Timing};

/// Messages in flight.
pub const LOADS: [u64; 3] = [1, 64, 4096];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    Floor,
    FloorPolling,
    OmnipaxosPacked,
    OmnipaxosPolling,
    OmnipaxosSingle,
    RaftPacked,
    RaftPolling,
    TobInline,
    TobThreaded,
}

impl Row {
    pub fn label(self) -> &'static str {
        match self {
            Row::Floor => "floor: send to both, count on the first reply",
            Row::FloorPolling => "floor, polling",
            Row::OmnipaxosPacked => "omnipaxos 0.2.4, packed",
            Row::OmnipaxosPolling => "omnipaxos 0.2.4, packed, polling",
            Row::OmnipaxosSingle => "omnipaxos 0.2.4, an entry per message",
            Row::RaftPacked => "raft 0.7.0, packed",
            Row::RaftPolling => "raft 0.7.0, packed, polling",
            Row::TobInline => "tob::Inline",
            Row::TobThreaded => "tob::start (threaded)",
        }
    }

    pub fn is_peer(self) -> bool {
        !matches!(
            self,
            Row::Floor | Row::FloorPolling | Row::TobInline | Row::TobThreaded
        )
    }

    pub fn measure(self, in_flight: u64, timing: Timing) -> Result<Sample> {
        let polls = matches!(
            self,
            Row::FloorPolling | Row::OmnipaxosPolling | Row::RaftPolling
        );
        let poll_time = polls.then(|| NetworkSettings::default().poll_time);
        let mesh = || wire::mesh(poll_time.unwrap_or_default());
        match self {
            Row::Floor | Row::FloorPolling => run(floor::start(mesh()?), in_flight, timing),
            Row::OmnipaxosPacked | Row::OmnipaxosPolling => run(
                omni::start::<omni::Packed>(mesh()?, in_flight)?,
                in_flight,
                timing,
            ),
            Row::OmnipaxosSingle => run(
                omni::start::<omni::Single>(mesh()?, in_flight)?,
                in_flight,
                timing,
            ),
            Row::RaftPacked | Row::RaftPolling => run(raft::start(mesh()?)?, in_flight, timing),
            Row::TobInline => run(tob::start_inline()?, in_flight, timing),
            Row::TobThreaded => run(tob::start_threaded()?, in_flight, timing),
        }
    }
}
