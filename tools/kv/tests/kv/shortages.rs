//! A server that runs out of disk space or of descriptors.

use std::process::Command;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::client::{Client, encode};
use crate::harness::{Cluster, wait_for};

const REFUSAL: &str = "-ERR max number of clients reached\r\n";

#[test]
fn a_full_disk_refuses_writes_and_takes_the_deletions_among_them() {
    // A small file system that only the server sees, and that needs no privileges.
    let shell = ["unshare", "--map-root-user", "--mount", "sh"];
    let mut cluster = Cluster::plan(1, &[]);
    std::fs::create_dir(cluster.data(0)).unwrap();
    let mount = format!("mount -t tmpfs -o size=64m none {:?}", cluster.data(0));
    let mut trial = Command::new(shell[0]);
    let trial = trial.args(&shell[1..]).args(["-c", &mount]).status();
    if !trial.is_ok_and(|it| it.success()) {
        return eprintln!("skipped: this system allows no mounts in a user namespace");
    }
    cluster.spawn_after(0, &shell, &mount);
    cluster.await_service(0);

    let (mut client, value, mut keys) = (cluster.client(0), "v".repeat(1 << 18), 0);
    // The log alone can make it short for a moment, so it is full only if a snapshot does not help.
    let file = htr::Cluster::load(cluster.path("cluster.toml")).unwrap();
    let admin = htr::admin::Admin::new(file).timeout(crate::harness::DEADLINE);
    let refusal = wait_for("a refusal that lasts", || {
        let before = keys;
        loop {
            client.write(encode(["SET", &format!("k{keys}"), &value]));
            match client.receive() {
                reply if reply == "+OK\r\n" => keys += 1,
                reply if keys == before => break Some(reply),
                _ => break admin.snapshot().map(|_| None).unwrap(),
            }
        }
    });
    assert!(refusal.starts_with("-OOM not applied: "), "{refusal}");
    assert_eq!(
        client.call("SET a 1; DEL ready; GET ready; SET b 1; INCR c; LLEN l"),
        format!("{refusal}:1\r\n$-1\r\n{refusal}{refusal}:0\r\n")
    );

    let all = String::from_iter((0..keys).map(|key| format!(" k{key}")));
    client.expect(&format!("DEL{all} => :{keys}"));
    wait_for("room", || {
        (client.call("SET a 1") == "+OK\r\n").then_some(())
    });
}

/// Connects until a client is refused, and gives those that were not.
fn crowd(cluster: &Cluster) -> Vec<Client> {
    let admit = || {
        let mut client = cluster.client(0);
        // A refused one may be closed already.
        let _ = client.try_write("PING\r\n");
        let reply = client.receive();
        assert!(reply == "+PONG\r\n" || reply == REFUSAL, "{reply}");
        (reply != REFUSAL).then_some(client)
    };
    std::iter::from_fn(admit).collect()
}

fn limit_files(cluster: &Cluster, files: usize) {
    let (current, maximum) = (Some(files as u64), Some(256));
    let limit = Rlimit { current, maximum };
    prlimit(Some(cluster.pid(0)), Resource::Nofile, limit).unwrap();
}

#[test]
fn the_limit_on_files_is_raised_and_half_of_a_low_one_is_kept() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.spawn_after(0, &["sh"], "ulimit -Sn 64 && ulimit -Hn 256");
    assert_eq!(crowd(&cluster).len(), 128);
}

#[test]
fn without_descriptors_new_clients_are_refused_and_the_log_goes_on() {
    let mut cluster = Cluster::start(1, &[]);
    let mut writer = cluster.client(0);
    writer.expect("PING => +PONG");
    limit_files(&cluster, 128);
    let admitted = crowd(&cluster);
    let files = std::fs::read_dir(format!("/proc/{}/fd", cluster.pid(0).as_raw_pid()));
    assert!((100..120).contains(&files.unwrap().count()));

    // Now every number below the limit is taken.
    limit_files(&cluster, 100);
    for _ in 0..3 {
        assert_eq!(cluster.client(0).rest(), REFUSAL);
    }
    let logs = || {
        let files = std::fs::read_dir(cluster.data(0)).unwrap();
        let names = files.map(|it| it.unwrap().file_name().into_string().unwrap());
        names.filter(|it| it.starts_with("log-")).max()
    };
    let (before, push) = (logs(), encode(["RPUSH", "l", &"v".repeat(1 << 20)]));
    let mut len = 0;
    while logs() == before {
        writer.write(&push);
        len += 1;
        assert_eq!(writer.receive(), format!(":{len}\r\n"));
    }

    drop(admitted);
    wait_for("a place", || crowd(&cluster).pop());
    cluster.kill(0);
    cluster.spawn(0);
    assert_eq!(cluster.client(0).insist("LLEN l"), format!(":{len}\r\n"));
}
