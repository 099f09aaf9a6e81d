//! The command line, exit statuses, signals and files.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use crate::harness::{Cluster, DEADLINE, PROGRAM, Signal, deployment_file, wait_for};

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
        (&["--keepalive", "1s"], "from 4s to 1h"),
        (&["--password-file", "absent"], "cannot read the file"),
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
    let path = cluster.path("password");
    for (file, cause) in [
        ("\r\n", "is empty"),
        ("a\nb", "one line"),
        (&"a".repeat(4097), "4096 bytes"),
    ] {
        std::fs::write(&path, file).unwrap();
        assert_fails(
            cluster.command(0).arg("--password-file").arg(&path),
            2,
            cause,
        );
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
    cluster.spawn_after(0, &["sh"], "trap '' XFSZ; ulimit -f 8192");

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

#[test]
fn a_removed_member_exits_with_the_status_that_the_unit_does_not_restart() {
    let mut cluster = Cluster::start(3, &[]);
    let file = htr::Cluster::load(cluster.path("cluster.toml")).unwrap();
    let admin = htr::admin::Admin::new(file).timeout(DEADLINE);
    admin.remove_member(htr::ReplicaId(2)).unwrap();
    assert_eq!(cluster.exit_status(2).code(), Some(3));
    assert!(cluster.log(2).contains("was removed"));
    // As after a reboot of its machine.
    cluster.spawn(2);
    assert_eq!(cluster.exit_status(2).code(), Some(3));
    assert!(deployment_file("htr-kv@.service").contains("\nRestartPreventExitStatus=2 3\n"));
}

#[test]
fn the_holder_of_commits_that_a_rollback_has_lost_exits_3() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.kill(1);
    let mut copy = Command::new("cp");
    copy.arg("-R").args([cluster.data(1), cluster.path("copy")]);
    assert!(copy.status().unwrap().success());
    cluster.kill(2);
    cluster.spawn(1);
    for _ in 0..20 {
        assert_eq!(cluster.client(0).insist("SET a lost"), "+OK\r\n");
    }
    (0..2).for_each(|id| cluster.kill(id));
    std::fs::remove_dir_all(cluster.data(1)).unwrap();
    std::fs::rename(cluster.path("copy"), cluster.data(1)).unwrap();
    (1..3).for_each(|id| cluster.spawn(id));
    cluster.await_service(1);

    cluster.spawn(0);
    assert_eq!(cluster.exit_status(0).code(), Some(3));
    assert!(cluster.log(0).contains("put back to an older copy"));
}

#[test]
fn only_the_owner_can_read_the_data_whatever_the_umask() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.spawn_after(0, &["sh"], "umask 0");
    cluster.await_service(0);
    cluster.signal(0, Signal::TERM);
    assert!(cluster.exit_status(0).success());
    let files = std::fs::read_dir(cluster.data(0)).unwrap();
    let paths = Vec::from_iter(files.map(|it| it.unwrap().path()).chain([cluster.data(0)]));
    assert!(paths.len() > 3, "{paths:?}");
    for path in paths {
        let mode = path.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?}");
    }
}
