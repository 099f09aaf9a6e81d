//! A rolling upgrade from a real program of the first release.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use crate::client::{Client, strings};
use crate::harness::{Cluster, Signal, wait_for};

fn spawn_old(cluster: &mut Cluster, id: usize) {
    let mut command = Command::new(std::env::var("KV_OLD_PROGRAM").expect("KV_OLD_PROGRAM"));
    command.args(cluster.command(id).get_args());
    cluster.spawn_as(id, command);
}

/// Transactions of the old commands through one replica, whichever program it runs.
#[derive(Default)]
struct Load {
    sent: AtomicU64,
    acknowledged: AtomicU64,
}

impl Load {
    fn run(&self, id: usize, address: std::net::SocketAddr, stop: &AtomicBool) {
        let request = format!(
            "MULTI\nINCR n{id}\nRPUSH q{id} a b\nLPOP q{id}\nRPUSH t{id} a\nDEL t{id}\nEXEC\n"
        );
        while !stop.load(Relaxed) {
            let mut client = wait_for("a listener", || Client::connect(address).ok());
            while !stop.load(Relaxed) && client.try_write(&request).is_ok() {
                self.sent.fetch_add(1, Relaxed);
                match (0..7).try_fold(Vec::new(), |_, _| client.try_receive()) {
                    Ok(reply) => self
                        .acknowledged
                        .fetch_add(u64::from(reply[0] == b'*'), Relaxed),
                    Err(_) => break,
                };
            }
        }
    }

    fn await_progress(&self) {
        let goal = self.acknowledged.load(Relaxed) + 20;
        wait_for("commits", || {
            (self.acknowledged.load(Relaxed) >= goal).then_some(())
        });
    }
}

/// Ends the loads, also after a panic.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Only replica 0 has the new program.
fn check_mixed_cluster(cluster: &Cluster) {
    let (mut new, mut old, mut waiter) = (cluster.client(0), cluster.client(1), cluster.client(2));
    waiter.send("BLPOP woken 0");
    wait_for("the wait", || {
        (cluster.info(2, "blocked_clients") == "1").then_some(())
    });
    new.expect("DECR d; RPOP l; APPEND s !; RENAME s r => :-1|$1|c|:4|+OK");
    new.expect("LMOVE l woken LEFT RIGHT => $1|a");
    assert_eq!(strings(&waiter.receive()), ["woken", "a"]);
    old.expect("INCR d; GET r; LRANGE l 0 -1 => :0|$4|old!|*1|$1|b");
    for command in ["LPUSH t x", "WATCH l", "EXPIRE l 1"] {
        let reply = new.call(command);
        assert!(
            reply.starts_with("-TRYAGAIN") && reply.contains("majority"),
            "{reply}"
        );
    }
}

#[test]
#[ignore = "needs a program of the first release in KV_OLD_PROGRAM"]
fn the_first_release_is_replaced_one_replica_at_a_time() {
    for oracle in ["du", "sm", "adaptive"] {
        let mut cluster = Cluster::plan(3, &["--oracle", oracle]);
        (0..3).for_each(|id| spawn_old(&mut cluster, id));
        (0..3).for_each(|id| cluster.await_service(id));
        let long = " x".repeat(5000);
        cluster.client(0).expect(&format!(
            "SET s old; RPUSH l a b c; RPUSH long{long}; DEL long => +OK|:3|:5000|:1"
        ));

        let (loads, stop) = (<[Load; 3]>::default(), AtomicBool::new(false));
        thread::scope(|scope| {
            let _stop = StopOnDrop(&stop);
            for (id, load) in loads.iter().enumerate() {
                let (address, stop) = (cluster.address(id), &stop);
                scope.spawn(move || load.run(id, address, stop));
            }
            let replace = |cluster: &mut Cluster, id, signal, spawn: fn(&mut Cluster, usize)| {
                loads.iter().for_each(Load::await_progress);
                cluster.signal(id, signal);
                cluster.exit_status(id);
                spawn(cluster, id);
                cluster.await_service(id);
            };
            replace(&mut cluster, 0, Signal::KILL, Cluster::spawn);
            check_mixed_cluster(&cluster);
            // The way back is open until the switch.
            replace(&mut cluster, 0, Signal::TERM, spawn_old);
            replace(&mut cluster, 0, Signal::TERM, Cluster::spawn);
            replace(&mut cluster, 1, Signal::TERM, Cluster::spawn);
            replace(&mut cluster, 2, Signal::KILL, Cluster::spawn);
            let script = "WATCH l; MULTI; LPUSH l 3 2 1; EXEC => +OK|+OK|+QUEUED|*1|:4";
            cluster.client(2).expect(script);
            let mut client = cluster.client(2);
            client.expect("RPUSH soon a; PEXPIRE soon 50 => :1|:1");
            wait_for("the expiry", || {
                (client.call("EXISTS soon") == ":0\r\n").then_some(())
            });
            loads.iter().for_each(Load::await_progress);
        });

        (0..3).for_each(|id| cluster.kill(id));
        (0..3).for_each(|id| cluster.spawn(id));
        for (id, load) in loads.iter().enumerate() {
            cluster.await_service(id);
            let mut client = cluster.client(id);
            client.expect("GET r; LRANGE l 0 -1 => $4|old!|*4|$1|1|$1|2|$1|3|$1|b");
            let reply = client.call(&format!("GET n{id}"));
            let count: u64 = strings(&reply)[0].parse().unwrap();
            let possible = load.acknowledged.load(Relaxed)..=load.sent.load(Relaxed);
            assert!(possible.contains(&count), "{count} of {possible:?}");
            client.expect(&format!("LLEN q{id} => :{count}"));
            assert!(!cluster.log(id).contains("differ"));
            println!("{oracle}, replica {id}: {count} commits of {possible:?}");
        }
    }
}
