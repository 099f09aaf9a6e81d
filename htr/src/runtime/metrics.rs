//! Publishes a replica's figures through the `metrics` facade, from a thread of their own.

use htr_tob::{Control, Role};
use metrics::{counter, gauge};

use crate::api::oracle::Mode;
use crate::api::stats::ClassStats;
use crate::pipeline::stages::Pipeline;

const ROLES: [Role; 4] = [
    Role::Leader,
    Role::Follower,
    Role::Learner,
    Role::Recovering,
];

pub(crate) fn publish<S>(pipeline: &Pipeline<S>, control: Option<&Control>) {
    let (status, stats) = (pipeline.cx.tob.status(), pipeline.stats());
    let has_stopped = pipeline.cx.stop.failure().is_some();
    let id = status.id.to_string();
    let level = |name: &'static str, value: f64| gauge!(name, "replica" => id.clone()).set(value);
    let total = |name: &'static str, value| counter!(name, "replica" => id.clone()).absolute(value);
    let part = |name: &'static str, key: &'static str, label: String, value: f64| {
        gauge!(name, "replica" => id.clone(), key => label).set(value);
    };

    for role in ROLES {
        part(
            "htr_role",
            "role",
            role.to_string(),
            f64::from(role == status.role && !has_stopped),
        );
    }
    level("htr_stopped", f64::from(has_stopped));
    total("htr_leader_changes_total", status.leader_changes);
    level("htr_lag_entries", status.lag as f64);
    level("htr_log_bytes", status.log_bytes as f64);
    total("htr_clock", stats.clock.0);
    total("htr_batches_total", stats.delivered.batches);
    total("htr_batch_messages_total", stats.delivered.messages);
    total("htr_batch_bytes_total", stats.delivered.bytes);
    level("htr_sessions", stats.sessions as f64);
    level(
        "htr_digest_dispute",
        f64::from(stats.digest_dispute.is_some()),
    );

    let queues = [
        ("unfinished", stats.unfinished),
        ("queued", stats.queued),
        ("in_flight", stats.in_flight),
        ("suspended", stats.suspended),
    ];
    for (queue, depth) in queues {
        part("htr_queue_depth", "queue", queue.into(), depth as f64);
    }
    let load = stats.load;
    for (name, share) in [
        ("applier", load.applier),
        ("workers", load.workers),
        ("network", load.network),
        ("cores", load.cores),
    ] {
        part("htr_load", "part", name.into(), share.into());
    }

    let store = &stats.store;
    let oldest = store.oldest_reader.unwrap_or(store.clock);
    level(
        "htr_oldest_reader_age_commits",
        store.clock.0.saturating_sub(oldest.0) as f64,
    );
    level("htr_old_versions_bytes", store.held_bytes() as f64);

    if let Some(control) = control {
        let (disk, network) = (control.disk_status(), control.network_status());
        total("htr_syncs_total", disk.syncs);
        total(
            "htr_sync_microseconds_total",
            disk.sync_time.as_micros() as u64,
        );
        level("htr_connections", network.callers as f64);
        for peer in network.peers {
            part(
                "htr_peer_connected",
                "peer",
                peer.id.to_string(),
                f64::from(peer.connected),
            );
        }
    }
    stats
        .classes
        .iter()
        .for_each(|class| publish_class(&id, class));
}

fn publish_class(id: &str, class: &ClassStats) {
    let labels = [("replica", id.to_owned()), ("class", class.name.clone())];
    let totals = [
        ("htr_runs_total", "mode", "du", class.du_runs),
        ("htr_runs_total", "mode", "sm", class.sm_runs),
        ("htr_aborts_total", "stage", "local", class.local_aborts),
        (
            "htr_aborts_total",
            "stage",
            "certification",
            class.certification_aborts,
        ),
        ("htr_ends_total", "end", "commit", class.committed),
        ("htr_ends_total", "end", "rollback", class.rollbacks),
        ("htr_ends_total", "end", "retry", class.retries),
    ];
    for (name, key, label, value) in totals {
        let labels = [&labels[..], &[(key, label.to_owned())]].concat();
        counter!(name, &labels).absolute(value);
    }
    if let Some(preference) = &class.preference {
        gauge!("htr_oracle_prefers_sm", &labels).set(f64::from(preference.mode == Mode::Sm));
    }
}

#[cfg(test)]
mod tests {
    use metrics_exporter_prometheus::PrometheusBuilder;

    use crate::{Failure, Replica, Service};

    #[test]
    fn a_replica_that_has_stopped_says_so_and_has_no_role() {
        let replica = Replica::local(Service::new(|schema| schema.var("value", 0))).unwrap();
        let recorder = PrometheusBuilder::new().build_recorder();
        let sums = || {
            metrics::with_local_recorder(&recorder, || super::publish(replica.pipeline(), None));
            let text = recorder.handle().render();
            ["htr_role{", "htr_stopped{"].map(|name| {
                let lines = text.lines().filter(|line| line.starts_with(name));
                lines.filter(|line| line.ends_with(" 1")).count()
            })
        };
        assert_eq!(sums(), [1, 0]);
        replica.pipeline().stop(Failure::UnknownMessage);
        assert_eq!(sums(), [0, 1]);
    }
}
