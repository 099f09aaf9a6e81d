//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use bench_hashtable::program::flags::{Durability, count, duration, replicas, window};
use clap::{Args, Parser, Subcommand, ValueEnum};
use htr_oracle::Policy;

/// Workloads derived from TPC-C, and bank transfers, on an HTR cluster with remote clients.
#[derive(Parser)]
#[command(
    version,
    after_help = "Example:\n  htr-oltp tpcc --warehouses 1 --json tpcc.json"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Runs the five transactions of TPC-C on replica processes that it starts on this machine.
    #[command(after_help = "Example:\n  htr-oltp tpcc --warehouses 4 --oracle sm --kill-leader")]
    Tpcc {
        #[command(flatten)]
        data: TpccArgs,
        #[command(flatten)]
        local: LocalArgs,
    },
    /// Runs transfers between accounts on replica processes that it starts on this machine.
    #[command(after_help = "Example:\n  htr-oltp transfers --hot 10 --json hot.json")]
    Transfers {
        #[command(flatten)]
        data: TransfersArgs,
        #[command(flatten)]
        local: LocalArgs,
    },
    /// Runs one replica of a real cluster, until it is stopped.
    #[command(
        after_help = "Example:\n  htr-oltp node tpcc --cluster cluster.toml --id 1 --data data1"
    )]
    Node(NodeArgs),
    /// Puts load on a cluster of nodes, and checks every replica.
    #[command(
        after_help = "Example:\n  htr-oltp load tpcc --cluster cluster.toml --json tpcc.json"
    )]
    Load {
        #[command(flatten)]
        workload: WorkloadArgs,
        /// The cluster file.
        #[arg(long, value_name = "FILE")]
        cluster: PathBuf,
        #[command(flatten)]
        load: LoadArgs,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum WorkloadName {
    Tpcc,
    Transfers,
}

#[derive(Args)]
pub struct WorkloadArgs {
    /// Give the nodes and the load the same workload, at the same size.
    #[arg(value_name = "WORKLOAD", ignore_case = true)]
    pub name: WorkloadName,
    #[command(flatten)]
    pub tpcc: TpccArgs,
    #[command(flatten)]
    pub transfers: TransfersArgs,
}

#[derive(Args)]
pub struct TpccArgs {
    /// Warehouses of TPC-C [default: 2].
    #[arg(long, value_name = "N")]
    pub warehouses: Option<u16>,
    /// Divide the items, customers and orders of TPC-C by this, for a quick trial [default: 1].
    #[arg(long, value_name = "N")]
    pub shrink: Option<u16>,
}

#[derive(Args)]
pub struct TransfersArgs {
    /// Accounts for transfers [default: 10000].
    #[arg(long, value_name = "N")]
    pub accounts: Option<u64>,
    /// Make one side of every transfer one of N hot accounts [default: all are equally likely].
    #[arg(long, value_name = "N")]
    pub hot: Option<u64>,
}

#[derive(Args)]
pub struct LocalArgs {
    /// Replica processes to start.
    #[arg(long, value_name = "N", default_value = "3", value_parser = replicas())]
    pub replicas: usize,
    #[command(flatten)]
    pub replica: ReplicaArgs,
    /// Where the replicas keep their logs during the run [default: the system's temporary folder].
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Kill the leader with SIGKILL a third into the window, and start it again a third later.
    #[arg(long)]
    pub kill_leader: bool,
    #[command(flatten)]
    pub load: LoadArgs,
}

#[derive(Args)]
pub struct NodeArgs {
    #[command(flatten)]
    pub workload: WorkloadArgs,
    /// The cluster file.
    #[arg(long, value_name = "FILE")]
    pub cluster: PathBuf,
    /// This replica's id in it.
    #[arg(long, value_name = "N")]
    pub id: u64,
    /// This replica's data folder, which `disk` needs.
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    #[command(flatten)]
    pub replica: ReplicaArgs,
    /// Listen here, and take orders from the parent process.
    #[arg(long, hide = true)]
    pub supervised: Option<String>,
}

#[derive(Args)]
pub struct ReplicaArgs {
    /// adaptive, hybml, du, sm, fixed:CLASS+CLASS or cap:RATE.
    #[arg(long, value_name = "NAME", default_value = "adaptive")]
    pub oracle: Policy,
    /// What a commit survives.
    #[arg(long, default_value = "disk", ignore_case = true)]
    pub durability: Durability,
    /// Worker threads per replica [default: one per core].
    #[arg(long, value_name = "N", value_parser = count(1024))]
    pub workers: Option<usize>,
    /// Log elections, connections and snapshots.
    #[arg(long, short)]
    pub verbose: bool,
}

#[derive(Args)]
pub struct LoadArgs {
    /// Requests in flight per replica [default: 128 for tpcc, 1024 for transfers].
    #[arg(long, value_name = "N", value_parser = count(16_384))]
    pub clients: Option<usize>,
    /// The measured window.
    #[arg(long, default_value = "10s", value_parser = window)]
    pub duration: Duration,
    /// Load before the window opens.
    #[arg(long, default_value = "2s", value_parser = duration)]
    pub warmup: Duration,
    /// Seeds the requests.
    #[arg(long, value_name = "N", default_value = "1")]
    pub seed: u64,
    /// How long a replica may take to start, to be checked, or to finish its last requests.
    #[arg(long, default_value = "2m", value_parser = window)]
    pub timeout: Duration,
    /// Write the result file here.
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
}
