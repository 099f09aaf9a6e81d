//! Keys that expire.

use crate::client::Client;
use crate::harness::{Cluster, wait_for};

/// In the year 2286.
const FAR: &str = "10000000000";

fn await_reply(client: &mut Client, command: &str, reply: &str) {
    wait_for(command, || (client.call(command) == reply).then_some(()));
}

#[test]
fn a_deadline_stays_with_a_key_until_that_is_replaced() {
    for oracle in ["du", "sm"] {
        let script = format!(
            "TTL a; SET a 1; TTL a; PERSIST a; EXPIRE b 9 => :-2|+OK|:-1|:0|:0
            SET a 1 EXAT {FAR}; INCR a; APPEND a 0; SET a 3 KEEPTTL => +OK|:2|:2|+OK
            RENAME a b; SET a 1; EXPIRETIME a; PEXPIRETIME b => +OK|+OK|:-1|:{FAR}000
            EXPIREAT b {FAR} GT; EXPIREAT b {FAR} LT; EXPIREAT b {FAR} NX => :0|:0|:0
            EXPIREAT a {FAR} GT; EXPIREAT a {FAR} XX; EXPIREAT a {FAR} LT => :0|:0|:1
            SET a 1; TTL a; GETEX b PERSIST; TTL b => +OK|:-1|$1|3|:-1
            RPUSH l x; EXPIREAT l {FAR}; RPUSH l y; EXPIRETIME l => :1|:1|:2|:{FAR}
            LPOP l 2; RPUSH l z; TTL l => *2|$1|x|$1|y|:1|:-1
            MULTI; SETEX a 100 x; PTTL a; TTL a; EXEC => +OK|+QUEUED|+QUEUED|+QUEUED|*3|+OK|:100000|:100
            FLUSHDB; INCR a; TTL a; EXPIRE a 0; EXISTS a => +OK|:1|:-1|:1|:0
            SET a 1 EX 0 => -ERR invalid expire time in 'set' command
            SET a 1 EX 1 PX 1; GETEX a EX x => -ERR syntax error|$-1"
        );
        let cluster = Cluster::start(1, &["--oracle", oracle]);
        cluster.client(0).expect(&script);
        let mut client = cluster.client(0);
        client.write(b"EXPIRE a 1 \"x\\ny\\r\\n\"\r\n");
        assert_eq!(
            client.try_receive().unwrap(),
            b"-ERR Unsupported option x y\r\n"
        );
    }
}

#[test]
fn keys_are_deleted_in_time_after_a_failover_and_a_restart() {
    let mut cluster = Cluster::start(3, &[]);
    let leader = cluster.leader();
    let script = format!("SET a 1 PX 300; RPUSH l x; PEXPIRE l 300; SET kept 1 EXAT {FAR}");
    cluster.client(leader).call(&script);
    cluster.kill(leader);
    // `DBSIZE` counts a key until its timer has run.
    let mut survivor = cluster.client((leader + 1) % 3);
    await_reply(&mut survivor, "EXISTS kept ready; DBSIZE", ":2\r\n:2\r\n");

    assert_eq!(survivor.insist("SET b 1 PX 300"), "+OK\r\n");
    (0..3)
        .filter(|id| *id != leader)
        .for_each(|id| cluster.kill(id));
    (0..3).for_each(|id| cluster.spawn(id));
    cluster.await_service(leader);
    let mut client = cluster.client(leader);
    await_reply(&mut client, "DBSIZE", ":2\r\n");
    client.expect(&format!("EXPIRETIME kept => :{FAR}"));
}

#[test]
fn an_expired_key_is_absent_even_if_no_timer_can_run() {
    let mut cluster = Cluster::start(3, &[]);
    let mut client = cluster.client(0);
    client.expect("RPUSH l x; PEXPIRE l 1000; SET a 1 PX 1000 => :1|:1|+OK");
    (1..3).for_each(|id| cluster.kill(id));
    await_reply(&mut client, "GET a", "$-1\r\n");
    client.expect("MGET a; LLEN l; TYPE l; KEYS ?; TTL a; GET l => *1|$-1|:0|+none|*0|:-2|$-1");
}

#[test]
fn an_expiry_fails_the_exec_of_a_watcher() {
    let cluster = Cluster::start(1, &[]);
    let [mut watcher, mut other] = [0, 0].map(|id| cluster.client(id));
    watcher.expect("SET a 1 PX 1000; WATCH a => +OK|+OK");
    let is_watched_in_time = watcher.call("EXISTS a") == ":1\r\n";
    await_reply(&mut other, "DEL ready; DBSIZE", ":0\r\n:0\r\n");
    let reply = watcher.call("MULTI; EXEC");
    assert!(reply.ends_with("*-1\r\n") || !is_watched_in_time, "{reply}");
}
