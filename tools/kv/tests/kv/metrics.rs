//! The page that Prometheus reads, and the alerts on it.

use crate::client::Client;
use crate::harness::{Cluster, Port, deployment_file, wait_for};

#[test]
fn metrics_are_served_and_show_that_a_deleted_list_is_freed() {
    let port = Port::reserve();
    let cluster = Cluster::start(1, &["--metrics", &port.address.to_string()]);
    let fetch = |request: &str| {
        let mut client = Client::connect(port.address).unwrap();
        client.write(request);
        client.rest()
    };
    assert!(fetch("\0\r\n\r\n").starts_with("HTTP/1.1 400"));
    assert!(fetch("GET /other HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    let script = format!("RPUSH l{}; DEL l; LLEN l => :5000|:1|:0", " a".repeat(5000));
    cluster.client(0).expect(&script);
    wait_for("two commits of the class `free`", || {
        let page = fetch("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
        assert!(page.starts_with("HTTP/1.1 200"));
        let parts = ["htr_ends_total", "class=\"free\"", "end=\"commit\"", "} 2"];
        page.lines()
            .find(|line| parts.iter().all(|it| line.contains(it)))
            .map(drop)
    });

    let page = fetch("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let value = |name: &str| -> f64 {
        let line = page
            .lines()
            .find(|line| line.starts_with(&format!("htr_{name}{{")));
        line.expect(name)
            .rsplit(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap()
    };
    let risen = "leader_changes_total clock batches_total batch_bytes_total syncs_total \
                 sync_microseconds_total old_versions_bytes commits_total \
                 sync_duration_seconds_sum commit_duration_seconds_sum";
    for name in risen.split(' ') {
        assert!(value(name) > 0.0, "{name}");
    }
    let levels = "role lag_entries queue_depth runs_total aborts_total oracle_prefers_sm \
                  oldest_reader_age_commits";
    for name in levels.split(' ') {
        assert!(value(name) >= 0.0, "{name}");
    }
}

#[test]
fn metrics_follow_the_conventions_and_include_all_that_the_alerts_name() {
    let (port, mut cluster) = (Port::reserve(), Cluster::plan(2, &[]));
    let mut command = cluster.command(0);
    command.args(["--metrics", &port.address.to_string()]);
    cluster.spawn_as(0, command);
    cluster.spawn(1);
    cluster.await_service(0);
    cluster.kill(1);
    let page = wait_for("the peer to be missed", || {
        let mut client = Client::connect(port.address).unwrap();
        client.write("GET /metrics HTTP/1.1\r\n\r\n");
        let missed = "htr_peer_problem{replica=\"0\",peer=\"1\",kind=\"unreachable\"} 1\n";
        Some(client.rest()).filter(|page| page.contains(missed))
    });

    let released = ["htr_clock", "htr_sync_microseconds_total"];
    for line in page.lines().filter_map(|it| it.strip_prefix("# TYPE ")) {
        let (name, kind) = line.split_once(' ').unwrap();
        assert!(page.contains(&format!("# HELP {name} ")), "{name}");
        let is_sound = name.ends_with("_total") == (kind == "counter")
            && name.ends_with("_seconds") == (kind == "histogram")
            && !name.contains("microseconds");
        assert_eq!(is_sound, !released.contains(&name), "{name}");
    }

    let rules = deployment_file("alerts.yml");
    let words = rules.split(|it: char| !it.is_alphanumeric() && it != '_');
    let names = Vec::from_iter(words.filter(|it| it.starts_with("htr_")));
    assert!(!names.is_empty());
    for name in names {
        assert!(page.contains(&format!("\n{name}{{")), "{name}");
    }
}
