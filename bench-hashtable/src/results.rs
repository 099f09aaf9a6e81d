//! The result file, and how the replicas' tallies merge into it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::scenario::Scenario;
use crate::tally::{Counts, Latencies, Tally, share};

const FORMAT: u64 = 1;
const FILE_BYTES_MAX: u64 = 64 << 20;
/// The replicas' windows do not open at quite the same moment, which can look like this much.
const BACKLOG_S_MIN: f64 = 0.1;
/// Far above any real figure, and low enough for plots to scale.
const FIGURE_MAX: f64 = 1e15;

/// One run of a whole cluster. Counts cover the measured window on all replicas.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Results {
    /// The version of this form.
    pub format: u64,
    /// The scenario's name.
    pub scenario: String,
    /// The oracle's name, or those of all replicas if they differ.
    pub oracle: String,
    /// The size of the cluster.
    pub replicas: usize,
    /// Whether it ran on virtual time.
    pub simulated: bool,
    /// The measured window, and `backlog_s`.
    pub duration_s: f64,
    /// How much longer the slowest replica would have needed for the work of the window.
    #[serde(default)]
    pub backlog_s: f64,
    /// Committed transactions a second.
    pub throughput_tps: f64,
    /// Committed updates a second.
    pub update_tps: f64,
    /// Aborted runs over all runs, read-only ones included.
    pub abort_rate: f64,
    /// SM runs over all runs of updates.
    #[serde(default)]
    pub sm_share: f64,
    /// The latency of all updates.
    #[serde(default)]
    pub update_latency_us: Percentiles,
    /// How it was run.
    #[serde(default)]
    pub setting: Setting,
    /// Each class. A mislabelled update counts under its label.
    pub classes: Vec<ClassResult>,
    /// Each replica.
    pub nodes: Vec<NodeResult>,
    /// The phases, if there are several.
    #[serde(default)]
    pub phases: Vec<PhaseResult>,
    /// The window, step by step.
    pub timeline: Vec<TimelinePoint>,
}

/// How a run was made.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setting {
    /// The command line.
    pub command: String,
    /// The machine, real or simulated.
    pub hardware: String,
    /// The options that change the work. Only runs with equal options share a plot.
    pub options: String,
}

/// What a result says of a class besides its figures.
#[derive(Clone, Copy, Debug)]
pub struct ClassLabel<'a> {
    /// The class's name.
    pub name: &'a str,
    /// Whether it is declared read-only.
    pub read_only: bool,
}

/// One class on all replicas.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClassResult {
    /// The class's name.
    pub name: String,
    /// Whether it is declared read-only. Such transactions count as DU runs.
    #[serde(default)]
    pub read_only: bool,
    /// Its transactions that committed.
    pub committed: u64,
    /// Its runs, aborted ones included.
    pub runs: Runs,
    /// Its aborted runs.
    pub aborts: Aborts,
    /// From submission to result.
    pub latency_us: Percentiles,
    /// What the first replica's oracle favoured at the end, and why.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preference: Option<String>,
}

/// Runs by mode.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Runs {
    /// In deferred update mode.
    pub du: u64,
    /// In state machine mode.
    pub sm: u64,
}

impl Runs {
    /// The share of them in SM mode.
    pub fn sm_share(&self) -> f64 {
        share(self.sm, self.du.saturating_add(self.sm))
    }
}

/// Aborts by where the conflict was found.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Aborts {
    /// Before the broadcast.
    pub local: u64,
    /// In global certification.
    pub certification: u64,
}

/// Latencies that a share of the requests stayed within.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Percentiles {
    /// Half of them.
    pub p50: u64,
    /// 99%.
    pub p99: u64,
    /// 99.9%.
    pub p999: u64,
}

impl From<&Latencies> for Percentiles {
    fn from(latencies: &Latencies) -> Self {
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|quantile| latencies.quantile_us(quantile));
        Percentiles { p50, p99, p999 }
    }
}

/// One replica at the end of the run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeResult {
    /// Its id in the cluster.
    pub id: u64,
    /// Its clock once every request had finished.
    pub clock: u64,
    /// A hash of its table at that clock.
    pub digest: String,
    /// The most memory that its process held.
    pub peak_rss_bytes: u64,
    /// Its own oracle.
    #[serde(default)]
    pub oracle: String,
    /// How many leaderships it saw begin, the first included.
    #[serde(default)]
    pub leader_changes: u64,
    /// Its memory over the window. [`Results::merge`] fills this in.
    #[serde(default)]
    pub memory: Vec<MemoryPoint>,
}

/// A process's memory at one time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct MemoryPoint {
    /// Time since the window opened.
    pub t_s: f64,
    /// Resident memory.
    pub rss_bytes: u64,
}

/// Where a phase began.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PhaseResult {
    /// The phase's name.
    pub name: String,
    /// Time since the window opened.
    pub start_s: f64,
}

/// One step of the window, on all replicas.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TimelinePoint {
    /// Its end, as time since the window opened.
    pub t_s: f64,
    /// Committed transactions a second.
    pub tps: f64,
    /// As [`Results::abort_rate`].
    #[serde(default)]
    pub abort_rate: f64,
    /// As [`Results::sm_share`].
    #[serde(default)]
    pub sm_share: f64,
}

/// A result file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct ResultsError {
    path: PathBuf,
    cause: String,
}

impl Results {
    /// Merges the replicas of a run whose window was planned to last `window`.
    pub fn merge(
        scenario: &Scenario,
        setting: Setting,
        window: Duration,
        nodes: Vec<(NodeResult, Tally)>,
    ) -> Results {
        let classes = scenario.classes().iter();
        let classes = Vec::from_iter(classes.map(|class| ClassLabel {
            name: &class.name,
            read_only: class.is_read_only(),
        }));
        Results {
            phases: phases(scenario, window),
            ..Results::merge_classes(&scenario.name, &classes, setting, window, nodes)
        }
    }

    /// The same for a workload that is not a [`Scenario`].
    pub fn merge_classes(
        workload: &str,
        labels: &[ClassLabel],
        setting: Setting,
        window: Duration,
        nodes: Vec<(NodeResult, Tally)>,
    ) -> Results {
        let (mut nodes, tallies): (Vec<_>, Vec<_>) = nodes.into_iter().unzip();
        let timeline = timeline(&tallies, window);
        for (node, tally) in nodes.iter_mut().zip(&tallies) {
            node.memory = std::iter::zip(&timeline, &tally.ticks)
                .map(|(at, tick)| MemoryPoint {
                    t_s: at.t_s,
                    rss_bytes: tick.rss_bytes,
                })
                .collect();
        }
        let spans: Duration = tallies
            .iter()
            .flat_map(|tally| &tally.ticks)
            .map(|t| t.span)
            .sum();
        let duration_s = (spans.as_secs_f64() / tallies.len().max(1) as f64).max(1e-9);
        let total: Counts = tallies
            .iter()
            .flat_map(|tally| tally.counts.iter().copied())
            .sum();
        let (classes, update_latencies) = classes(labels, &tallies);
        Results {
            format: FORMAT,
            scenario: workload.to_owned(),
            oracle: oracle_name(&nodes),
            replicas: nodes.len(),
            simulated: false,
            duration_s,
            backlog_s: 0.0,
            throughput_tps: total.committed() as f64 / duration_s,
            update_tps: total.updates as f64 / duration_s,
            abort_rate: total.abort_rate(),
            sm_share: total.sm_share(),
            update_latency_us: Percentiles::from(&update_latencies),
            setting,
            classes,
            nodes,
            phases: Vec::new(),
            timeline,
        }
    }

    /// Lowers the rates to those of the slowest replica, given how many messages each applied within
    /// the window. A majority commits without the rest, and must not be credited with their work.
    pub fn charge_backlog(&mut self, applied: &[u64]) {
        let (least, most) = (applied.iter().min(), applied.iter().max());
        let factor = least
            .zip(most)
            .map_or(1.0, |(least, most)| share(*most, *least));
        let backlog_s = self.duration_s * (factor - 1.0);
        if backlog_s > BACKLOG_S_MIN {
            (self.duration_s, self.backlog_s) = (self.duration_s + backlog_s, backlog_s);
            self.throughput_tps /= factor;
            self.update_tps /= factor;
            self.timeline
                .iter_mut()
                .for_each(|point| point.tps /= factor);
        }
    }

    /// Whether all replicas ended at the same clock and digest.
    pub fn replicas_agree(&self) -> bool {
        self.nodes
            .windows(2)
            .all(|n| (n[0].clock, &n[0].digest) == (n[1].clock, &n[1].digest))
    }

    /// Writes the result file.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        std::fs::write(path, serde_json::to_string_pretty(self)? + "\n")
    }

    /// Reads and checks a result file.
    pub fn load(path: &Path) -> Result<Results, ResultsError> {
        Results::read(path).map_err(|cause| ResultsError {
            path: path.to_owned(),
            cause,
        })
    }

    fn read(path: &Path) -> Result<Results, String> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut bytes))
            .map_err(|cause| format!("cannot read the file: {cause}"))?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let json: serde_json::Value = serde_json::from_slice(text)
            .map_err(|cause| format!("damaged, or not JSON: {cause}"))?;
        match json.get("format") {
            Some(format) if *format == FORMAT => {}
            Some(other) => return Err(format!("has format {other}; this program reads {FORMAT}")),
            None => return Err("not a result file of bench-hashtable: it has no `format`".into()),
        }
        let results: Results =
            serde_json::from_slice(text).map_err(|cause| format!("damaged results: {cause}"))?;
        match results.figure_out_of_range() {
            Some(key) => Err(format!("damaged results: `{key}` is out of range")),
            None => Ok(results),
        }
    }

    fn figure_out_of_range(&self) -> Option<&'static str> {
        let fits = |figure: f64| (0.0..=FIGURE_MAX).contains(&figure);
        let is_share = |figure: f64| (0.0..=1.0).contains(&figure);
        let mut memory = self.nodes.iter().flat_map(|node| &node.memory);
        let checks = [
            ("replicas", self.replicas > 0 && fits(self.replicas as f64)),
            ("duration_s", fits(self.duration_s)),
            ("throughput_tps", fits(self.throughput_tps)),
            ("update_tps", fits(self.update_tps)),
            ("abort_rate", is_share(self.abort_rate)),
            ("sm_share", is_share(self.sm_share)),
            (
                "phases",
                self.phases.iter().all(|phase| fits(phase.start_s)),
            ),
            (
                "timeline",
                self.timeline
                    .iter()
                    .all(|point| fits(point.t_s) && fits(point.tps)),
            ),
            ("memory", memory.all(|point| fits(point.t_s))),
        ];
        checks
            .into_iter()
            .find(|(_, holds)| !holds)
            .map(|(key, _)| key)
    }
}

fn oracle_name(nodes: &[NodeResult]) -> String {
    let mut names: Vec<&str> = nodes.iter().map(|node| node.oracle.as_str()).collect();
    if names.windows(2).all(|pair| pair[0] == pair[1]) {
        names.truncate(1);
    }
    names.join(",")
}

/// Each class, and the latencies of all updates.
fn classes(labels: &[ClassLabel], tallies: &[Tally]) -> (Vec<ClassResult>, Latencies) {
    let mut updates = Latencies::default();
    let classes = labels.iter().enumerate().map(|(index, class)| {
        let counts: Counts = tallies
            .iter()
            .filter_map(|t| t.counts.get(index).copied())
            .sum();
        let mut latencies = Latencies::default();
        tallies
            .iter()
            .filter_map(|t| t.latencies.get(index))
            .for_each(|one| latencies.merge(one));
        if !class.read_only {
            updates.merge(&latencies);
        }
        ClassResult {
            name: class.name.to_owned(),
            read_only: class.read_only,
            committed: counts.committed(),
            runs: Runs {
                du: counts.du(),
                sm: counts.sm,
            },
            aborts: Aborts {
                local: counts.local_aborts,
                certification: counts.certification_aborts,
            },
            latency_us: Percentiles::from(&latencies),
            preference: tallies
                .first()
                .and_then(|tally| tally.preferences.get(index)?.clone()),
        }
    });
    (classes.collect(), updates)
}

fn timeline(tallies: &[Tally], window: Duration) -> Vec<TimelinePoint> {
    let steps = tallies
        .iter()
        .map(|tally| tally.ticks.len())
        .min()
        .unwrap_or(0);
    let point = |step: usize| {
        let ticks = || tallies.iter().map(|tally| tally.ticks[step]);
        let counts: Counts = ticks().map(|tick| tick.counts).sum();
        let rates = ticks().map(|t| t.counts.committed() as f64 / t.span.as_secs_f64().max(1e-9));
        TimelinePoint {
            t_s: window.as_secs_f64() * (step + 1) as f64 / steps as f64,
            tps: rates.sum(),
            abort_rate: counts.abort_rate(),
            sm_share: counts.sm_share(),
        }
    };
    (0..steps).map(point).collect()
}

fn phases(scenario: &Scenario, window: Duration) -> Vec<PhaseResult> {
    let phases = scenario.phases.iter().filter(|_| scenario.phases.len() > 1);
    let start_s = |start: f64| start * window.as_secs_f64();
    phases
        .map(|p| PhaseResult {
            name: p.name.clone(),
            start_s: start_s(p.start),
        })
        .collect()
}
