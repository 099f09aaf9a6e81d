//! Replies, as Redis 7.0 gives them.

use crate::client::{bulk, encode};
use crate::harness::Cluster;

/// Runs a script in both modes. `WRONG` stands for the error about types.
fn check(script: &str) {
    let wrong = "-WRONGTYPE Operation against a key holding the wrong kind of value";
    for oracle in ["du", "sm"] {
        let cluster = Cluster::start(1, &["--oracle", oracle]);
        cluster.client(0).expect(&script.replace("WRONG", wrong));
    }
}

#[test]
fn strings() {
    check(
        "GET a => $-1
        SET a one; gEt a; GET A => +OK|$3|one|$-1
        SET a two NX; SET b two xx; MGET a b => $-1|$-1|*2|$3|one|$-1
        SET a two XX GET; SET b new NX GET; SET b newer NX GET => $3|one|$-1|$3|new
        SET a two KEEPTTL; MGET a b => +OK|*2|$3|two|$3|new
        SET a x NX XX => -ERR syntax error
        SET a x EX => -ERR syntax error
        MSET a 1 c 2 a 3; MGET a c => +OK|*2|$1|3|$1|2
        MSET a 1 c => -ERR wrong number of arguments for 'mset' command
        DEL a a missing c; DEL a => :2|:0",
    );
}

#[test]
fn counters() {
    check(
        "INCR n; INCRBY n -11; GET n => :1|:-10|$3|-10
        INCRBY n +1 => -ERR value is not an integer or out of range
        INCRBY n 01 => -ERR value is not an integer or out of range
        INCRBY n 9223372036854775808 => -ERR value is not an integer or out of range
        INCRBY n -9223372036854775798 => :-9223372036854775808
        INCRBY n -1; INCR n => -ERR increment or decrement would overflow|:-9223372036854775807
        SET n 9223372036854775807; INCR n => +OK|-ERR increment or decrement would overflow
        SET n -0; INCR n => +OK|-ERR value is not an integer or out of range
        SET n 1.0; INCR n => +OK|-ERR value is not an integer or out of range",
    );
}

#[test]
fn lists() {
    check(
        "LPOP l; LPOP l 2; LLEN l; LRANGE l 0 -1 => $-1|*-1|:0|*0
        RPUSH l a b; RPUSH l c d e => :2|:5
        LPOP l; LPOP l 0; LLEN l => $1|a|*0|:4
        LRANGE l 1 2; LRANGE l -2 99 => *2|$1|c|$1|d|*2|$1|d|$1|e
        LRANGE l -99 0; LRANGE l 2 1; LRANGE l 4 9; LRANGE l 0 -5 => *1|$1|b|*0|*0|*0
        LRANGE l -9223372036854775808 9223372036854775807 => *4|$1|b|$1|c|$1|d|$1|e
        LRANGE l 0 x => -ERR value is not an integer or out of range
        LPOP l -1 => -ERR value is out of range, must be positive
        LPOP l 1 1 => -ERR wrong number of arguments for 'lpop' command
        BLPOP missing l 0 => *2|$1|l|$1|b
        LPOP l 9; GET l => *3|$1|c|$1|d|$1|e|$-1
        BLPOP l 0.01; BLPOP l 1e-9 => *-1|*-1
        BLPOP l -1 => -ERR timeout is negative
        BLPOP l soon => -ERR timeout is not a float or out of range
        BLPOP l nan => -ERR timeout is not a float or out of range",
    );
}

#[test]
fn parts_of_strings_and_conditions() {
    check(
        "SETNX a 1; SETNX a 2; MSETNX b 1 a 3; MSETNX b 1 c 2; MGET a b => :1|:0|:0|:1|*2|$1|1|$1|1
        DECR a; DECRBY a 5; GETSET a x; GETDEL a; GETDEL a => :0|:-5|$2|-5|$1|x|$-1
        DECRBY a -9223372036854775808 => -ERR decrement would overflow
        APPEND s he; APPEND s llo; STRLEN s; STRLEN none => :2|:5|:5|:0
        GETRANGE s 1 -2; GETRANGE s 0 -99; GETRANGE s -8 -9; GETRANGE s 9 9 => $3|ell|$1|h|$0||$0|
        SETRANGE s 1 a; SETRANGE s 6 !; GET s => :5|:7|$7|hallo\0!
        SETRANGE s -1 a => -ERR offset is out of range
        SETRANGE s 8388608 a => -ERR string exceeds maximum allowed size (proto-max-bulk-len)",
    );
}

#[test]
fn keys() {
    check(
        "SET s 1; RPUSH l a; EXISTS s l s none; DBSIZE => +OK|:1|:3|:3
        TYPE s; TYPE l; TYPE none; KEYS [k-m] => +string|+list|+none|*1|$1|l
        RENAMENX l s; RENAME l l; RENAME none s => :0|+OK|-ERR no such key
        RENAME l s; EXISTS l; LRANGE s 0 -1 => +OK|:0|*1|$1|a
        RENAME ready s; RENAMENX s t; GET t; DBSIZE => +OK|:1|$1|1|:1
        RPUSH l a; FLUSHDB; DBSIZE; LLEN l; UNLINK t => :1|+OK|:0|:0|:0",
    );
}

#[test]
fn both_ends_and_the_middle_of_lists() {
    check(
        "LPUSHX l a; RPUSH l c; LPUSH l b a; RPUSHX l a d => :0|:1|:3|:5
        LINDEX l 0; LINDEX l -1; LINDEX l 5; LINDEX l -6 => $1|a|$1|d|$-1|$-1
        LPOS l a; LPOS l a RANK -1; LPOS l a COUNT 0; LPOS l d MAXLEN 4 => :0|:3|*2|:0|:3|$-1
        LINSERT l AFTER b x; LINSERT l BEFORE none x; LSET l -1 e => :6|:-1|+OK
        LSET l 6 e; LSET none 0 e => -ERR index out of range|-ERR no such key
        LREM l -1 a; LRANGE l 0 -1 => :1|*5|$1|a|$1|b|$1|x|$1|c|$1|e
        LTRIM l 1 -2; RPOPLPUSH l l; LMOVE l m RIGHT LEFT; RPOP l 9 => +OK|$1|c|$1|x|*2|$1|b|$1|c
        SET s 1; LMOVE m s LEFT LEFT; LMOVE l m LEFT LEFT => +OK|WRONG|$-1
        LPUSH m y z; BRPOP l m 0 => :3|*2|$1|m|$1|x
        LMPOP 2 l m LEFT COUNT 5; LMPOP 1 m LEFT => *2|$1|m|*2|$1|z|$1|y|*-1
        BLMOVE l m LEFT LEFT 0.01; BLMPOP 0.01 1 l LEFT => *-1|*-1",
    );
}

#[test]
fn resp3_begins_and_ends_at_its_place_in_a_pipeline() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    client.send("LPOP l; HELLO 3; LPOP l; HELLO; HELLO 2; LPOP l; HELLO 3");
    let hello = "%7\r\n$6\r\nserver";
    for start in ["$-1", hello, "_", hello, "*14", "$-1", hello] {
        let reply = client.receive();
        assert!(reply.starts_with(start), "{reply}");
    }
    client.expect(
        "SET a *-1; MGET b a b; BLPOP l 0.01; CLIENT GETNAME => +OK|*3|_|$3|*-1|_|_|_
        MULTI; CONFIG GET save; LPOP l 1; EXEC => +OK|+QUEUED|+QUEUED|*2|%1|$4|save|$0||_",
    );
    let info = client.call("INFO");
    assert!(info.starts_with('=') && info.contains("\r\ntxt:# Server"));
}

#[test]
fn wrong_types() {
    check(
        "SET s 1; RPUSH l a b => +OK|:2
        GET l; INCR l; SET l x GET => WRONG|WRONG|WRONG
        RPUSH s a; LPOP s; LLEN s; LRANGE s 0 1; BLPOP s l 0 => WRONG|WRONG|WRONG|WRONG|WRONG
        MGET l s; SET l x NX; BLPOP l s 0 => *2|$-1|$1|1|$-1|*2|$1|l|$1|a
        SET l x XX; GET l; LLEN l => +OK|$1|x|WRONG
        DEL l; RPUSH l z; LRANGE l 0 -1; DEL l s => :1|:1|*1|$1|z|:2",
    );
}

#[test]
fn transactions() {
    check(
        "MULTI; INCR n; LPOP n; PING; EXEC => +OK|+QUEUED|+QUEUED|+QUEUED|*3|:1|WRONG|+PONG
        MULTI; SET n 1 2; INCR n; EXEC => +OK|+QUEUED|+QUEUED|*2|-ERR syntax error|:2
        MULTI; INCR n; DISCARD; GET n => +OK|+QUEUED|+OK|$1|2
        MULTI; MULTI; GET n; EXEC => +OK|-ERR MULTI calls can not be nested|+QUEUED|*1|$1|2
        MULTI; GET => +OK|-ERR wrong number of arguments for 'get' command
        INCR n; EXEC => +QUEUED|-EXECABORT Transaction discarded because of previous errors.
        MULTI; INCR n => +OK|+QUEUED
        EXEC now => -EXECABORT Transaction discarded because of: wrong number of arguments for 'exec' command
        EXEC; DISCARD; GET n => -ERR EXEC without MULTI|-ERR DISCARD without MULTI|$1|2
        MULTI; EXEC => +OK|*0
        MULTI; BLPOP l 0; RPUSH l a; BLPOP l 0 => +OK|+QUEUED|+QUEUED|+QUEUED
        EXEC => *3|*-1|:1|*2|$1|l|$1|a",
    );
}

#[test]
fn what_clients_send_when_they_connect() {
    check(
        "PING; PING hi; ECHO ho => +PONG|$2|hi|$2|ho
        PING a b => -ERR wrong number of arguments for 'ping' command
        Nope a b => -ERR unknown command 'Nope', with args beginning with: 'a' 'b' \n\
        HELLO 4 => -NOPROTO unsupported protocol version
        CLIENT SETINFO LIB-NAME test; CLIENT GETNAME => +OK|$-1
        CLIENT SETNAME me; CLIENT GETNAME => +OK|$2|me
        SELECT 0; SELECT 1 => +OK|-ERR DB index is out of range
        CONFIG GET appendonly; CONFIG GET other; COMMAND => *2|$10|appendonly|$3|yes|*0|*0",
    );
}

#[test]
fn keys_and_values_are_any_bytes() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    let all: Vec<u8> = (0..=255).collect();
    for (key, value) in [(&all[..], &b""[..]), (b"", &all), (b"\r\n", b"$-1\r\n")] {
        client.write([encode([b"SET", key, value]), encode([b"GET", key])].concat());
        assert_eq!(client.receive(), "+OK\r\n");
        assert_eq!(client.try_receive().unwrap(), bulk(value));
    }
    client.write(encode(["a\r\n+b"]));
    let error = "-ERR unknown command 'a  +b', with args beginning with: \r\n";
    assert_eq!(client.receive(), error);
}

#[test]
fn inline_commands_and_quit() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    client.write("\r\n set 'a b' \"\\x41\\n\"\r\n*0\r\nGET a\" b\"\nQUIT\r\nSET late 1\r\n");
    assert_eq!(client.rest(), "+OK\r\n$2\r\nA\n\r\n+OK\r\n");
    cluster.client(0).expect("GET late => $-1");
}

#[test]
fn a_long_pipeline_runs_in_order_though_its_sender_has_finished() {
    let cluster = Cluster::start(1, &[]);
    let mut client = cluster.client(0);
    client.write("INCR n\r\nPING\r\nGET n\r\n".repeat(5000));
    client.socket().shutdown(std::net::Shutdown::Write).unwrap();
    let replies = |n: u32| format!(":{n}\r\n+PONG\r\n${}\r\n{n}\r\n", n.ilog10() + 1);
    assert_eq!(client.rest(), (1..=5000).map(replies).collect::<String>());
}
