//! Runs an experiment: founds the cluster, loads it, measures, drains, and compares the replicas.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bench_hashtable::{Counts, NodeResult, Results, Tally, Tick};
use fastrand::Rng;
use htr::Role;
use htr_oracle::SmOnly;
use htr_paxos::Time;
use parking_lot::Mutex;

use super::clients::Clients;
use super::error::Error;
use super::experiment::Experiment;
use super::kernel::Scheduler;
use super::lookups::Lookups;
use super::network::Network;
use super::node::Node;
use super::port::Fabric;
use super::profile::nanos;

/// Virtual time between two looks for a failure or an interrupt.
const LOOK_INTERVAL: Duration = Duration::from_millis(5);
/// Virtual time for founding the cluster, and for finishing the last requests.
const PATIENCE: Duration = Duration::from_secs(600);
const TICKS_PER_PHASE_MIN: u32 = 10;

/// Runs an experiment to its end, or until `interrupted` is set.
pub fn run(experiment: &Experiment, interrupted: &AtomicBool) -> Result<Results, Error> {
    experiment.check()?;
    let mut rng = Rng::with_seed(experiment.seed);
    let mut cluster = Cluster::start(experiment, &mut rng, interrupted)?;
    cluster.wait("elect a leader", |cluster| {
        let mut roles = cluster.nodes.iter().map(|node| node.replica.status().role);
        roles.all(|role| matches!(role, Role::Leader | Role::Follower))
    })?;
    let tallies = cluster.measure(experiment, &mut rng)?;
    let nodes = cluster
        .finish(experiment)?
        .into_iter()
        .zip(tallies)
        .collect();

    let (scenario, setting) = (&experiment.scenario, experiment.setting());
    let mut results = Results::merge(scenario, setting, experiment.duration, nodes);
    results.simulated = true;
    if !results.replicas_agree() {
        return Err(Error::Cluster("its replicas' tables differ".into()));
    }
    Ok(results)
}

struct Cluster<'a> {
    scheduler: Scheduler,
    nodes: Vec<Arc<Node>>,
    clients: Vec<Arc<Clients>>,
    interrupted: &'a AtomicBool,
}

impl<'a> Cluster<'a> {
    fn start(
        experiment: &Experiment,
        rng: &mut Rng,
        interrupted: &'a AtomicBool,
    ) -> Result<Self, Error> {
        let (profile, replicas) = (&experiment.profile, experiment.replicas);
        let mut scheduler = Scheduler::new(nanos(profile.switch_ns));
        let fabric = Arc::new(Fabric {
            kernel: Arc::clone(&scheduler.kernel),
            profile: profile.clone(),
            network: Mutex::new(Network::new(replicas, profile)),
            lookups: Mutex::new(Lookups::new(&experiment.scenario, replicas)),
            threads: vec![OnceLock::new(); replicas],
        });
        let shared = (experiment.one_machine).then(|| scheduler.add_machine(profile.cores));
        let nodes = (0..replicas).map(|seat| {
            let machine = shared.unwrap_or_else(|| scheduler.add_machine(profile.cores));
            Node::start(
                experiment,
                &fabric,
                &mut scheduler,
                (seat, machine),
                rng.fork(),
            )
        });
        Ok(Cluster {
            nodes: nodes.collect::<Result<_, _>>()?,
            scheduler,
            clients: Vec::new(),
            interrupted,
        })
    }

    fn now(&self) -> Time {
        self.scheduler.kernel.now()
    }

    fn run_until(&mut self, time: Time) -> Result<(), Error> {
        while self.now() < time {
            self.scheduler
                .run_until(time.min(self.now() + LOOK_INTERVAL));
            if self.interrupted.load(Relaxed) {
                return Err(Error::Interrupted);
            }
            let stopped = self.nodes.iter().find_map(|node| node.replica.failure());
            let refused = || self.clients.iter().find_map(|clients| clients.failure());
            if let Some(cause) = stopped.map(|it| it.to_string()).or_else(refused) {
                return Err(Error::Cluster(cause));
            }
        }
        Ok(())
    }

    fn wait(&mut self, goal: &str, is_reached: impl Fn(&Self) -> bool) -> Result<(), Error> {
        let deadline = self.now() + PATIENCE;
        while !is_reached(self) {
            if self.now() >= deadline {
                return Err(Error::Cluster(format!("it did not {goal} in {PATIENCE:?}")));
            }
            self.run_until(self.now() + LOOK_INTERVAL)?;
        }
        Ok(())
    }

    /// For each replica, the runs of each class so far.
    fn counts(&self) -> Vec<Vec<Counts>> {
        self.clients.iter().map(|it| it.counts()).collect()
    }

    fn measure(&mut self, experiment: &Experiment, rng: &mut Rng) -> Result<Vec<Tally>, Error> {
        let (opens, duration) = (self.now() + experiment.warmup, experiment.duration);
        for node in &self.nodes {
            let (kernel, window) = (&self.scheduler.kernel, opens..opens + duration);
            let clients = Clients::start(experiment, &node.replica, kernel, window, rng.fork());
            self.clients.push(clients);
            node.begin_load();
        }
        self.run_until(opens)?;

        let phases = experiment.scenario.phases.len() as u32;
        let steps = Tally::ticks_in(duration).max(TICKS_PER_PHASE_MIN * phases);
        let (first, mut tallies) = (self.counts(), vec![Tally::default(); self.nodes.len()]);
        for step in 1..=steps {
            let began = self.now();
            self.run_until(opens + duration * step / steps)?;
            for ((tally, first), now) in tallies.iter_mut().zip(&first).zip(self.counts()) {
                let before: Counts = tally.counts.iter().copied().sum();
                tally.counts = now
                    .iter()
                    .zip(first)
                    .map(|(now, first)| *now - *first)
                    .collect();
                tally.ticks.push(Tick {
                    span: self.now() - began,
                    counts: tally.counts.iter().copied().sum::<Counts>() - before,
                    rss_bytes: 0,
                });
            }
        }
        for ((tally, node), clients) in tallies.iter_mut().zip(&self.nodes).zip(&self.clients) {
            let classes = node.replica.stats().classes.into_iter();
            let preferences = (classes.zip(experiment.scenario.classes()))
                .map(|(stats, class)| stats.preference.filter(|_| !class.is_read_only()));
            let describe = |it: htr::Preference| format!("{}: {}", it.mode, it.reason);
            tally.preferences = preferences.map(|it| it.map(describe)).collect();
            tally.latencies = clients.latencies();
        }
        Ok(tallies)
    }

    fn finish(&mut self, experiment: &Experiment) -> Result<Vec<NodeResult>, Error> {
        // Thousands of requests of one contended class would take seconds to finish in DU mode.
        self.nodes
            .iter()
            .for_each(|node| node.replica.set_oracle(SmOnly));
        self.wait("finish its requests", |cluster| {
            let clock = cluster.nodes[0].replica.clock();
            cluster.clients.iter().all(|clients| clients.are_done())
                && cluster.nodes.iter().all(|it| it.replica.clock() == clock)
        })?;
        let results = self.nodes.iter().map(|node| {
            let digest = node.replica.read(|state, view| state.table.digest(view));
            let status = node.replica.status();
            NodeResult {
                id: status.id.0 + 1,
                clock: node.replica.clock().0,
                digest: format!("{digest:016x}"),
                oracle: experiment.oracle.to_string(),
                leader_changes: status.leader_changes,
                ..NodeResult::default()
            }
        });
        Ok(results.collect())
    }
}

impl Drop for Cluster<'_> {
    /// Unfinished requests hold their clients, which hold the replica.
    fn drop(&mut self) {
        self.nodes.iter().for_each(|node| node.replica.shutdown());
    }
}
