//! What a seed draws before anything happens.
//!
//! Each seed switches on only some faults and sets its own sizes, since a run in which
//! everything fails at once gets too little done to go wrong.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use htr::Limits;
use htr_paxos::storage::Layout;
use htr_paxos::{Durability, Settings};

use super::work::{KEYS_END, Key};
use crate::chance::Chance;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub struct Plan {
    pub replicas: usize,
    pub durability: Durability,
    pub settings: Settings,
    pub limits: Limits,
    pub layout: Layout,
    pub horizon_updates: u64,
    pub digest_interval: Duration,

    /// How long faults and requests go on.
    pub storm: Duration,
    /// Drawn from evenly; a fault may be listed several times.
    pub faults: Vec<Fault>,
    pub fault_gap_max: Duration,
    pub outage_max: Duration,
    /// How often a fault follows at once when a replica's view of the cluster changes.
    pub ambush_percent: u32,
    /// Whether a majority may lose its state, after which only safety is checked.
    pub reckless: bool,
    pub weather: Weather,
    pub disk_delay_max: Duration,
    pub work_delay_max: Duration,
    pub apply_delay_max: Duration,
    /// How many events may wait for the applier.
    pub inbox_max: usize,
    pub clock_skew_percent: u64,

    pub clients: usize,
    pub reply_loss_percent: u32,
    pub burst_gap_max: Duration,
    pub burst_max: u8,
    pub keys_end: Key,
    pub steps_max: u8,
}

/// How the network treats a frame.
#[derive(Clone, Copy)]
pub struct Weather {
    pub delay_max: Duration,
    pub keeps_order: bool,
    pub loss_percent: u32,
    pub duplicate_percent: u32,
    /// The share that takes up to several election timeouts.
    pub straggler_percent: u32,
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Self {
        let durability = rng.pick(&[Durability::Disk, Durability::Disk, Durability::Memory]);
        let burst_max = rng.pick(&[1, 3, 8]);
        Self {
            replicas: rng.pick(&[3, 3, 3, 3, 3, 5, 5, 7]),
            durability,
            settings: settings(rng),
            limits: limits(rng),
            layout: Layout {
                segment_bytes: rng.pick(&[300, 2000, 8000]),
                growth_bytes: rng.pick(&[0, 256]),
                block_bytes: rng.pick(&[100, 4096]),
                snapshot_sync_bytes: 500,
            },
            horizon_updates: rng.pick(&[2, 8, 40, 1000]),
            digest_interval: rng.pick(&[ms(200), ms(2000)]),

            storm: ms(rng.u64(1500..5500)),
            faults: faults(rng, durability),
            fault_gap_max: rng.pick(&[ms(150), ms(500), ms(500), ms(1500)]),
            outage_max: rng.pick(&[ms(300), ms(1000), ms(3000)]),
            ambush_percent: rng.pick(&[0, 0, 10, 30]),
            reckless: rng.percent(8),
            weather: Weather {
                delay_max: rng.pick(&[ms(1), ms(5), ms(25)]),
                keeps_order: rng.bool(),
                loss_percent: rng.pick(&[0, 0, 1, 5, 20]),
                duplicate_percent: rng.pick(&[0, 0, 2, 10]),
                straggler_percent: rng.pick(&[0, 0, 1, 5]),
            },
            disk_delay_max: rng.pick(&[ms(1), ms(10), ms(60)]),
            work_delay_max: rng.pick(&[ms(0), ms(2), ms(20)]),
            apply_delay_max: rng.pick(&[ms(0), ms(5), ms(40)]),
            inbox_max: rng.pick(&[1, 4, 64]),
            clock_skew_percent: rng.pick(&[0, 0, 25]),

            clients: rng.pick(&[0, 1, 3]),
            reply_loss_percent: rng.pick(&[0, 5, 25]),
            burst_gap_max: rng.pick(&[ms(30), ms(60)]) * u32::from(burst_max + 1),
            burst_max,
            keys_end: rng.pick(&[2, 8, 12, KEYS_END]),
            steps_max: rng.pick(&[2, 4, 8]),
        }
    }
}

fn settings(rng: &mut Rng) -> Settings {
    let mut settings = Settings::default();
    settings.heartbeat = ms(50);
    settings.election_timeout = rng.pick(&[ms(200), ms(200), ms(350)]);
    settings.disk_timeout = rng.pick(&[ms(300), ms(1000)]);
    settings.laggard_timeout = rng.pick(&[ms(200), ms(1000)]);
    settings.message_bytes_max = 1000;
    settings.batch_bytes_max = rng.pick(&[1, 200, 4000]);
    settings.pipeline_bytes_max = rng.pick(&[200, 1000, 50_000]);
    settings.send_bytes_max = rng.pick(&[200, 2000, 50_000]);
    settings.backlog_bytes_max = rng.pick(&[500, 5000, 50_000]);
    settings.retained_bytes_max = rng.pick(&[1, 500, 3000, 100_000]);
    settings.snapshot_interval_bytes = rng.pick(&[500, 3000, 100_000]);
    settings.chunk_bytes_max = rng.pick(&[64, 300, 10_000]);
    settings
}

fn limits(rng: &mut Rng) -> Limits {
    let mut limits = Limits::default();
    limits.transaction_bytes_max = rng.pick(&[90, 900, 900, 900]);
    limits.requests_max = rng.pick(&[10, 1000]);
    limits.in_flight_max = rng.pick(&[2, 1000, 1000]);
    limits.sessions_max = rng.pick(&[1, 2, 16]);
    limits.session_bytes_max = rng.pick(&[20, 10_000]);
    limits
}

fn faults(rng: &mut Rng, durability: Durability) -> Vec<Fault> {
    let on_disk = Fault::ON_DISK
        .iter()
        .filter(|_| durability == Durability::Disk);
    let mut faults = Vec::new();
    for &fault in Fault::ANYWHERE.iter().chain(on_disk) {
        faults.extend(std::iter::repeat_n(fault, rng.pick(&[0, 0, 0, 1, 1, 4])));
    }
    faults
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            replicas,
            durability,
            clients,
            storm,
            ..
        } = self;
        let mut faults = self.faults.clone();
        faults.dedup();
        write!(
            f,
            "{replicas} replicas, {durability}, {clients} clients, {storm:?} of {faults:?}"
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    CutLink,
    /// Cuts the victim off from all, in one direction or both.
    Isolate,
    /// Isolates the victim, and only the others notice: a leader then rules beside its successor.
    Depose,
    Partition,
    /// Leaves only the victim's links.
    Hub,
    Pause,
    Kill,
    StallApplier,
    HangDisk,
    DropClient,
    Transfer,
    AddMember,
    RemoveMember,
    PowerLoss,
    Blackout,
    CrashInWrite,
    FailDisk,
    Wipe,
    Damage,
}

impl Fault {
    pub const ANYWHERE: &[Self] = &[
        Self::CutLink,
        Self::Isolate,
        Self::Depose,
        Self::Partition,
        Self::Hub,
        Self::Pause,
        Self::Kill,
        Self::Kill,
        Self::StallApplier,
        Self::HangDisk,
        Self::DropClient,
        Self::Transfer,
        Self::AddMember,
        Self::RemoveMember,
    ];
    pub const ON_DISK: &[Self] = &[
        Self::PowerLoss,
        Self::Blackout,
        Self::CrashInWrite,
        Self::FailDisk,
        Self::Wipe,
        Self::Damage,
    ];
}
