//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand};

const EXAMPLES: &str = "Examples:
  htrctl --cluster cluster.toml status
  htrctl --cluster cluster.toml health
  htrctl --cluster cluster.toml member add 4 127.0.0.1:7004
  htrctl --cluster cluster.toml backup monday.backup
  htrctl dump monday.backup --collection accounts
  htrctl restore monday.backup --cluster new.toml --id 1 --data data1";

/// Operates a cluster of any service built on HTR.
#[derive(Parser)]
#[command(name = "htrctl", version, after_help = EXAMPLES)]
pub struct Cli {
    /// The cluster file. To reach a running cluster, it need only name one present member.
    #[arg(long, global = true, value_name = "FILE")]
    pub cluster: Option<PathBuf>,
    /// How long a change, or one step of a backup, may take.
    #[arg(long, global = true, default_value = "15s", value_parser = humantime::parse_duration)]
    pub timeout: Duration,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Shows each member's role and clock.
    Status {
        /// Prints JSON instead of a table.
        #[arg(long)]
        json: bool,
    },
    /// Lists every problem with what to do about it, and exits with 1 if there is one.
    Health,
    /// Adds or removes a member while commits go on.
    #[command(subcommand)]
    Member(MemberCommand),
    /// Moves the leadership.
    #[command(subcommand)]
    Leader(LeaderCommand),
    /// Writes a consistent backup while commits go on.
    Backup {
        /// The file to create.
        file: PathBuf,
        /// Backs up what this replica has. It needs no majority, and may lack the latest commits.
        #[arg(long, value_name = "ID")]
        from: Option<u64>,
    },
    /// Has every member take a snapshot now.
    Snapshot,
    /// Shows the collections and transactions in force, with their shapes and versions.
    Schema {
        /// Prints JSON instead of a list.
        #[arg(long)]
        json: bool,
    },
    /// Gives up a request that no replica can finish, on all of them. Every member must answer.
    Skip {
        /// The slot that `status` names.
        slot: u64,
    },
    /// Prints the contents of a backup as JSON, one object a line.
    Dump {
        /// The backup.
        backup: PathBuf,
        /// Prints only this collection.
        #[arg(long, value_name = "NAME")]
        collection: Option<String>,
    },
    /// Fills an empty data folder from a backup. Do it for every replica of a new cluster.
    Restore {
        /// The backup.
        file: PathBuf,
        /// The replica that the folder is for.
        #[arg(long)]
        id: u64,
        /// The data folder.
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
    },
    /// Verifies a stopped replica's data folder, or a backup, without changing it.
    Inspect {
        /// The folder or the backup.
        path: PathBuf,
    },
    /// Writes a CA, and certificates for the replicas, for clients and for administrators.
    Certs {
        /// The folder to write them to.
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Adds only this replica's certificate, with the CA that is in the folder.
        #[arg(long)]
        id: Option<u64>,
        /// How long the certificates are valid.
        #[arg(long, default_value = "10years", value_parser = humantime::parse_duration)]
        valid_for: Duration,
    },
}

#[derive(Subcommand)]
pub enum MemberCommand {
    /// Adds a replica as a learner. It is promoted by itself once it has caught up.
    Add {
        /// An id that the cluster has never used.
        id: u64,
        /// Its host and port.
        address: String,
        /// Keeps it a learner, which serves requests and never votes.
        #[arg(long)]
        learner: bool,
    },
    /// Removes a replica, which then stops by itself.
    Remove {
        /// Its id.
        id: u64,
    },
}

#[derive(Subcommand)]
pub enum LeaderCommand {
    /// Makes a voting member the leader.
    Transfer {
        /// Its id.
        id: u64,
    },
}
