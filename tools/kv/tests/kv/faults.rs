//! Three processes, some of which are killed, wiped or paused.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::client::{Client, strings};
use crate::harness::{Cluster, Signal, wait_for};

const WRITERS: usize = 6;
const PIPELINED: usize = 4;

/// What one writer was told. Its commands alternate between an `INCR` and an `RPUSH`.
#[derive(Default)]
struct History {
    counts: Vec<u64>,
    /// Increments that may or may not have happened.
    doubtful_counts: u64,
    pushed: Vec<String>,
    refused: Vec<String>,
}

#[derive(Default)]
struct Progress {
    acknowledged: [AtomicUsize; 3],
    stop: AtomicBool,
}

struct Load {
    progress: Arc<Progress>,
    writers: Vec<JoinHandle<History>>,
}

fn write(writer: usize, address: SocketAddr, progress: &Progress) -> History {
    let (mut history, mut serials) = (History::default(), 0..);
    while !progress.stop.load(SeqCst) {
        let Ok(mut client) = Client::connect(address) else {
            thread::sleep(Duration::from_millis(10));
            continue;
        };
        let mut connected = true;
        while connected && !progress.stop.load(SeqCst) {
            let serials = serials.by_ref().take(PIPELINED);
            let elements: Vec<_> = serials.map(|it| format!("{writer}-{it:08}")).collect();
            let commands = elements
                .iter()
                .map(|it| format!("INCR n\r\nRPUSH l {it}\r\n"));
            connected = client.try_write(commands.collect::<String>()).is_ok();
            let mut receive = || {
                let reply = client.try_receive().inspect_err(|_| connected = false);
                reply.map_or("-UNCERTAIN".into(), |it| String::from_utf8(it).unwrap())
            };
            for element in elements {
                if history.record(element, &receive(), &receive()) {
                    progress.acknowledged[writer % 3].fetch_add(1, SeqCst);
                }
            }
        }
    }
    history
}

impl History {
    /// True if the push was acknowledged.
    fn record(&mut self, element: String, to_incr: &str, to_push: &str) -> bool {
        let first_word = |reply: &str| reply.split_whitespace().next().unwrap().to_owned();
        match &*first_word(to_incr) {
            "-UNCERTAIN" => self.doubtful_counts += 1,
            "-TRYAGAIN" => {}
            count => self.counts.push(count[1..].parse().expect(to_incr)),
        }
        match &*first_word(to_push) {
            "-UNCERTAIN" => {}
            "-TRYAGAIN" => self.refused.push(element),
            len if len.starts_with(':') => self.pushed.push(element),
            _ => panic!("{to_push}"),
        }
        to_push.starts_with(':')
    }
}

impl Load {
    fn start(cluster: &Cluster) -> Load {
        let progress = Arc::new(Progress::default());
        let spawn = |writer| {
            let (address, progress) = (cluster.address(writer % 3), Arc::clone(&progress));
            thread::spawn(move || write(writer, address, &progress))
        };
        let writers = (0..WRITERS).map(spawn).collect();
        let load = Load { progress, writers };
        load.await_commits_on(0..3);
        load
    }

    fn await_commits_on(&self, ids: impl IntoIterator<Item = usize>) {
        for id in ids {
            let count = || self.progress.acknowledged[id].load(SeqCst);
            let goal = count() + 10 * PIPELINED;
            wait_for("commits", || (count() >= goal).then_some(()));
        }
    }

    /// Stops, and checks every node's data against what the writers were told.
    fn verify(mut self, cluster: &Cluster) {
        self.progress.stop.store(true, SeqCst);
        let histories: Vec<_> = self
            .writers
            .drain(..)
            .map(|it| it.join().unwrap())
            .collect();
        for id in 0..3 {
            // A node that has just committed holds all that was acknowledged before.
            cluster.await_service(id);
            let mut client = cluster.client(id);
            check_counter(
                &histories,
                strings(&client.insist("GET n"))[0].parse().unwrap(),
            );
            check_list(&histories, &strings(&client.insist("LRANGE l 0 -1")));
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.progress.stop.store(true, SeqCst);
    }
}

fn check_counter(histories: &[History], total: u64) {
    let counts: Vec<u64> = histories.iter().flat_map(|it| it.counts.clone()).collect();
    let distinct = BTreeSet::from_iter(&counts);
    assert_eq!(distinct.len(), counts.len(), "two INCRs had one result");
    assert!(
        distinct.last().is_some_and(|&&it| it <= total),
        "an INCR is lost"
    );
    let doubtful: u64 = histories.iter().map(|it| it.doubtful_counts).sum();
    assert!(
        total <= counts.len() as u64 + doubtful,
        "an INCR is doubled"
    );
    assert!(histories.iter().all(|it| it.counts.is_sorted()));
}

fn check_list(histories: &[History], list: &[&str]) {
    let distinct = BTreeSet::from_iter(list.iter().copied());
    assert_eq!(distinct.len(), list.len(), "an RPUSH is doubled");
    for history in histories {
        let acknowledged = list.iter().filter(|&&element| {
            (history
                .pushed
                .binary_search_by(|it| it.as_str().cmp(element)))
            .is_ok()
        });
        assert!(
            acknowledged.eq(&history.pushed),
            "an RPUSH is lost or out of order"
        );
        let applied = history
            .refused
            .iter()
            .find(|it| distinct.contains(it.as_str()));
        assert_eq!(applied, None, "a refused RPUSH was applied");
    }
}

fn others(id: usize) -> [usize; 2] {
    [(id + 1) % 3, (id + 2) % 3]
}

#[test]
fn killing_a_follower_the_leader_and_then_all_loses_and_doubles_nothing() {
    for oracle in ["adaptive", "sm"] {
        let mut cluster = Cluster::start(3, &["--oracle", oracle]);
        let load = Load::start(&cluster);
        for offset_from_leader in [1, 0] {
            let victim = (cluster.leader() + offset_from_leader) % 3;
            cluster.kill(victim);
            load.await_commits_on(others(victim));
            cluster.spawn(victim);
            load.await_commits_on([victim]);
        }
        (0..3).for_each(|id| cluster.signal(id, Signal::KILL));
        (0..3).for_each(|id| cluster.kill(id));
        (0..3).for_each(|id| cluster.spawn(id));
        load.await_commits_on(0..3);
        load.verify(&cluster);
    }
}

#[test]
fn each_node_in_turn_recovers_from_a_wiped_folder() {
    let mut cluster = Cluster::start(3, &[]);
    let load = Load::start(&cluster);
    for id in 0..3 {
        cluster.kill(id);
        std::fs::remove_dir_all(cluster.data(id)).unwrap();
        cluster.spawn(id);
        cluster.await_service(id);
        load.await_commits_on(0..3);
    }
    load.verify(&cluster);
}

#[test]
fn a_rolling_restart_loses_and_doubles_nothing() {
    let mut cluster = Cluster::start(3, &[]);
    let load = Load::start(&cluster);
    for id in 0..3 {
        cluster.signal(id, Signal::TERM);
        assert!(cluster.exit_status(id).success());
        cluster.spawn(id);
        load.await_commits_on(0..3);
    }
    load.verify(&cluster);
}

#[test]
fn without_a_majority_each_write_is_told_its_fate_and_reads_go_on() {
    // Were each burst to wait its own five seconds, the replies would take past the deadline.
    const WRITES: usize = 20_000;
    let mut cluster = Cluster::start(3, &[]);
    let mut client = cluster.client(0);
    client.expect("SET a 1 => +OK");
    others(0).into_iter().for_each(|id| cluster.kill(id));

    let began = std::time::Instant::now();
    client.write("INCR n\r\nGET a\r\n".repeat(WRITES));
    let mut uncertain = 0;
    for _ in 0..WRITES {
        let reply = client.receive();
        if reply.starts_with("-UNCERTAIN outcome unknown, it may still take effect") {
            uncertain += 1;
        } else {
            assert!(reply.starts_with("-TRYAGAIN not applied"), "{reply}");
        }
        assert_eq!(client.receive(), "$1\r\n1\r\n");
        assert!(began.elapsed() < crate::harness::DEADLINE);
    }
    assert!((1..WRITES).contains(&uncertain));

    cluster.spawn(1);
    cluster.await_service(0);
    let count = client.insist("INCRBY n 0");
    assert!(count[1..].trim().parse::<usize>().unwrap() <= uncertain);
}

#[test]
fn without_a_majority_a_linearizable_read_is_refused() {
    let mut cluster = Cluster::start(3, &["--reads", "linearizable"]);
    let survivor = cluster.leader();
    others(survivor).into_iter().for_each(|id| cluster.kill(id));
    // Neither would write anything.
    let mut clients = ["GET a", "LPOP l"].map(|command| {
        let mut client = cluster.client(survivor);
        client.send(&format!("{command}; PING"));
        client
    });
    let to_get = clients[0].receive();
    assert!(to_get.starts_with("-TRYAGAIN not applied"), "{to_get}");
    assert!(clients[1].receive().starts_with('-'));
    assert!(clients.iter_mut().all(|it| it.receive() == "+PONG\r\n"));
}

#[test]
fn a_paused_leader_serves_no_stale_linearizable_read() {
    let cluster = Cluster::start(3, &["--reads", "linearizable"]);
    for round in 1..=2 {
        let paused = cluster.leader();
        let mut readers = [(); 4].map(|()| cluster.client(paused));
        readers.iter_mut().for_each(|it| it.expect("PING => +PONG"));
        cluster.signal(paused, Signal::STOP);
        let mut writer = cluster.client(others(paused)[0]);
        assert_eq!(writer.insist(&format!("SET a {round}")), "+OK\r\n");
        // These wait in the sockets, and are the first thing that it sees.
        readers.iter_mut().for_each(|it| it.send("GET a"));
        cluster.signal(paused, Signal::CONT);
        for reader in &mut readers {
            let mut reply = reader.receive();
            if reply.starts_with("-TRYAGAIN") {
                reply = reader.insist("GET a");
            }
            assert_eq!(strings(&reply), [round.to_string()]);
        }
    }
}
