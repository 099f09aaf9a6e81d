//! Publishes a replica's figures through the `metrics` facade, from a thread of their own.

use std::collections::BTreeSet;
use std::time::Duration;

use htr_tob::{Control, Problem, ProblemKind, ReplicaId, Role, Status};
use metrics::{Histogram, Label};

use crate::api::oracle::Mode;
use crate::api::stats::{ClassStats, Stats};
use crate::pipeline::instance::Instance;
use crate::pipeline::oracle::latencies::Latencies;

const ROLES: [Role; 5] = [
    Role::Leader,
    Role::Follower,
    Role::Learner,
    Role::Recovering,
    Role::Stopped,
];

/// The facade takes a histogram's samples one by one, so one round gives it about this many at most.
const SAMPLES_MAX: u64 = 20_000;

/// The series that share some labels. No metric can be set without its help text.
struct Series(Vec<Label>);

impl Series {
    fn with(&self, key: &'static str, value: impl ToString) -> Series {
        Series([&self.0[..], &[Label::new(key, value.to_string())]].concat())
    }

    fn level(&self, name: &'static str, help: &'static str, value: impl Into<f64>) {
        metrics::describe_gauge!(name, help);
        metrics::gauge!(name, self.0.clone()).set(value.into());
    }

    fn total(&self, name: &'static str, help: &'static str, value: u64) {
        metrics::describe_counter!(name, help);
        metrics::counter!(name, self.0.clone()).absolute(value);
    }

    fn histogram(&self, name: &'static str, help: &'static str) -> Histogram {
        metrics::describe_histogram!(name, help);
        metrics::histogram!(name, self.0.clone())
    }
}

/// Remembers what the last round has published.
pub(crate) struct Publisher {
    syncs: (u64, Duration),
    /// A recorder keeps a gauge's last value, so those that end must be set to 0.
    peer_problems: BTreeSet<(ReplicaId, ProblemKind)>,
}

impl Publisher {
    pub(crate) fn new<S>(instance: &Instance<S>) -> Publisher {
        let latencies = &instance.pipeline.oracle.latencies;
        latencies.get_or_init(Latencies::new);
        Publisher {
            syncs: Default::default(),
            peer_problems: BTreeSet::new(),
        }
    }

    pub(crate) fn publish<S>(&mut self, instance: &Instance<S>) {
        let (status, stats) = (instance.pipeline.status(), instance.pipeline.stats());
        let series = Series(Vec::new()).with("replica", status.id);
        publish_status(&series, &status);
        publish_stats(&series, &stats);
        publish_queues(&series, &stats);
        for class in &stats.classes {
            publish_class(&series.with("class", &class.name), class);
        }
        if let Some(latencies) = instance.pipeline.oracle.latencies.get() {
            publish_latencies(&series, latencies);
        }
        self.publish_problems(&series, status.id, &instance.problems());
        if let Some(control) = &instance.control {
            self.publish_disk(&series, control);
            publish_network(&series, control);
        }
    }

    fn publish_problems(&mut self, series: &Series, id: ReplicaId, problems: &[Problem]) {
        let present = BTreeSet::from_iter(problems.iter().map(|it| (it.replica, it.kind)));
        for &kind in ProblemKind::ALL {
            let help = "1 while the replica has a problem of this kind.";
            (series.with("kind", kind)).level("htr_problem", help, present.contains(&(id, kind)));
        }
        (self.peer_problems).extend(present.iter().filter(|(replica, _)| *replica != id));
        for seen @ (peer, kind) in &self.peer_problems {
            let help = "1 while the replica sees a problem of this kind in a peer.";
            let series = series.with("peer", peer).with("kind", kind);
            series.level("htr_peer_problem", help, present.contains(seen));
        }
    }

    fn publish_disk(&mut self, series: &Series, control: &Control) {
        let disk = control.disk_status();
        series.total("htr_syncs_total", "Syncs of the log.", disk.syncs);
        let help = "The older form of htr_sync_duration_seconds_sum.";
        let micros = disk.sync_time.as_micros() as u64;
        series.total("htr_sync_microseconds_total", help, micros);

        // The facade's counters are whole numbers, so only a histogram can add up seconds.
        let help =
            "Syncs of the log, each with the mean time of those that were published with it.";
        let histogram = series.histogram("htr_sync_duration_seconds", help);
        let count = disk.syncs.saturating_sub(self.syncs.0);
        if count > 0 {
            let took = disk.sync_time.saturating_sub(self.syncs.1);
            histogram.record_many(took.as_secs_f64() / count as f64, count as usize);
            self.syncs = (disk.syncs, disk.sync_time);
        }
    }
}

fn publish_status(series: &Series, status: &Status) {
    for role in ROLES {
        let help = "1 for the replica's present role.";
        (series.with("role", role)).level("htr_role", help, role == status.role);
    }
    let help = "1 once the replica has stopped.";
    series.level("htr_stopped", help, status.role == Role::Stopped);
    let help = "Leaderships that this process has seen begin.";
    series.total("htr_leader_changes_total", help, status.leader_changes);
    let help = "Log entries that are decided and that the applier has not taken.";
    series.level("htr_lag_entries", help, status.lag as f64);
    let help = "The log that is held in memory.";
    series.level("htr_log_bytes", help, status.log_bytes as f64);
}

fn publish_stats(series: &Series, stats: &Stats) {
    let (clock, delivered, store) = (stats.clock.0, stats.delivered, &stats.store);
    series.total("htr_commits_total", "Commits applied.", clock);
    series.total("htr_clock", "The older name of htr_commits_total.", clock);
    let help = "Batches taken from the log.";
    series.total("htr_batches_total", help, delivered.batches);
    let help = "Messages in the batches taken from the log.";
    series.total("htr_batch_messages_total", help, delivered.messages);
    let help = "The size of the batches taken from the log.";
    series.total("htr_batch_bytes_total", help, delivered.bytes);

    let help = "Client sessions in the cluster.";
    series.level("htr_sessions", help, stats.sessions as f64);
    let help = "Subscriptions on this replica.";
    series.level("htr_subscriptions", help, stats.subscriptions as f64);
    let help = "1 once another replica's digest has differed.";
    series.level("htr_digest_dispute", help, stats.digest_dispute.is_some());
    let age = (store.oldest_reader).map_or(0, |it| store.clock.0.saturating_sub(it.0));
    let help = "How far the oldest open snapshot is behind.";
    series.level("htr_oldest_reader_age_commits", help, age as f64);
    let help = "Memory held for readers and for certification.";
    series.level("htr_old_versions_bytes", help, store.held_bytes() as f64);
}

fn publish_queues(series: &Series, stats: &Stats) {
    for (queue, depth) in [
        ("unfinished", stats.unfinished),
        ("queued", stats.queued),
        ("in_flight", stats.in_flight),
        ("suspended", stats.suspended),
    ] {
        let help = "The replica's requests that are in this state.";
        (series.with("queue", queue)).level("htr_queue_depth", help, depth as f64);
    }
    for (part, share) in [
        ("applier", stats.load.applier),
        ("workers", stats.load.workers),
        ("network", stats.load.network),
        ("cores", stats.load.cores),
    ] {
        let help = "The share of time that a part is busy, or that threads wait for cores.";
        series.with("part", part).level("htr_load", help, share);
    }
}

fn publish_class(series: &Series, class: &ClassStats) {
    for (mode, runs) in [("du", class.du_runs), ("sm", class.sm_runs)] {
        let help = "Runs of this replica's requests.";
        (series.with("mode", mode)).total("htr_runs_total", help, runs);
    }
    for (stage, runs) in [
        ("local", class.local_aborts),
        ("certification", class.certification_aborts),
    ] {
        let help = "DU runs that met a conflict.";
        (series.with("stage", stage)).total("htr_aborts_total", help, runs);
    }
    for (end, runs) in [
        ("commit", class.committed),
        ("rollback", class.rollbacks),
        ("retry", class.retries),
    ] {
        let help = "Runs that ended without a conflict.";
        series.with("end", end).total("htr_ends_total", help, runs);
    }
    if let Some(preference) = &class.preference {
        let help = "1 if the oracle favours SM, 0 if DU.";
        series.level("htr_oracle_prefers_sm", help, preference.mode == Mode::Sm);
    }
}

fn publish_latencies(series: &Series, latencies: &Latencies) {
    let help = "From the start of a run that commits through the log until it is applied here.";
    let histogram = series.histogram("htr_commit_duration_seconds", help);
    let buckets = latencies.take();
    let commits: u64 = buckets.iter().map(|(_, count)| count).sum();
    let stride = commits.div_ceil(SAMPLES_MAX).max(1);
    // Rounding the running total, and not each bucket, keeps a thin tail at its true weight.
    let mut passed = 0;
    for (seconds, count) in buckets {
        let samples = (passed + count) / stride - passed / stride;
        histogram.record_many(seconds, samples as usize);
        passed += count;
    }
}

fn publish_network(series: &Series, control: &Control) {
    let network = control.network_status();
    let help = "Clients and administrators that are connected to the replica's port.";
    series.level("htr_connections", help, network.callers as f64);
    for peer in network.peers {
        let help = "1 while the link to a peer is up.";
        (series.with("peer", peer.id)).level("htr_peer_connected", help, peer.connected);
    }
}

#[cfg(test)]
mod tests {
    use metrics_exporter_prometheus::PrometheusBuilder;

    use super::*;
    use crate::{Class, Failure, Outcome, Replica, RunStats, Service, TxResult, Var};

    /// The page that a scrape gives after `publish`.
    fn page(publish: impl FnOnce()) -> String {
        let builder = PrometheusBuilder::new().set_buckets(&[0.001, 0.9, 1.1]);
        let recorder = builder.unwrap().build_recorder();
        metrics::with_local_recorder(&recorder, publish);
        recorder.handle().render()
    }

    #[track_caller]
    fn value(page: &str, name: &str, label: &str) -> f64 {
        let mut lines = page.lines();
        let line = lines.find(|it| it.starts_with(name) && it.contains(label));
        let (_, value) = line.expect(page).rsplit_once(' ').unwrap();
        value.parse().unwrap()
    }

    fn replica() -> (Replica<Var<u64>>, Publisher) {
        let replica = Replica::local(Service::new(|schema| schema.var("value", 0))).unwrap();
        let publisher = Publisher::new(replica.instance());
        (replica, publisher)
    }

    #[test]
    fn a_replica_that_has_stopped_says_so_and_has_no_other_role() {
        let (replica, mut publisher) = replica();
        for stopped in [0.0, 1.0] {
            let page = page(|| publisher.publish(replica.instance()));
            assert_eq!(value(&page, "htr_role", "leader"), 1.0 - stopped);
            for name in ["htr_role", "htr_stopped", "htr_problem"] {
                assert_eq!(value(&page, name, "stopped"), stopped, "{name}");
            }
            replica.pipeline().stop(Failure::UnknownMessage);
        }
    }

    #[test]
    fn a_problem_of_a_peer_returns_to_zero() {
        let (_replica, mut publisher) = replica();
        let slow = [Problem::new(ReplicaId(2), ProblemKind::SlowLink, "")];
        for (problems, expected) in [(&slow[..], 1.0), (&[], 0.0)] {
            let series = Series(Vec::new());
            let page = page(|| publisher.publish_problems(&series, ReplicaId(1), problems));
            assert_eq!(value(&page, "htr_peer_problem", "slow_link"), expected);
            assert_eq!(value(&page, "htr_problem", "slow_link"), 0.0);
        }
    }

    #[test]
    fn each_commit_through_the_log_is_timed_once() {
        let (replica, mut publisher) = replica();
        for new in [Some(1), None, Some(2)] {
            let done = replica.execute_fn(move |value, tx| -> TxResult<()> {
                new.into_iter().for_each(|it| value.set(tx, it));
                Ok(())
            });
            done.unwrap();
        }
        let page = page(|| (0..2).for_each(|_| publisher.publish(replica.instance())));
        assert_eq!(value(&page, "htr_commit_duration_seconds_count", ""), 2.0);
    }

    #[test]
    fn thinned_latencies_keep_their_proportions() {
        let latencies = Latencies::new();
        let mut run = RunStats::new(Class::new(0), Mode::Du, Outcome::Committed);
        for (nanos, commits) in [(1, 99_000), (1_000_000_000, 995), (u64::MAX, 5)] {
            run.broadcast = Duration::from_nanos(nanos);
            (0..commits).for_each(|_| latencies.count(&run));
        }
        let page = page(|| publish_latencies(&Series(Vec::new()), &latencies));
        let below = ["0.001", "0.9", "1.1", "+Inf"]
            .map(|bound| value(&page, "htr_commit_duration_seconds_bucket", bound));
        assert_eq!(below, [19_800.0, 19_800.0, 19_999.0, 20_000.0]);
    }
}
