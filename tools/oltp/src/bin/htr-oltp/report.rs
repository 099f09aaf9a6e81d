//! The result of a run, as a file and as text.

use std::path::Path;
use std::time::Duration;

use bench_hashtable::program::error::{Context, Error, Result};
use bench_hashtable::program::output;
use bench_hashtable::{NodeResult, Results, Setting, microseconds};
use htr::ReplicaId;
use htr_oltp::{Findings, Receipt, Workload};
use serde::Serialize;

use crate::probe::Reading;
use crate::window::Window;

/// One replica while no load runs.
pub struct Inspection {
    pub id: ReplicaId,
    pub reading: Reading,
    pub findings: Findings,
}

/// The result file of `bench-hashtable`, with some further fields.
#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    results: Results,
    consistent: bool,
    faults: Vec<String>,
    /// Orders, payments, delivered orders or transfers, in the warm-up too.
    acknowledged: u64,
    load_cpu_us_per_transaction: f64,
    processes: Vec<Process>,
}

#[derive(Serialize)]
struct Process {
    id: u64,
    restarted: bool,
    rss_before_bytes: u64,
    rss_after_bytes: u64,
    cpu_us_per_transaction: Option<f64>,
}

impl Report {
    pub fn new<W: Workload>(
        setting: Setting,
        window: &Window,
        before: &[Inspection],
        after: &[Inspection],
        acknowledged: &[Receipt],
        faults: Vec<String>,
    ) -> Report {
        let nodes = after.iter().enumerate();
        let nodes = nodes.map(|(rank, it)| (it.node_result(), window.tally(rank, W::CLASSES)));
        let mut results =
            Results::merge_classes(W::NAME, W::CLASSES, setting, window.length, nodes.collect());
        let ends = Vec::from_iter((0..after.len()).map(|rank| window.readings(rank)));
        let applied = ends.iter().flatten();
        let applied =
            applied.map(|(start, end)| end.applied_messages.saturating_sub(start.applied_messages));
        results.charge_backlog(&Vec::from_iter(applied));

        let committed: u64 = results.classes.iter().map(|class| class.committed).sum();
        let per_transaction = |time: Duration| 1e6 * time.as_secs_f64() / committed.max(1) as f64;
        let processes = before
            .iter()
            .zip(after)
            .zip(ends)
            .map(|((before, after), ends)| Process {
                id: after.id.0,
                restarted: before.reading.pid != after.reading.pid,
                rss_before_bytes: before.reading.rss_bytes,
                rss_after_bytes: after.reading.rss_bytes,
                cpu_us_per_transaction: ends.map(|(start, end)| {
                    per_transaction(end.cpu_time.saturating_sub(start.cpu_time))
                }),
            });
        Report {
            consistent: faults.is_empty(),
            faults,
            acknowledged: acknowledged.iter().map(|receipt| receipt.count).sum(),
            load_cpu_us_per_transaction: per_transaction(window.load_cpu_time()),
            processes: processes.collect(),
            results,
        }
    }

    /// Prints the report and writes its file. Fails if a check did.
    pub fn publish(&self, json: Option<&Path>) -> Result<()> {
        output::print(format_args!(
            "{}\n\n{}",
            output::details(&self.results),
            self.process_table()
        ))?;
        if let Some(path) = json {
            let text = serde_json::to_string_pretty(self).cannot("encode the results")?;
            output::write(path, &(text + "\n"))?;
        }
        if !self.consistent {
            return Err(Error::Failed(format!(
                "the checks failed:\n  {}",
                self.faults.join("\n  ")
            )));
        }
        output::print(format_args!(
            "\nEvery replica is consistent, and holds exactly the {} acknowledged effects.",
            self.acknowledged
        ))
    }

    fn process_table(&self) -> String {
        let header = [
            "process",
            "CPU a transaction",
            "memory before",
            "after",
            "growth an effect",
        ];
        let mib = |bytes: u64| format!("{} MiB", bytes >> 20);
        let replicas = self.processes.iter().map(|it| {
            let growth = it.rss_after_bytes.saturating_sub(it.rss_before_bytes);
            vec![
                format!(
                    "replica {}{}",
                    it.id,
                    if it.restarted { ", restarted" } else { "" }
                ),
                it.cpu_us_per_transaction.map_or("-".into(), microseconds),
                mib(it.rss_before_bytes),
                mib(it.rss_after_bytes),
                format!("{} B", growth / self.acknowledged.max(1)),
            ]
        });
        let mut load = vec![
            "load".into(),
            microseconds(self.load_cpu_us_per_transaction),
        ];
        load.resize(header.len(), "-".into());
        output::table(&header, 1, replicas.chain([load]))
    }
}

impl Inspection {
    fn node_result(&self) -> NodeResult {
        NodeResult {
            id: self.id.0,
            clock: self.findings.clock,
            digest: format!("{:016x}", self.findings.digest),
            peak_rss_bytes: self.reading.peak_rss_bytes,
            oracle: self.reading.oracle.clone(),
            leader_changes: self.reading.leader_changes,
            memory: Vec::new(),
        }
    }
}
