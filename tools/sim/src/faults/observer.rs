//! The one place where a run's observations go: checkers, path counts and the trace.

use std::fmt;
use std::sync::Arc;

use htr_paxos::Time;
use htr_paxos::protocol::invariants::{self, Checker};
use parking_lot::Mutex;

use super::check::{History, Rule, Stream, Verdict, Violation};
use super::coverage::{Coverage, PATH_NAMES, Path};
use crate::event_queue::VirtualClock;
use crate::random::mix;

/// Shared with transaction bodies, which must be `Sync`; there is only ever one thread.
#[derive(Clone)]
pub struct Observer(Arc<Shared>);

struct Shared {
    clock: VirtualClock,
    verbose: bool,
    history: Mutex<History>,
    stream: Mutex<Stream>,
    consensus: Mutex<Checker>,
    findings: Mutex<Findings>,
}

#[derive(Default)]
struct Findings {
    violation: Option<Violation>,
    trace_hash: u64,
    paths: Vec<u64>,
    protocol_paths: Vec<(&'static str, u64)>,
}

impl Observer {
    pub fn new(clock: VirtualClock, verbose: bool, history: History, stream: Stream) -> Self {
        Self(Arc::new(Shared {
            clock,
            verbose,
            history: Mutex::new(history),
            stream: Mutex::new(stream),
            consensus: Mutex::default(),
            findings: Mutex::new(Findings {
                paths: vec![0; PATH_NAMES.len()],
                ..Findings::default()
            }),
        }))
    }

    pub fn history<T>(&self, look: impl FnOnce(&mut History) -> T) -> T {
        look(&mut self.0.history.lock())
    }

    pub fn stream<T>(&self, look: impl FnOnce(&mut Stream) -> T) -> T {
        look(&mut self.0.stream.lock())
    }

    /// Shows something to the checker of the invariants of Paxos.
    pub fn consensus(&self, show: impl FnOnce(&mut Checker) -> Result<(), invariants::Violation>) {
        if let Err(violation) = show(&mut self.0.consensus.lock()) {
            self.fail(Rule::Consensus, violation.to_string());
        }
    }

    /// Keeps the first violation; the run ends after the present event.
    pub fn check<T>(&self, verdict: Verdict<T>) -> Option<T> {
        let keep = |violation| {
            self.note(format_args!("VIOLATION {violation}"));
            self.0.findings.lock().violation.get_or_insert(violation);
        };
        verdict.map_err(keep).ok()
    }

    pub fn fail(&self, rule: Rule, detail: String) {
        self.check::<()>(Err(Violation { rule, detail }));
    }

    /// Adds to the hash of the trace, and says whether all is well so far.
    pub fn hash(&self, word: u64) -> bool {
        let mut findings = self.0.findings.lock();
        findings.trace_hash = mix(findings.trace_hash, word);
        findings.violation.is_none()
    }

    pub fn reach(&self, path: Path) {
        self.0.findings.lock().paths[path as usize] += 1;
    }

    pub fn reach_if(&self, reached: bool, path: Path) {
        if reached {
            self.reach(path);
        }
    }

    /// Adds the protocol's own counts, which always come in the same order.
    pub fn add_protocol_paths(&self, protocol_paths: impl Iterator<Item = (&'static str, u64)>) {
        let sums = &mut self.0.findings.lock().protocol_paths;
        for (index, (name, times)) in protocol_paths.enumerate() {
            match sums.get_mut(index) {
                Some((_, sum)) => *sum += times,
                None => sums.push((name, times)),
            }
        }
    }

    pub fn has_failed(&self) -> bool {
        self.0.findings.lock().violation.is_some()
    }

    pub fn is_verbose(&self) -> bool {
        self.0.verbose
    }

    pub fn note(&self, what: fmt::Arguments<'_>) {
        if self.0.verbose {
            let seconds = (self.0.clock.now() - Time::ZERO).as_secs_f64();
            eprintln!("{seconds:10.6} {what}");
        }
    }

    pub fn report(&self, setting: String, events: u64) -> Report {
        let findings = self.0.findings.lock();
        let mut coverage = Coverage::default();
        for (name, times) in PATH_NAMES.iter().zip(&findings.paths) {
            coverage.add("", name, *times);
        }
        for (name, times) in &findings.protocol_paths {
            coverage.add("protocol: ", name, *times);
        }
        Report {
            setting,
            violation: findings.violation.clone(),
            trace_hash: findings.trace_hash,
            events,
            coverage,
        }
    }
}

/// What one seed showed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// The cluster that the seed drew, in words.
    pub setting: String,
    /// The first rule that was broken.
    pub violation: Option<Violation>,
    /// A hash of every event with its time, every frame and every state.
    pub trace_hash: u64,
    /// How many events were simulated.
    pub events: u64,
    /// The paths that were reached.
    pub coverage: Coverage,
}
