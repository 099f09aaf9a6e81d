//! A cluster of one replica that counts its commits, as a traced process or in the test's own.

use std::io::stdin;
use std::net::TcpListener;
use std::path::Path;

use htr::{Cluster, Config, Member, Options, Replica, ReplicaId, Service, Settings, TxResult, Var};

use crate::tracer::DEADLINE;

pub const DATA: &str = "replicas/1";

/// A few commits of this size fill a segment of the log.
pub const LARGE_BYTES: usize = 3 << 20;

/// The count, and the text of the last commit.
type Counter = Replica<(Var<u64>, Var<String>)>;

fn start(root: &Path) -> (Counter, Cluster) {
    let (id, port) = (ReplicaId(1), TcpListener::bind("127.0.0.1:0").unwrap());
    let member = Member::new(id, port.local_addr().unwrap().to_string());
    let cluster = Cluster::new("counter", [member]).unwrap();
    let mut settings = Settings::default();
    settings.snapshot_interval_bytes = 2 * LARGE_BYTES;
    settings.retained_bytes_max = LARGE_BYTES;
    // The test holds syncs up for as long as its checks take.
    settings.disk_timeout = DEADLINE;
    let config = Config::new(cluster.clone(), id).data_dir(root.join(DATA));
    let service =
        Service::new(|schema| (schema.var("count", 0), schema.var("text", String::new())));
    let replica = Replica::start(service, config.settings(settings).listener(port)).unwrap();
    (replica.with(Options::new().timeout(DEADLINE)), cluster)
}

/// Writes `cluster.toml`, and then commits each line of the input and prints the outcome.
pub fn serve() {
    let (replica, cluster) = start(Path::new("."));
    std::fs::write("cluster.toml", cluster.to_toml().unwrap()).unwrap();
    println!("started");
    for line in stdin().lines().map(Result::unwrap) {
        let outcome = replica.execute_fn(move |(count, text), tx| -> TxResult<()> {
            text.set(tx, line.clone());
            Ok(count.update(tx, |count| count + 1)?)
        });
        match outcome {
            Ok(()) => println!("committed"),
            Err(error) => println!("failed: {error}"),
        }
    }
}

/// Starts a replica on a copy of the tree, and returns the count that it recovers.
pub fn recovered_count(root: impl AsRef<Path>) -> u64 {
    let root = root.as_ref();
    let found = htr::admin::inspect(root.join(DATA)).expect("the data folder is lost");
    assert_eq!(found.damage, None);
    let (replica, _) = start(root);
    replica.sync().unwrap();
    replica.read(|(count, _), view| count.get(view))
}
