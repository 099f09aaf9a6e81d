//! One replica.
//!
//! A supervised node opens a port and prints its address. Its parent then writes the cluster file
//! and sends a line. The node stops when its input ends.

use std::io::{self, stdin};
use std::net::TcpListener;
use std::thread;

use bench_hashtable::program::error::{Context, Error, Result};
use bench_hashtable::program::flags::Durability;
use bench_hashtable::program::output;
use bench_hashtable::program::stop::{POLL, Stop};
use htr::{Cluster, Config, Replica, ReplicaId};
use htr_oltp::Workload;

use crate::cli::NodeArgs;
use crate::probe::{self, Probe};

pub fn run<W: Workload>(workload: &W, args: &NodeArgs, stop: &Stop) -> Result<()> {
    output::start_logging(args.replica.verbose);
    let listener = args
        .supervised
        .as_deref()
        .map(|address| meet_parent(address, stop));
    let config = config(args, listener.transpose()?)?;
    let mut builder = Replica::builder(workload.service().query::<Probe>());
    if let Some(workers) = args.replica.workers {
        builder = builder.workers(workers);
    }
    let replica = builder.oracle(args.replica.oracle.build()).start(config);
    let replica = replica.cannot(format_args!("start replica {}", args.id))?;
    probe::serve(workload, &replica, &args.replica);
    tracing::info!(replica = args.id, pid = std::process::id(), "started");

    while stop.check().is_ok() {
        if let Some(failure) = replica.failure() {
            return Err(Error::Failed(format!(
                "replica {} stopped: {failure}",
                args.id
            )));
        }
        thread::sleep(5 * POLL);
    }
    // The snapshot that a shutdown writes is of no use in a temporary folder.
    if args.supervised.is_none() {
        replica.shutdown();
    }
    Ok(())
}

fn config(args: &NodeArgs, listener: Option<TcpListener>) -> Result<Config> {
    let cluster = Cluster::load(&args.cluster)?;
    if cluster.member(ReplicaId(args.id)).is_none() {
        let ids = Vec::from_iter(cluster.members().iter().map(|member| member.id.0));
        let (file, id) = (args.cluster.display(), args.id);
        return Err(Error::Usage(format!(
            "{file} has no replica {id}; its ids are {ids:?}"
        )));
    }
    let mut config = Config::new(cluster, ReplicaId(args.id));
    if let Some(listener) = listener {
        config = config.listener(listener);
    }
    Ok(match (args.replica.durability, &args.data) {
        (Durability::Disk, Some(folder)) => config.data_dir(folder),
        _ => config.durability(htr::Durability::Memory),
    })
}

fn meet_parent(address: &str, stop: &Stop) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).cannot(format_args!("listen on {address}"))?;
    output::print(listener.local_addr().cannot("open a port")?)?;
    stdin()
        .read_line(&mut String::new())
        .cannot("hear the parent")?;
    // The system closes the pipe however the parent ends, so no child outlives it.
    let stop = stop.clone();
    thread::spawn(move || {
        let _ = io::copy(&mut stdin(), &mut io::sink());
        stop.ask();
    });
    Ok(listener)
}
