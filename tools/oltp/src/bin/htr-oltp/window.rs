//! What was sampled in the measured window, and the tallies that follow from it.

use std::time::{Duration, Instant};

use bench_hashtable::{ClassLabel, Counts, Latencies, Tally, Tick};

use crate::load::Load;
use crate::probe::{self, Reading};

pub struct Window {
    pub length: Duration,
    /// One at each end of each step.
    pub samples: Vec<Sample>,
    /// By replica and class.
    pub latencies: Vec<Vec<Latencies>>,
}

pub struct Sample {
    at: Instant,
    /// By replica and class, as the clients counted them.
    committed: Vec<Vec<u64>>,
    load_cpu_time: Duration,
    /// By replica, if it answered.
    pub readings: Vec<Option<Reading>>,
}

impl Sample {
    pub fn take(load: &Load) -> Sample {
        Sample {
            at: Instant::now(),
            committed: load.committed(),
            load_cpu_time: probe::cpu_time(),
            readings: Vec::new(),
        }
    }
}

/// Two readings of one process.
fn readings<'a>(
    rank: usize,
    start: &'a Sample,
    end: &'a Sample,
) -> Option<(&'a Reading, &'a Reading)> {
    let both = start.readings[rank]
        .as_ref()
        .zip(end.readings[rank].as_ref());
    both.filter(|(start, end)| start.pid == end.pid)
}

fn runs(rank: usize, class: usize, start: &Sample, end: &Sample) -> Counts {
    let runs = readings(rank, start, end).map(|(start, end)| end.runs[class] - start.runs[class]);
    runs.unwrap_or_default()
}

/// The share of a step's requests that ended in SM mode. It covers all replicas, since clients move
/// when theirs dies. If the replicas saw none end in the step, it is the share since their start.
fn sm_share(class: usize, start: &Sample, end: &Sample) -> f64 {
    let mut all: Counts = (0..end.readings.len())
        .map(|rank| runs(rank, class, start, end))
        .sum();
    if all.updates == 0 {
        all = end.readings.iter().flatten().map(|it| it.runs[class]).sum();
    }
    all.sm.min(all.updates) as f64 / all.updates.max(1) as f64
}

impl Window {
    fn ends(&self) -> (&Sample, &Sample) {
        (&self.samples[0], &self.samples[self.samples.len() - 1])
    }

    /// A replica's readings at both ends, unless it was restarted in between.
    pub fn readings(&self, rank: usize) -> Option<(&Reading, &Reading)> {
        let (start, end) = self.ends();
        readings(rank, start, end)
    }

    pub fn load_cpu_time(&self) -> Duration {
        let (start, end) = self.ends();
        end.load_cpu_time - start.load_cpu_time
    }

    /// Commits are what the clients were told, which survives a crash. Modes and aborts are known
    /// only to the replicas.
    pub fn tally(&self, rank: usize, classes: &[ClassLabel]) -> Tally {
        let last = self.ends().1.readings[rank].as_ref();
        let mut tally = Tally {
            counts: vec![Counts::default(); classes.len()],
            latencies: self.latencies[rank].clone(),
            preferences: last.map(|it| it.preferences.clone()).unwrap_or_default(),
            ticks: Vec::new(),
        };
        for (start, end) in self.samples.iter().zip(&self.samples[1..]) {
            let mut counts = Counts::default();
            for (class, label) in classes.iter().enumerate() {
                let committed = end.committed[rank][class] - start.committed[rank][class];
                let own = match label.read_only {
                    true => Counts {
                        read_only: committed,
                        ..Counts::default()
                    },
                    false => Counts {
                        updates: committed,
                        sm: (committed as f64 * sm_share(class, start, end)).round() as u64,
                        ..runs(rank, class, start, end)
                    },
                };
                tally.counts[class] = tally.counts[class] + own;
                counts = counts + own;
            }
            let rss_bytes = end.readings[rank].as_ref().map_or(0, |it| it.rss_bytes);
            tally.ticks.push(Tick {
                span: end.at - start.at,
                counts,
                rss_bytes,
            });
        }
        tally
    }
}
