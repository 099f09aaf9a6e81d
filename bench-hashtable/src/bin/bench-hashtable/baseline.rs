//! The same requests on one plain shared array: no transactions, no replication.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use bench_hashtable::{Class, Counts, NodeResult, Request, Results, Table};

use crate::error::{Context, Result};
use crate::job::Job;
use crate::machine::Resident;
use crate::meter::{Meter, Subject};
use crate::stop::Stop;

/// A cell is 0 when empty, or this bit and its value. It is as wide as one of the store.
const FULL: u64 = 1 << 32;

struct Plain<'a> {
    job: &'a Job,
    stop: &'a Stop,
}

impl Subject for Plain<'_> {
    fn counts(&self, finished: &[u64]) -> Vec<Counts> {
        let counts = |(class, &finished): (&Class, &u64)| match class.is_read_only() {
            true => Counts {
                read_only: finished,
                ..Counts::default()
            },
            false => Counts {
                updates: finished,
                ..Counts::default()
            },
        };
        self.job
            .scenario
            .classes()
            .iter()
            .zip(finished)
            .map(counts)
            .collect()
    }

    fn check(&mut self, _measured: Duration) -> Result<()> {
        self.stop.check()
    }
}

pub fn run(job: &Job, stop: &Stop, started: impl FnOnce()) -> Result<Results> {
    let cell = |key| AtomicU64::new(Table::first_value(key).map_or(0, |it| FULL | u64::from(it)));
    let cells: Vec<AtomicU64> = (0..job.scenario.size).map(cell).collect();
    let (meter, mut memory) = (Meter::new(job), Resident::new());
    started();
    let tally = thread::scope(|scope| {
        for client in 0..job.workers {
            let (meter, cells) = (&meter, &cells);
            let spawned =
                thread::Builder::new().spawn_scoped(scope, move || work(job, client, meter, cells));
            spawned
                .inspect_err(|_| meter.close())
                .cannot("start a thread")?;
        }
        meter.measure(job, &mut Plain { job, stop }, &mut memory)
    })?;
    let values = cells
        .iter()
        .map(|cell| cell.load(Relaxed))
        .map(|it| (it != 0).then_some(it as u32));
    let node = NodeResult {
        digest: format!("{:016x}", Table::digest_of(values)),
        peak_rss_bytes: memory.peak_bytes(),
        oracle: "baseline".into(),
        ..NodeResult::default()
    };
    Ok(Results::merge(
        &job.scenario,
        job.setting(),
        job.duration,
        vec![(node, tally)],
    ))
}

fn work(job: &Job, client: usize, meter: &Meter, cells: &[AtomicU64]) {
    let (mut rng, mut began) = (job.rng(0, client), Instant::now());
    while let Some(request) = meter.next(&mut rng) {
        let class = request.class(&job.scenario);
        black_box(execute(&request, class, cells));
        let ended = Instant::now();
        meter.record(&request, ended - began);
        began = ended;
    }
}

fn execute(request: &Request, class: &Class, cells: &[AtomicU64]) -> u32 {
    let full = request.reads(class).fold(0, |full, key| {
        full + (cells[key].load(Relaxed) / FULL) as u32
    });
    if !class.sleep.is_zero() {
        thread::sleep(class.sleep);
    }
    for key in request.updates(class) {
        let empty = cells[key].load(Relaxed) == 0;
        cells[key].store(
            if empty {
                FULL | u64::from(full ^ key as u32)
            } else {
                0
            },
            Relaxed,
        );
    }
    full
}
