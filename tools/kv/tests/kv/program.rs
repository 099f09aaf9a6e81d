//! The command line, exit statuses, signals and metrics.

use std::process::{Command, Output};

use crate::client::Client;
use crate::harness::{Cluster, PROGRAM, Port, Signal, wait_for};

#[track_caller]
fn assert_fails(command: &mut Command, status: i32, cause: &str) {
    let Output {
        stdout,
        stderr,
        status: exit,
    } = command.output().unwrap();
    let stderr = String::from_utf8(stderr).unwrap();
    assert_eq!(
        (exit.code(), &stdout[..]),
        (Some(status), &[][..]),
        "{stderr}"
    );
    assert!(stderr.contains(cause), "{stderr}");
}

#[test]
fn help_has_an_example_and_version_a_number() {
    for (flag, expected) in [
        ("--help", "Example"),
        ("--version", env!("CARGO_PKG_VERSION")),
    ] {
        let output = Command::new(PROGRAM).arg(flag).output().unwrap();
        assert!(output.status.success());
        assert!(String::from_utf8(output.stdout).unwrap().contains(expected));
    }
}

#[test]
fn bad_usage_exits_2_and_touches_no_file() {
    let cluster = Cluster::plan(1, &[]);
    assert_fails(&mut Command::new(PROGRAM), 2, "--cluster");
    for (flags, cause) in [
        (&["--oracle", "delphi"][..], "delphi"),
        (&["--oracle", "fixed:sets"], "set, counter, list"),
        (&["--reads", "fresh"], "linearizable"),
        (&["--metrics", "9090"], "HOST:PORT"),
        (&["--join"], "another voter"),
    ] {
        assert_fails(cluster.command(0).args(flags), 2, cause);
    }
    for (file, cause) in [
        (
            "name = 'x'\n[[replica]]\nid = 7\naddress = '127.0.0.1:1'",
            "the id 0",
        ),
        ("name = 'x'\ncolour = 'red'", "colour"),
    ] {
        std::fs::write(cluster.path("cluster.toml"), file).unwrap();
        assert_fails(&mut cluster.command(0), 2, cause);
    }
    assert!(!cluster.data(0).exists());
}

#[test]
fn a_folder_or_a_port_in_use_exits_1() {
    let cluster = Cluster::start(1, &[]);
    assert_fails(&mut cluster.command(0), 1, "data-0");
    let taken = cluster.address(0).to_string();
    let rival = Cluster::plan(1, &["--metrics", &taken]);
    assert_fails(
        &mut rival.command(0),
        1,
        &format!("cannot listen on {taken}"),
    );
    cluster.client(0).expect("INCR n => :1");
}

#[test]
fn a_signal_stops_it_cleanly_and_tells_blocked_clients() {
    let mut cluster = Cluster::plan(1, &[]);
    for (round, signal) in [(1, Signal::INT), (2, Signal::TERM)] {
        cluster.spawn(0);
        cluster.await_service(0);
        let (mut idle, mut blocked) = (cluster.client(0), cluster.client(0));
        idle.expect(&format!("INCR n => :{round}"));
        blocked.send("BLPOP l 0");
        wait_for("the wait", || {
            (cluster.info(0, "blocked_clients") == "1").then_some(())
        });
        cluster.signal(0, signal);
        assert!(blocked.rest().ends_with("the replica was shut down\r\n"));
        assert_eq!(idle.rest(), "");
        assert_eq!(cluster.exit_status(0).code(), Some(0));
    }
}

#[test]
fn a_log_that_cannot_grow_exits_1_with_the_cause_and_loses_nothing() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.kill(0);
    let (usual, mut limited) = (cluster.command(0), Command::new("sh"));
    limited.args(["-c", "trap '' XFSZ; ulimit -f 8192; exec \"$@\"", "sh"]);
    limited.arg(PROGRAM).args(usual.get_args());
    cluster.spawn_as(0, limited);

    let mut client = cluster.client(0);
    let push = crate::client::encode(["RPUSH", "l", &"v".repeat(1 << 18)]);
    let acknowledged = (0..100).take_while(|_| {
        client.try_write(&push).is_ok() && client.try_receive().is_ok_and(|it| it[0] == b':')
    });
    let acknowledged = acknowledged.count();
    assert!((1..100).contains(&acknowledged));
    assert_eq!(cluster.exit_status(0).code(), Some(1));
    let log = cluster.log(0);
    assert!(
        log.lines().last().unwrap().contains("File too large"),
        "{log}"
    );

    cluster.spawn(0);
    let len: usize = cluster.client(0).insist("LLEN l")[1..]
        .trim()
        .parse()
        .unwrap();
    assert!((acknowledged..=acknowledged + 1).contains(&len));
}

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
                 sync_microseconds_total old_versions_bytes";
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
fn a_new_member_joins_and_has_the_data() {
    let mut cluster = Cluster::plan(2, &[]);
    let file = cluster.path("cluster.toml");
    let grown = htr::Cluster::load(&file).unwrap();
    let first = htr::Cluster::new(grown.name(), grown.members()[..1].to_vec()).unwrap();
    std::fs::write(&file, first.to_toml().unwrap()).unwrap();
    cluster.spawn(0);
    cluster.await_service(0);
    cluster.client(0).expect("INCR n => :1");

    let newcomer = grown.members()[1].clone();
    htr::admin::Admin::new(first).add_member(newcomer).unwrap();
    std::fs::write(&file, grown.to_toml().unwrap()).unwrap();
    let mut joining = cluster.command(1);
    joining.arg("--join");
    cluster.spawn_as(1, joining);
    cluster.await_service(1);
    cluster.client(1).expect("INCR n => :2");
}
