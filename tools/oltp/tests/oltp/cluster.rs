//! `node` and `load`.

use std::net::TcpListener;

use htr::{Cluster, Member, ReplicaId};
use rustix::process::Signal;

use crate::harness::{Folder, signal};

const NODE: &str = "node transfers --cluster cluster.toml --id 1 --data data --verbose";
const LOAD: &str = "load transfers --cluster cluster.toml --clients 4 --warmup 0s --duration 200ms";

#[test]
fn a_node_keeps_its_data_from_one_load_to_the_next() {
    let folder = Folder::new();
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let cluster = Cluster::new("test", [Member::new(ReplicaId(1), address.to_string())]).unwrap();
    std::fs::write(folder.path("cluster.toml"), cluster.to_toml().unwrap()).unwrap();

    let mut transfers = 0;
    for _ in 0..2 {
        let mut node = folder.start(&format!("{NODE} --accounts 20"));
        let pid = node.replica(1);
        folder
            .start(&format!("{LOAD} --accounts 21"))
            .expect(2, "replica 1 runs `transfers --accounts 20`");
        folder
            .start(&format!("{LOAD} --accounts 20 --json out.json"))
            .expect(0, "is consistent");
        let json = folder.json("out.json");
        transfers += json["acknowledged"].as_u64().unwrap();
        assert_eq!(json["nodes"][0]["clock"], transfers);
        signal(pid, Signal::TERM);
        node.expect(0, "");
    }

    // The folder holds 20 accounts, which is too much money for a bank of 19.
    let node = folder.start(&format!("{NODE} --accounts 19"));
    node.replica(1);
    let mut load = folder.start(&format!("{LOAD} --accounts 19 --json out.json"));
    load.expect(
        1,
        "replica 1: condition \"the total of the balances is conserved\" fails",
    );
    assert_eq!(folder.json("out.json")["consistent"], false);

    folder
        .start(&NODE.replace("--id 1", "--id 2"))
        .expect(2, "has no replica 2");
    signal(node.child.id(), Signal::STOP);
    folder
        .start(&format!("{LOAD} --timeout 200ms"))
        .expect(1, "cannot get an answer from replica 1");
}
