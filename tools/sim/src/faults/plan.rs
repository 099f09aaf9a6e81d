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

use super::fault::{Fault, Trigger};
use super::poison::Victims;
use super::wall_clock::WallClocks;
use super::workload::{Mix, Program};
use crate::random::RngExt;

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub struct Plan {
    pub replicas: usize,
    /// No member is removed from a cluster of this size.
    pub members_min: usize,
    pub durability: Durability,
    pub starts_from_backup: bool,
    /// It differs from the first program only in a cluster that starts from that one's backup.
    pub first_program: Program,
    /// Taken when the poison request is drawn.
    pub poison: Option<Victims>,
    pub settings: Settings,
    pub limits: Limits,
    pub layout: Layout,
    pub horizon_updates: u64,
    pub digest_interval: Duration,

    /// How long faults and requests go on.
    pub fault_phase: Duration,
    /// Drawn from evenly; a fault may be listed several times.
    pub faults: Vec<Fault>,
    pub fault_gap_max: Duration,
    pub outage_max: Duration,
    pub leader_victim_percent: u32,
    /// The share of the faults that also come while nobody leads, and then prolong that.
    pub leaderless_fault_percent: u32,
    pub aimed: Vec<Aimed>,
    /// Instead of other faults, a minority stays slow, and the rest must keep their pace.
    pub has_slow_minority: bool,
    /// Whether a majority may lose its state, after which only safety is checked.
    pub may_lose_majority: bool,
    pub network: NetworkPlan,
    pub disk_delay_max: Duration,
    pub work_delay_max: Duration,
    pub apply_delay_max: Duration,
    /// How many events may wait for the applier.
    pub inbox_max: usize,
    pub clock_skew_percent: u64,
    /// Present if the service has timers.
    pub wall_clocks: Option<WallClocks>,

    pub clients: usize,
    pub reply_loss_percent: u32,
    pub burst_gap_max: Duration,
    pub burst_max: u8,
    pub mix: Mix,
}

/// A fault that follows a trigger.
pub struct Aimed {
    pub trigger: Trigger,
    pub fault: Fault,
    pub percent: u32,
    /// How long after the trigger it may come.
    pub round_trips_max: u32,
}

/// How the network treats a frame.
#[derive(Clone, Copy)]
pub struct NetworkPlan {
    pub delay_max: Duration,
    pub keeps_order: bool,
    pub loss_percent: u32,
    pub duplicate_percent: u32,
    /// The share that takes up to several election timeouts.
    pub straggler_percent: u32,
}

impl Plan {
    /// The short run of the cluster whose backup this one starts from.
    pub fn before_backup(&self, rng: &mut Rng) -> Self {
        Self {
            replicas: 3,
            durability: Durability::Memory,
            starts_from_backup: false,
            fault_phase: ms(700),
            faults: Vec::new(),
            aimed: Vec::new(),
            mix: self.mix.clone(),
            clock_skew_percent: self.clock_skew_percent,
            wall_clocks: self.wall_clocks.map(WallClocks::earlier),
            ..Self::general(rng)
        }
    }

    /// How long one phase of Paxos may take.
    pub fn round_trip_max(&self) -> Duration {
        self.network.delay_max * 2 + self.disk_delay_max
    }

    /// A plan in which any fault may come.
    pub fn general(rng: &mut Rng) -> Self {
        let durability = rng.pick(&[Durability::Disk, Durability::Disk, Durability::Memory]);
        let burst_max = rng.pick(&[1, 3, 8]);
        let aimed_count = rng.pick(&[0, 0, 1, 3]);
        Self {
            replicas: rng.pick(&[3, 3, 3, 3, 3, 5, 5, 7]),
            durability,
            starts_from_backup: durability == Durability::Disk && rng.percent(20),
            members_min: 1,
            first_program: Program::First,
            poison: None,
            settings: settings(rng),
            limits: limits(rng),
            layout: Layout {
                segment_bytes: rng.pick(&[300, 2000, 8000]),
                growth_bytes: rng.pick(&[0, 256]),
                block_bytes: rng.pick(&[100, 4096]),
                snapshot_sync_bytes: 500,
            },
            horizon_updates: rng.pick(&[2, 8, 20, 60, 1000]),
            digest_interval: rng.pick(&[ms(200), ms(2000)]),

            fault_phase: ms(rng.u64(1500..4500)),
            faults: faults(rng, Fault::ALL, durability),
            fault_gap_max: rng.pick(&[ms(150), ms(500), ms(500), ms(1500)]),
            outage_max: rng.pick(&[ms(300), ms(1000), ms(3000)]),
            leader_victim_percent: 40,
            leaderless_fault_percent: 100,
            aimed: aimed(rng, aimed_count, durability),
            has_slow_minority: false,
            may_lose_majority: rng.percent(8),
            network: NetworkPlan {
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
            wall_clocks: None,

            clients: rng.pick(&[0, 1, 3]),
            reply_loss_percent: rng.pick(&[0, 5, 25]),
            burst_gap_max: rng.pick(&[ms(30), ms(60)]) * u32::from(burst_max + 1),
            burst_max,
            mix: Mix::draw(rng),
        }
    }
}

fn settings(rng: &mut Rng) -> Settings {
    let mut settings = Settings::default();
    settings.heartbeat = ms(50);
    settings.election_timeout = rng.pick(&[ms(200), ms(200), ms(350)]);
    settings.disk_timeout = rng.pick(&[ms(300), ms(1000)]);
    settings.laggard_timeout = rng.pick(&[ms(200), ms(1000)]);
    settings.slow_leader_margin = rng.pick(&[ms(0), ms(20)]);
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
    limits.in_flight_max = rng.pick(&[2, 1000, limits.in_flight_max]);
    limits.sessions_max = rng.pick(&[1, 2, 16]);
    limits.session_bytes_max = rng.pick(&[20, 10_000]);
    limits.subscription_gap = rng.pick(&[Duration::ZERO, limits.subscription_gap]);
    limits
}

/// Leaves out about half of `choices`, and lists some of the rest several times.
pub fn faults(rng: &mut Rng, choices: &[Fault], durability: Durability) -> Vec<Fault> {
    let mut faults = Vec::new();
    for &fault in choices.iter().filter(|it| it.is_possible(durability)) {
        faults.extend(std::iter::repeat_n(fault, rng.pick(&[0, 0, 0, 1, 1, 4])));
    }
    faults
}

pub fn aimed(rng: &mut Rng, count: u8, durability: Durability) -> Vec<Aimed> {
    let mut draw = |_| {
        let trigger = rng.pick(Trigger::ALL);
        Aimed {
            trigger,
            fault: rng.pick(trigger.faults()),
            percent: rng.pick(&[20, 50, 80]),
            round_trips_max: rng.pick(&[1, 1, 4]),
        }
    };
    let drawn = (0..count).map(&mut draw);
    drawn
        .filter(|it| it.fault.is_possible(durability))
        .collect()
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            replicas,
            durability,
            clients,
            fault_phase,
            ..
        } = self;
        let mut faults = self.faults.clone();
        faults.dedup();
        write!(
            f,
            "{replicas} replicas, {durability}, {clients} clients, {fault_phase:?} of {faults:?}"
        )?;
        for Aimed { trigger, fault, .. } in &self.aimed {
            write!(f, ", {fault:?} after {trigger:?}")?;
        }
        if self.wall_clocks.is_some() {
            write!(f, ", timers")?;
        }
        if self.has_slow_minority {
            write!(f, ", a slow minority")?;
        }
        match self.starts_from_backup {
            true => write!(f, ", from a backup"),
            false => Ok(()),
        }
    }
}
