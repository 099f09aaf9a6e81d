//! Blocking commands, and transactions that race across replicas.

use std::collections::BTreeSet;
use std::net::Shutdown;
use std::thread;

use crate::client::{Client, strings};
use crate::harness::{Cluster, wait_for};

/// A client that waits in `BLPOP arguments`.
fn block(cluster: &Cluster, id: usize, arguments: &str) -> Client {
    block_in(cluster, id, &format!("BLPOP {arguments}"))
}

fn block_in(cluster: &Cluster, id: usize, command: &str) -> Client {
    let blocked = || cluster.info(id, "blocked_clients").parse::<u32>().unwrap();
    let before = blocked();
    let mut client = cluster.client(id);
    client.send(command);
    wait_for("the client to block", || (blocked() > before).then_some(()));
    client
}

#[test]
fn a_push_on_one_replica_wakes_a_client_on_another() {
    for oracle in ["du", "sm"] {
        let cluster = Cluster::start(3, &["--oracle", oracle]);
        let mut waiter = block(&cluster, 0, "a b 0");
        waiter.send("LLEN b");
        cluster.client(1).expect("SET a string => +OK");
        cluster.client(2).expect("RPUSH b x y => :2");
        assert_eq!(strings(&waiter.receive()), ["b", "x"]);
        assert_eq!(waiter.receive(), ":1\r\n");
    }
}

#[test]
fn a_blocked_move_wakes_the_clients_that_wait_for_its_target() {
    for oracle in ["du", "sm"] {
        let cluster = Cluster::start(3, &["--oracle", oracle]);
        cluster.client(0).expect("SET string 1 => +OK");
        let mut misled = block_in(&cluster, 0, "BRPOPLPUSH a string 0");
        let mut mover = block_in(&cluster, 0, "BLMOVE a b LEFT LEFT 0");
        let mut popper = block_in(&cluster, 1, "BRPOP b 0");
        let mut last = block_in(&cluster, 0, "BLMPOP 0 1 a RIGHT COUNT 5");
        cluster.client(2).expect("RPUSH a x y z => :3");
        assert!(misled.receive().starts_with("-WRONGTYPE"));
        assert_eq!(strings(&mover.receive()), ["x"]);
        assert_eq!(strings(&popper.receive()), ["b", "x"]);
        assert_eq!(strings(&last.receive()), ["a", "z", "y"]);
    }
}

#[test]
fn the_longest_waiter_is_served_first() {
    let cluster = Cluster::start(1, &[]);
    let waiters: Vec<_> = (0..5).map(|_| block(&cluster, 0, "l 0")).collect();
    cluster.client(0).expect("BLPOP l 0.01 => *-1");
    cluster.client(0).expect("RPUSH l 0 1 2 3 4 => :5");
    for (position, mut waiter) in waiters.into_iter().enumerate() {
        assert_eq!(strings(&waiter.receive()), ["l", &position.to_string()]);
    }
}

#[test]
fn a_client_that_has_left_takes_nothing() {
    for oracle in ["du", "sm"] {
        let cluster = Cluster::start(1, &["--oracle", oracle]);
        let (first, mut second) = (block(&cluster, 0, "l 0"), block(&cluster, 0, "l 0"));
        second.write("PING\r\n".repeat(100_000));
        for leaver in [second, first] {
            leaver.socket().shutdown(Shutdown::Write).unwrap();
            assert_eq!(leaver.rest(), "");
        }
        // A run that was already broadcast is ordered before this commit.
        cluster.client(0).expect("SET fence 1 => +OK");
        let mut stayer = block(&cluster, 0, "l 0");
        cluster.client(0).expect("RPUSH l x y => :2");
        assert_eq!(strings(&stayer.receive()), ["l", "x"]);
        stayer.expect("LRANGE l 0 -1 => *1|$1|y");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_client_that_has_vanished_gives_way_to_the_next() {
    /// The instruction `ret 0`, with which a socket hears nothing, as on a machine without power.
    const DROP_ALL: socket2::SockFilter = socket2::SockFilter::new(0x06, 0, 0, 0);
    let vanish = |client: &Client| {
        let socket = socket2::SockRef::from(client.socket());
        socket.attach_filter(&[DROP_ALL]).unwrap();
    };
    let cluster = Cluster::start(1, &["--keepalive", "4s"]);
    let await_blocked = |count: &str| {
        wait_for(&format!("{count} blocked clients"), || {
            (cluster.info(0, "blocked_clients") == count).then_some(())
        })
    };
    // This one never acknowledges its PONG, and so is sent no probes.
    let mut owed = cluster.client(0);
    vanish(&owed);
    owed.send("PING; BLPOP l 0");
    await_blocked("1");
    await_blocked("0");

    let (idle, mut stayer) = (block(&cluster, 0, "l 0"), block(&cluster, 0, "l 0"));
    vanish(&idle);
    await_blocked("1");
    cluster.client(0).expect("RPUSH l x => :1");
    assert_eq!(strings(&stayer.receive()), ["l", "x"]);
}

#[test]
fn the_wait_is_not_cut_short_by_the_request_timeout() {
    let cluster = Cluster::start(1, &[]);
    let mut patient = block(&cluster, 0, "l 0");
    let began = std::time::Instant::now();
    cluster
        .client(0)
        .expect("BLPOP other 5.2; INCR n => *-1|:1");
    assert!(began.elapsed().as_millis() >= 5200);
    cluster.client(0).expect("RPUSH l x => :1");
    assert_eq!(strings(&patient.receive()), ["l", "x"]);
}

#[test]
fn consumers_on_all_replicas_take_each_element_once() {
    const EACH: usize = 30;
    let cluster = Cluster::start(3, &[]);
    let taken: BTreeSet<usize> = thread::scope(|scope| {
        let consume = |mut client: Client| {
            let pop = move |_| strings(&client.call("BLPOP l 0"))[1].parse().unwrap();
            scope.spawn(|| (0..EACH).map(pop).collect::<Vec<usize>>())
        };
        let consumers: Vec<_> = (0..6).map(|it| consume(cluster.client(it % 3))).collect();
        let mut producer = cluster.client(0);
        for element in 0..6 * EACH {
            assert!(
                producer
                    .call(&format!("RPUSH l {element}"))
                    .starts_with(':')
            );
        }
        consumers
            .into_iter()
            .flat_map(|it| it.join().unwrap())
            .collect()
    });
    assert_eq!(taken, (0..6 * EACH).collect());
}

#[test]
fn nobody_sees_half_a_transaction() {
    let cluster = Cluster::start(3, &[]);
    thread::scope(|scope| {
        for mut client in (0..6).map(|it| cluster.client(it % 3)) {
            scope.spawn(move || {
                for _ in 0..25 {
                    client.expect("MULTI; INCR a => +OK|+QUEUED\nINCR b => +QUEUED");
                    for reply in [client.call("EXEC"), client.call("MGET a b")] {
                        assert!(matches!(strings(&reply)[..], [a, b] if a == b), "{reply}");
                    }
                }
            });
        }
    });
    cluster.client(0).expect("INCR a => :151");
}
