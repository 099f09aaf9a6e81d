//! Bad input, and input past the limits.

use crate::client::{Client, bulk, encode};
use crate::harness::{Cluster, wait_for};

const MIB: usize = 1 << 20;

fn set(client: &mut Client, key: &str, value: &str) {
    client.write(encode(["SET", key, value]));
    assert_eq!(client.receive(), "+OK\r\n");
}

#[test]
fn garbage_closes_its_own_connection_after_the_earlier_replies() {
    let cluster = Cluster::start(1, &[]);
    for (garbage, error) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*2147483647\r\n", "invalid multibulk length"),
        (&format!("*{}", "1".repeat(99)), "invalid multibulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$9223372036854775807\r\n", "invalid bulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        (&"*1\r\n".repeat(100_000), "expected '$', got '*'"),
        ("GET \"a\r\n", "unbalanced quotes in request"),
        ("GET 'a'b\r\n", "unbalanced quotes in request"),
        (&"x".repeat(100_000), "too big inline request"),
    ] {
        let mut client = cluster.client(0);
        client.write(format!("SET a 1\r\n{garbage}"));
        let expected = format!("+OK\r\n-ERR Protocol error: {error}\r\n");
        assert_eq!(client.rest(), expected);
    }
}

#[test]
fn the_body_of_an_http_request_does_not_run() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    client.write("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET a 1\r\n");
    assert_eq!(client.rest(), "");
    cluster.client(0).expect("GET a => $-1");
}

#[test]
fn an_oversized_command_fails_alone() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    let (fits, too_large) = ("v".repeat(8 * MIB - 64), "v".repeat(8 * MIB));
    for value in [&too_large, &fits] {
        client.write([encode(["INCR", "n"]), encode(["SET", "k", value])].concat());
    }
    let error = "-ERR not applied: the command is too large, past the limit of 8388608 bytes\r\n";
    for expected in [":1\r\n", error, ":2\r\n", "+OK\r\n"] {
        assert_eq!(client.receive(), expected);
    }
    assert!(client.call("GET k").into_bytes() == bulk(&fits));

    client.expect("MULTI; INCR n => +OK|+QUEUED");
    client.write(encode(["SET", "k", &fits[..5 * MIB]]).repeat(2));
    assert_eq!(client.receive(), "+QUEUED\r\n");
    assert_eq!(client.receive(), error.replace("command", "transaction"));
    assert!(client.call("EXEC").starts_with("-EXECABORT"));
    client.expect("GET n => $1|2");
}

#[test]
fn an_oversized_reply_fails_alone_and_pops_nothing() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    set(&mut client, "k", &"v".repeat(MIB));
    let error = "-ERR not applied: the reply is past the limit of 64 MiB; ask for less";
    let mget = format!("MGET{}", " k".repeat(10_000));
    client.expect(&format!(
        "RPUSH l a; {mget}; LLEN l => :1|{error}|:1
        MULTI; {mget}; LPOP l; EXEC => +OK|+QUEUED|+QUEUED|*2|{error}|{error}
        LPOP l => $1|a"
    ));
}

#[test]
fn a_transaction_that_copies_too_much_is_cut_short() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    let fill = format!("SETRANGE k {} a; ", 8 * MIB - 1).repeat(8);
    let replies = client.call(&format!("MULTI; {fill}SETRANGE k 0 b; KEYS *; EXEC"));
    let refusal = "-ERR not applied: one command or transaction may copy 64 MiB";
    assert_eq!(replies.matches(":8388608").count(), 8, "{replies}");
    assert_eq!(replies.matches(refusal).count(), 2, "{replies}");
    client.expect(&format!(
        "GETRANGE k 0 0; KEYS k => $1|\0|*1|$1|k
        KEYS {} => -ERR the pattern is past the limit of 1024 bytes",
        "*".repeat(1025)
    ));
}

#[test]
#[cfg(target_os = "linux")]
fn clients_that_do_not_read_hold_little() {
    let cluster = Cluster::start(1, &["--client-memory", "64"]);
    let value = "v".repeat(MIB / 2);
    set(&mut cluster.client(0), "k", &value);
    let mut idlers: Vec<_> = (0..16).map(|_| cluster.client(0)).collect();
    for idler in &mut idlers {
        idler.write("GET k\r\n".repeat(2000));
    }
    // They ask for 16 GB. The server has had as many turns for each as this one takes.
    let mut reader = cluster.client(0);
    reader.write("GET k\r\n".repeat(400));
    for _ in 0..400 {
        assert!(reader.try_receive().unwrap() == bulk(&value));
    }
    assert!(cluster.peak_memory_bytes(0) < 150 * MIB);
}

#[test]
fn a_client_that_outgrows_the_pool_is_told_and_its_memory_returns() {
    let cluster = Cluster::start(1, &["--client-memory", "2"]);
    for _ in 0..3 {
        let mut glutton = cluster.client(0);
        // The server may close before all of it is sent.
        let _ = glutton.try_write(encode(["SET", "k", &"v".repeat(3 * MIB)]));
        assert!(glutton.receive().starts_with("-OOM not applied"));
        set(&mut cluster.client(0), "k", &"v".repeat(MIB / 2));
    }
}

#[test]
fn a_connection_past_the_limit_is_told_so() {
    let mut cluster = Cluster::plan(1, &["--max-clients", "2"]);
    cluster.spawn(0);
    let mut admitted = vec![cluster.client(0), cluster.client(0)];
    let refusal = "-ERR max number of clients reached\r\n";
    assert_eq!(cluster.client(0).rest(), refusal);
    admitted.pop().unwrap().expect("PING => +PONG");
    wait_for("the freed place", || {
        let mut client = cluster.client(0);
        client.try_write("PING\r\n").ok()?;
        (client.try_receive().ok()? == b"+PONG\r\n").then_some(())
    });
}

#[test]
fn many_clients_at_once_are_all_answered() {
    let cluster = Cluster::start(1, &[]);
    let mut clients: Vec<_> = (0..200).map(|_| cluster.client(0)).collect();
    for (key, client) in clients.iter_mut().enumerate() {
        client.write(format!("INCR {key}\r\n").repeat(20));
    }
    for client in &mut clients {
        (1..=20).for_each(|count| assert_eq!(client.receive(), format!(":{count}\r\n")));
    }
}
