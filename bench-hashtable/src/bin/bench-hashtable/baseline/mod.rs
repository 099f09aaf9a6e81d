//! The same requests on one plain shared table: no transactions, no replication.
//!
//! It follows `--table` and `--reads` as a replica does, so that a run and a baseline with the
//! same options differ only in what transactions and replication cost. The exception is the
//! standard `HashMap`, which cannot prefetch.

mod array;
mod map;
mod table;
#[cfg(test)]
mod tests;

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use bench_hashtable::{Class, Counts, NodeResult, Results, Table, TableKind};

use crate::error::{Context, Result};
use crate::job::Job;
use crate::machine::Resident;
use crate::meter::{LoadTarget, Meter};
use crate::stop::Stop;
use array::PlainArray;
use map::PlainMap;
use table::PlainTable;

struct Baseline<'a> {
    job: &'a Job,
    stop: &'a Stop,
}

impl LoadTarget for Baseline<'_> {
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
    let size = job.scenario.size;
    match job.table {
        TableKind::Array => measure(&PlainArray::new(size, job.reads), job, stop, started),
        TableKind::Map => measure(&PlainMap::new(size), job, stop, started),
    }
}

fn measure(
    table: &impl PlainTable,
    job: &Job,
    stop: &Stop,
    started: impl FnOnce(),
) -> Result<Results> {
    let (meter, mut memory) = (Meter::new(job), Resident::new());
    started();
    let tally = thread::scope(|scope| {
        for client in 0..job.workers {
            let meter = &meter;
            let spawned =
                thread::Builder::new().spawn_scoped(scope, move || work(job, client, meter, table));
            spawned
                .inspect_err(|_| meter.close())
                .cannot("start a thread")?;
        }
        meter.measure(job, &mut Baseline { job, stop }, &mut memory)
    })?;
    let values = (0..job.scenario.size).map(|key| table.get(key));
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

fn work(job: &Job, client: usize, meter: &Meter, table: &impl PlainTable) {
    let (mut rng, mut began) = (job.rng(0, client), Instant::now());
    while let Some(request) = meter.next(&mut rng) {
        let class = request.class(&job.scenario);
        black_box(table.execute(&request, class));
        let ended = Instant::now();
        meter.record(&request, ended - began);
        began = ended;
    }
}
