//! `SCAN`.

use std::collections::BTreeSet;

use crate::client::strings;
use crate::harness::Cluster;

#[test]
fn a_scan_that_moves_between_replicas_under_writes_gives_each_key_once() {
    const KEYS: usize = 1000;
    let cluster = Cluster::start(3, &["--reads", "linearizable"]);
    let mut clients = [0, 1, 2].map(|id| cluster.client(id));
    let pairs = String::from_iter((0..KEYS).map(|key| format!(" k{key} v")));
    clients[0].expect(&format!("MSET{pairs}; RPUSH klist a => +OK|:1"));

    let (mut cursor, mut seen, mut calls) = ("0".to_owned(), BTreeSet::new(), 0);
    while calls == 0 || cursor != "0" {
        let client = &mut clients[calls % 3];
        let reply = client.call(&format!("SCAN {cursor} MATCH k* COUNT 1"));
        let words = strings(&reply);
        cursor = words[0].to_owned();
        for &key in &words[1..] {
            assert!(seen.insert(key.to_owned()), "{key} came twice");
            // The keyspace changes under the scan, on both sides of the cursor.
            client.expect(&format!("RENAME {key} old-{key} => +OK"));
        }
        calls += 1;
    }
    assert_eq!((seen.len(), calls), (KEYS + 1, 64));
    clients[1].expect(
        "SCAN 0 TYPE list COUNT 2000 => *2|$1|0|*1|$9|old-klist
        SCAN 18446744073709551615; SCAN x => *2|$1|0|*0|-ERR invalid cursor
        SCAN 0 COUNT 0; SCAN 0 MATCH => -ERR syntax error|-ERR syntax error",
    );
}
