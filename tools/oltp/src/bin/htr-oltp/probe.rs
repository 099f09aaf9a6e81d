//! A query through which the load reads a replica's counters, since its port is all that a real
//! cluster offers.

use std::sync::OnceLock;
use std::time::Duration;

use bench_hashtable::Counts;
use bench_hashtable::program::machine::Resident;
use htr::{Query, Replica, View};
use htr_oltp::Workload;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::cli::ReplicaArgs;

type Source = Box<dyn Fn() -> Reading + Send + Sync>;

/// A query is given the collections alone, and this one is about the process.
static SOURCE: OnceLock<Source> = OnceLock::new();

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Probe;

/// A replica's process at one moment.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reading {
    /// Tells a restarted replica, whose counters began anew.
    pub pid: u32,
    /// The workload and the flags of its data.
    pub data: String,
    pub oracle: String,
    pub durability: String,
    /// For each class of the workload, the runs of the requests that this replica took.
    pub runs: Vec<Counts>,
    pub preferences: Vec<Option<String>>,
    pub applied_messages: u64,
    pub leader_changes: u64,
    pub cpu_time: Duration,
    pub rss_bytes: u64,
    pub peak_rss_bytes: u64,
}

impl<S> Query<S> for Probe {
    const NAME: &str = "probe";
    type Output = Reading;

    fn run(&self, _: &S, _: &mut View) -> Reading {
        // A probe can arrive in the instant between the replica's start and `serve`.
        SOURCE.wait()()
    }
}

pub fn data<W: Workload>(workload: &W) -> String {
    format!("{} {}", W::NAME, workload.data_flags())
}

/// Makes probes answer for this replica.
pub fn serve<W: Workload>(workload: &W, replica: &Replica<W::State>, args: &ReplicaArgs) {
    let (data, replica) = (data(workload), replica.clone());
    let (oracle, durability) = (args.oracle.to_string(), args.durability);
    let read = move || {
        let (stats, mut memory) = (replica.stats(), Resident::new());
        let classes = W::CLASSES.iter();
        let classes = classes.map(|class| stats.classes.iter().find(|it| it.name == class.name));
        let (runs, preferences) = classes
            .map(|class| {
                let runs = class.map(|it| Counts {
                    updates: it.committed + it.rollbacks,
                    ..Counts::from(it)
                });
                let preference = class.and_then(|it| it.preference.as_ref());
                let preference = preference.map(|it| format!("{}: {}", it.mode, it.reason));
                (runs.unwrap_or_default(), preference)
            })
            .unzip();
        Reading {
            pid: std::process::id(),
            data: data.clone(),
            oracle: oracle.clone(),
            durability: format!("{durability:?}").to_lowercase(),
            runs,
            preferences,
            applied_messages: stats.delivered.messages,
            leader_changes: replica.status().leader_changes,
            cpu_time: cpu_time(),
            rss_bytes: memory.bytes(),
            peak_rss_bytes: memory.peak_bytes(),
        }
    };
    SOURCE.get_or_init(|| Box::new(read));
}

/// Of all threads of this process.
pub fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}
