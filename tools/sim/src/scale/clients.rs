//! The closed loop: each of a replica's clients makes its next request when its last has finished.

use std::ops::Range;
use std::sync::Arc;

use bench_hashtable::{Counts, Latencies, Mix, Request, Scenario};
use fastrand::Rng;
use htr::{Cause, Error, Replica};
use htr_paxos::Time;
use parking_lot::Mutex;

use super::experiment::Experiment;
use super::kernel::Kernel;
use super::work::{Timed, TimedGet, TimedPut};

/// All clients of one replica.
pub struct Clients {
    replica: Replica<Timed>,
    kernel: Arc<Kernel>,
    scenario: Scenario,
    mix: Mix,
    /// Latencies count within it, and no request begins after it.
    window: Range<Time>,
    state: Mutex<State>,
}

struct State {
    rng: Rng,
    running: usize,
    latencies: Vec<Latencies>,
    /// Finished requests of each class.
    finished: Vec<u64>,
    failure: Option<Error>,
}

impl Clients {
    pub fn start(
        experiment: &Experiment,
        replica: &Replica<Timed>,
        kernel: &Arc<Kernel>,
        window: Range<Time>,
        rng: Rng,
    ) -> Arc<Clients> {
        let (scenario, running) = (&experiment.scenario, experiment.profile.clients);
        let clients = Arc::new(Clients {
            replica: replica.clone(),
            kernel: Arc::clone(kernel),
            scenario: scenario.clone(),
            mix: Mix::new(scenario, experiment.mislabel),
            window,
            state: Mutex::new(State {
                rng,
                running,
                latencies: vec![Latencies::default(); scenario.classes().len()],
                finished: vec![0; scenario.classes().len()],
                failure: None,
            }),
        });
        (0..running).for_each(|_| Arc::clone(&clients).request());
        clients
    }

    fn request(self: Arc<Self>) {
        let (began, mut state) = (self.kernel.now(), self.state.lock());
        if began >= self.window.end || state.failure.is_some() {
            state.running -= 1;
            return;
        }
        let Range { start, end } = self.window;
        let phase = (self.scenario).phase_at((began - start).div_duration_f64(end - start));
        let request = self.mix.draw(phase, &mut state.rng);
        drop(state);

        let clients = Arc::clone(&self);
        let then = move |result: Result<u32, Error>| {
            clients.record(&request, began, result);
            clients.request();
        };
        if request.class(&self.scenario).is_read_only() {
            self.replica.submit_then(TimedGet(request), then);
        } else {
            self.replica.submit_then(TimedPut(request), then);
        }
    }

    fn record(&self, request: &Request, began: Time, result: Result<u32, Error>) {
        let (now, mut state) = (self.kernel.now(), self.state.lock());
        match result {
            Ok(_) => {
                state.finished[request.label()] += 1;
                if self.window.contains(&now) {
                    state.latencies[request.label()].record(now - began);
                }
            }
            // The replica fell behind, and a snapshot hides the request's fate.
            Err(Error::Unknown(Cause::Overtaken)) => {}
            Err(error) => _ = state.failure.get_or_insert(error),
        }
    }

    /// The runs of each class so far.
    pub fn counts(&self) -> Vec<Counts> {
        let (stats, state) = (self.replica.stats(), self.state.lock());
        let classes = self.scenario.classes().iter().zip(&stats.classes);
        let counts = classes
            .zip(&state.finished)
            .map(|((class, runs), done)| Counts {
                read_only: if class.is_read_only() { *done } else { 0 },
                ..Counts::from(runs)
            });
        counts.collect()
    }

    pub fn latencies(&self) -> Vec<Latencies> {
        self.state.lock().latencies.clone()
    }

    /// Whether the window is over and every request has finished.
    pub fn are_done(&self) -> bool {
        self.state.lock().running == 0
    }

    /// Why the first request that failed did so.
    pub fn failure(&self) -> Option<String> {
        self.state.lock().failure.as_ref().map(Error::to_string)
    }
}
