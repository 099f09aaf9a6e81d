//! Checks the flags of a command, and runs it on its workload.

use bench_hashtable::program::error::{Error, Result};
use bench_hashtable::program::flags::Durability;
use bench_hashtable::program::stop::Stop;
use bench_hashtable::program::{machine, output};
use htr::Cluster;
use htr_oltp::Workload;
use htr_oltp::tpcc::{Scale, Tpcc};
use htr_oltp::transfers::Transfers;

use crate::cli::{
    Command, LoadArgs, ReplicaArgs, TpccArgs, TransfersArgs, WorkloadArgs, WorkloadName,
};
use crate::local::LocalCluster;
use crate::node;
use crate::run::Run;

const TPCC_CLIENTS: usize = 128;
const TRANSFERS_CLIENTS: usize = 1024;

pub fn execute(command: Command) -> Result<()> {
    match &command {
        Command::Tpcc { data, .. } => tpcc(data, &command),
        Command::Transfers { data, .. } => transfers(data, &command),
        Command::Node(node) => named(&node.workload, &command),
        Command::Load { workload, .. } => named(workload, &command),
    }
}

fn named(args: &WorkloadArgs, command: &Command) -> Result<()> {
    let sizes_tpcc = args.tpcc.warehouses.or(args.tpcc.shrink).is_some();
    let sizes_transfers = args.transfers.accounts.or(args.transfers.hot).is_some();
    match args.name {
        WorkloadName::Tpcc if sizes_transfers => usage("--accounts and --hot belong to transfers"),
        WorkloadName::Transfers if sizes_tpcc => usage("--warehouses and --shrink belong to tpcc"),
        WorkloadName::Tpcc => tpcc(&args.tpcc, command),
        WorkloadName::Transfers => transfers(&args.transfers, command),
    }
}

fn tpcc(args: &TpccArgs, command: &Command) -> Result<()> {
    let scale = Scale::new(args.warehouses.unwrap_or(2), args.shrink.unwrap_or(1));
    execute_on(
        Tpcc(scale.map_err(Error::Usage)?),
        "",
        TPCC_CLIENTS,
        command,
    )
}

fn transfers(args: &TransfersArgs, command: &Command) -> Result<()> {
    let workload = Transfers::new(args.accounts.unwrap_or(10_000), args.hot.unwrap_or(0));
    let skew = args
        .hot
        .filter(|hot| *hot > 0)
        .map(|hot| format!(" --hot {hot}"));
    let skew = skew.unwrap_or_default();
    execute_on(
        workload.map_err(Error::Usage)?,
        &skew,
        TRANSFERS_CLIENTS,
        command,
    )
}

fn execute_on<'a, W: Workload>(
    workload: W,
    skew_flags: &str,
    clients: usize,
    command: &'a Command,
) -> Result<()> {
    let stop = Stop::on_signals()?;
    let plan = |args: &'a LoadArgs| Run {
        workload: &workload,
        skew_flags,
        clients: args.clients.unwrap_or(clients),
        args,
        stop: &stop,
    };
    match command {
        Command::Tpcc { local, .. } | Command::Transfers { local, .. } => {
            check_replicas(&workload, &local.replica, local.replicas)?;
            check_destination(&local.load)?;
            if local.kill_leader && local.replicas < 3 {
                return usage(
                    "--kill-leader needs at least 3 replicas, so that a majority is left",
                );
            }
            let mut processes = LocalCluster::start(&workload, local)?;
            let cluster = processes.cluster().clone();
            let report = plan(&local.load).on(&cluster, |measured| processes.supervise(measured));
            drop(processes);
            // Ctrl-C reaches the replicas too, and their end is then no failure of theirs.
            stop.check()?;
            report?.publish(local.load.json.as_deref())
        }
        Command::Node(args) => {
            check_replicas(&workload, &args.replica, 1)?;
            if args.replica.durability == Durability::Disk && args.data.is_none() {
                return usage("give --data DIR, or --durability memory");
            }
            node::run(&workload, args, &stop)
        }
        Command::Load { cluster, load, .. } => {
            let cluster = Cluster::load(cluster)?;
            check_destination(load)?;
            plan(load)
                .on(&cluster, |_| Ok(()))?
                .publish(load.json.as_deref())
        }
    }
}

fn check_destination(load: &LoadArgs) -> Result<()> {
    load.json
        .as_deref()
        .map_or(Ok(()), output::check_destination)
}

/// For `count` replicas on this machine.
fn check_replicas<W: Workload>(workload: &W, args: &ReplicaArgs, count: usize) -> Result<()> {
    let updates = W::CLASSES.iter().filter(|class| !class.read_only);
    let known = Vec::from_iter(updates.map(|class| class.name));
    if let Some(name) = args
        .oracle
        .classes()
        .iter()
        .find(|name| !known.contains(&name.as_str()))
    {
        return usage(format!(
            "--oracle names {name:?}, but the classes with updates are {known:?}"
        ));
    }
    let needed = workload.memory_bytes().saturating_mul(count as u64);
    match machine::memory_bytes() {
        Some(present) if needed > present => usage(format!(
            "{} needs about {} MiB for the replicas on this machine, which has {} MiB",
            workload.data_flags(),
            needed >> 20,
            present >> 20,
        )),
        _ => Ok(()),
    }
}

fn usage(cause: impl Into<String>) -> Result<()> {
    Err(Error::Usage(cause.into()))
}
