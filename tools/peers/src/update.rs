//! Small HTR updates (2 reads, 2 writes), with one request in flight in the whole cluster.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bench_hashtable::{Mix, Put, Reads, Scenario, Table, TableKind};
use clap::ValueEnum;
use htr::{Options, Replica, Role};
use htr_oracle::Policy;

use crate::ordering::configs;
use crate::sample::{Latencies, PATIENCE, Sample, Timing};

/// Where the requests are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    Leader,
    Follower,
}

impl Row {
    pub fn label(self) -> &'static str {
        match self {
            Row::Leader => "HTR small update, at the leader",
            Row::Follower => "HTR small update, at a follower",
        }
    }

    pub fn measure(self, timing: Timing) -> Result<Sample> {
        let scenario = Scenario::load("small")?;
        let start = |config| {
            let service = Table::service(&scenario, TableKind::Array, Reads::Single);
            let builder = Replica::builder(service).oracle(Policy::default().build());
            Ok(builder.start(config)?)
        };
        let replicas: Vec<_> = configs()?.into_iter().map(start).collect::<Result<_>>()?;
        let role = match self {
            Row::Leader => Role::Leader,
            Row::Follower => Role::Follower,
        };
        let sample = closed_loop(find(&replicas, role)?, &scenario, timing)?;
        check_agreement(&replicas)?;
        Ok(sample)
    }
}

fn find(replicas: &[Replica<Table>], role: Role) -> Result<&Replica<Table>> {
    let (start, with) = (Instant::now(), |role| {
        replicas.iter().find(|it| it.status().role == role)
    });
    loop {
        if let Some(replica) = with(Role::Leader).and(with(role)) {
            return Ok(replica);
        }
        ensure!(start.elapsed() < PATIENCE, "no leader was elected");
        thread::sleep(Duration::from_millis(10));
    }
}

fn closed_loop(replica: &Replica<Table>, scenario: &Scenario, timing: Timing) -> Result<Sample> {
    let (mix, mut rng) = (Mix::new(scenario, 0.0), fastrand::Rng::with_seed(1));
    let (mut latencies, mut finished) = (Latencies::new(), 0u64);
    let mut began = Instant::now();
    let opens = began + timing.warmup;
    while began < opens + timing.window {
        replica.execute(Put(mix.draw(0, &mut rng)))?;
        let ended = Instant::now();
        if ended >= opens {
            latencies.record(ended - began);
            finished += 1;
        }
        began = ended;
    }
    Ok(Sample {
        per_second: finished as f64 / (began - opens).as_secs_f64(),
        median_latency_us: latencies.median_us(),
    })
}

fn check_agreement(replicas: &[Replica<Table>]) -> Result<()> {
    let mut digests = Vec::new();
    for replica in replicas {
        replica.with(Options::new().timeout(PATIENCE)).sync()?;
        digests.push(replica.read(Table::digest));
    }
    let agree = digests.windows(2).all(|pair| pair[0] == pair[1]);
    ensure!(agree, "the replicas' tables differ: {digests:x?}");
    Ok(())
}
