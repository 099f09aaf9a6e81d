//! PostgreSQL: a primary, and two standbys of which one must have synced each commit.

mod wire;

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::peer::{Peer, SERVERS};
use super::server::{Server, free_port, on_path, wait_until};
use super::translate::Portable;
use crate::child::output_of;
pub use wire::Commits;
use wire::{Session, USER};

const SETTINGS: &str = include_str!("postgresql.conf");

/// The folder of the server's programs. Debian keeps it off the path, with one for each version.
pub fn programs() -> Option<PathBuf> {
    let debian = || {
        let folders = fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
        let servers = folders.map(|it| it.path().join("bin/postgres"));
        servers.filter(|it| it.is_file()).max()
    };
    let server = on_path("postgres").or_else(debian)?.canonicalize().ok()?;
    Some(server.parent()?.to_owned())
}

pub struct Postgres {
    /// Before the folder, so that they end before it is removed.
    servers: Vec<Server>,
    folder: TempDir,
    programs: PathBuf,
    /// The user and group to run as, since PostgreSQL refuses root.
    owner: Option<(u32, u32)>,
    commits: Commits,
}

impl Postgres {
    pub fn start<W: Portable>(workload: &W, commits: Commits) -> Result<Postgres> {
        let folder = tempfile::tempdir()?;
        let is_root = folder.path().metadata()?.uid() == 0;
        let owner = if is_root {
            Some((nobody("-u")?, nobody("-g")?))
        } else {
            None
        };
        chown(&folder, owner.map(|it| it.0), owner.map(|it| it.1))?;
        let programs = programs().context("postgres is not installed")?;
        let mut cluster = Postgres {
            servers: Vec::new(),
            folder,
            programs,
            owner,
            commits,
        };

        output_of(cluster.command("initdb", 0).args([
            "--auth=trust",
            "--no-locale",
            "--no-sync",
            "-U",
            USER,
        ]))?;
        let file = cluster.folder.path().join("0/postgresql.conf");
        fs::File::options()
            .append(true)
            .open(file)?
            .write_all(SETTINGS.as_bytes())?;
        let mut primary = cluster.start_server()?;
        primary.run(W::SQL)?;
        workload.populate(&mut |table, rows| primary.copy(table, rows))?;
        primary.run("VACUUM (FREEZE, ANALYZE)")?;

        let port = cluster.servers[0].port.to_string();
        for standby in 1..SERVERS {
            let mut copy = cluster.command("pg_basebackup", standby);
            copy.args(["-h", "127.0.0.1", "-p", &port, "-U", USER]);
            output_of(copy.args([
                "--checkpoint=fast",
                "--write-recovery-conf",
                "--no-manifest",
            ]))?;
            cluster.start_server()?;
        }
        primary.run("ALTER SYSTEM SET synchronous_standby_names = 'ANY 1 (*)'")?;
        primary.run("SELECT pg_reload_conf()")?;
        wait_until("both standbys to be in the quorum", || {
            let query = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'quorum' AND state = 'streaming'";
            Ok(primary.run(query)? == 2)
        })?;
        Ok(cluster)
    }

    /// One of PostgreSQL's programs, on the data folder of a server.
    fn command(&self, program: &str, server: usize) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.env_clear().current_dir(&self.folder);
        command
            .arg("-D")
            .arg(self.folder.path().join(server.to_string()));
        if let Some((user, group)) = self.owner {
            command.uid(user).gid(group);
        }
        command
    }

    fn start_server(&mut self) -> Result<Session> {
        let (server, port) = (self.servers.len(), free_port()?);
        let (mut start, mut stop) = (
            self.command("postgres", server),
            self.command("pg_ctl", server),
        );
        start.args(["-p", &port.to_string()]);
        stop.args(["stop", "--mode=immediate"]);
        let log = self.folder.path().join(format!("{server}.log"));
        let open = || Session::open(port, Commits::EachWaits);
        self.servers
            .push(Server::start(start, Some(stop), port, &log, || {
                open().is_ok()
            })?);
        open()
    }
}

fn nobody(flag: &str) -> Result<u32> {
    let id = output_of(Command::new("id").args([flag, "nobody"]))?;
    Ok(String::from_utf8(id)?.trim().parse()?)
}

impl Peer for Postgres {
    type Connection = Session;

    fn connect(&self, server: usize) -> Result<Session> {
        let commits = if server == 0 {
            self.commits
        } else {
            Commits::EachWaits
        };
        Session::open(self.servers[server].port, commits)
    }
}
