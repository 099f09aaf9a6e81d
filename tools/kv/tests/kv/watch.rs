//! `WATCH`, with its rivals on other replicas.

use std::thread;

use crate::client::{Client, strings};
use crate::harness::Cluster;

/// Whether a transaction with `command` runs.
fn commits(client: &mut Client, command: &str) -> bool {
    let reply = client.call(&format!("MULTI; {command}; EXEC"));
    let outcome = reply.strip_prefix("+OK\r\n+QUEUED\r\n").unwrap();
    assert!(outcome.starts_with('*'), "{reply}");
    outcome != "*-1\r\n"
}

#[test]
fn any_change_through_another_replica_fails_the_exec_and_nothing_else_does() {
    for oracle in ["du", "sm"] {
        let cluster = Cluster::start(3, &["--oracle", oracle]);
        let [mut watcher, mut other, mut rival] = [0, 1, 2].map(|id| cluster.client(id));
        for (commands, is_change) in [
            ("DEL k; LPOP k; SET j 1; WATCH k; UNWATCH; FLUSHDB", false),
            ("SET k 1; DEL k", true),
            ("SET k 1", true),
            ("SET k 1", true),
            ("GET k; SETNX k 2; RPUSH k a; RENAME k k", false),
            ("INCR k; WATCH k; UNWATCH", true),
            ("APPEND k 0", true),
            ("RENAME k j", true),
            ("LPUSH k a b c", true),
            ("LPOP k 0; LREM k 0 x; LSET k 9 x; INCR k", false),
            ("LSET k 0 c", true),
            ("BRPOP k 0", true),
            ("RENAME j k", true),
            ("FLUSHDB", true),
        ] {
            watcher.expect("WATCH quiet k => +OK");
            other.expect("WATCH k => +OK");
            rival.call(commands);
            assert_eq!(commits(&mut other, "GET k"), !is_change, "{commands}");
            assert_eq!(commits(&mut watcher, "INCR n"), !is_change, "{commands}");
        }
    }
}

#[test]
fn a_watch_ends_with_exec_discard_or_unwatch() {
    Cluster::start(1, &[]).client(0).expect(
        "WATCH k; SET k 1; WATCH k; MULTI; EXEC; MULTI; EXEC => +OK|+OK|+OK|+OK|*-1|+OK|*0
        WATCH k; SET k 1; UNWATCH; MULTI; EXEC => +OK|+OK|+OK|+OK|*0
        WATCH k; SET k 1; MULTI; DISCARD; MULTI; EXEC => +OK|+OK|+OK|+OK|+OK|*0
        WATCH k; SET k 1; MULTI; UNWATCH; EXEC => +OK|+OK|+OK|+QUEUED|*-1
        MULTI; WATCH k; EXEC => +OK|-ERR WATCH inside MULTI is not allowed|*0",
    );
}

#[test]
fn an_exec_does_not_run_after_its_watch_has_failed() {
    let mut cluster = Cluster::start(3, &[]);
    let mut client = cluster.client(0);
    let keys = String::from_iter((0..4096).map(|key| format!(" {key}")));
    client.expect(&format!("WATCH{keys} => +OK"));
    assert!(commits(&mut client, "INCR n"));
    let refusal = "-ERR not applied: a connection may watch 4096 keys";
    client.expect(&format!("WATCH{keys} more => {refusal}"));
    assert!(!commits(&mut client, "INCR n"));

    (1..3).for_each(|id| cluster.kill(id));
    assert!(client.call("WATCH k").starts_with('-'));
    cluster.spawn(1);
    cluster.await_service(0);
    assert!(!commits(&mut client, "INCR n"));
    client.expect("GET n => $1|1");
}

#[test]
fn check_and_set_on_all_replicas_loses_no_increment() {
    let cluster = Cluster::start(3, &[]);
    cluster.client(0).expect("SET n 0 => +OK");
    thread::scope(|scope| {
        for mut client in (0..6).map(|it| cluster.client(it % 3)) {
            scope.spawn(move || {
                let mut left = 10;
                while left > 0 {
                    let n: u32 = strings(&client.call("WATCH n; GET n"))[1].parse().unwrap();
                    left -= u32::from(commits(&mut client, &format!("SET n {}", n + 1)));
                }
            });
        }
    });
    cluster.client(0).expect("INCR n => :61");
}
