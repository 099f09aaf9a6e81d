//! Tarantool: a leader and two replicas, of which one must have synced each commit.

mod wire;

use std::fs;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use super::peer::{Connection, Peer, SERVERS};
use super::server::{Server, free_port, wait_until};
use super::translate::Portable;
use wire::Session;

pub const PROGRAM: &str = "tarantool";
const INSTANCE: &str = include_str!("instance.lua");

pub struct Tarantool {
    /// Before the folder, so that they end before it is removed.
    servers: Vec<Server>,
    folder: TempDir,
}

impl Tarantool {
    pub fn start<W: Portable>(workload: &W) -> Result<Tarantool> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("instance.lua"), INSTANCE)?;
        fs::write(folder.path().join("workload.lua"), W::LUA)?;
        let mut cluster = Tarantool {
            servers: Vec::new(),
            folder,
        };
        cluster.start_server()?;
        let mut leader = cluster.connect(0)?;
        workload.populate(&mut |space, rows| leader.fill(space, rows))?;
        for _ in 1..SERVERS {
            cluster.start_server()?;
        }
        wait_until("both replicas to follow", || {
            Ok(leader.call("followers", Vec::new())? == 2)
        })?;
        Ok(cluster)
    }

    fn start_server(&mut self) -> Result<()> {
        let (folder, port) = (
            self.folder.path().join(self.servers.len().to_string()),
            free_port()?,
        );
        fs::create_dir(&folder)?;
        let mut command = Command::new(PROGRAM);
        command
            .current_dir(&folder)
            .args(["../instance.lua", &port.to_string()]);
        command.args(self.servers.first().map(|leader| leader.port.to_string()));
        let is_ready = || {
            Session::open(port)
                .and_then(|mut it| it.call("followers", Vec::new()))
                .is_ok()
        };
        self.servers.push(Server::start(
            command,
            None,
            port,
            &folder.join("log"),
            is_ready,
        )?);
        Ok(())
    }
}

impl Peer for Tarantool {
    type Connection = Session;

    fn connect(&self, server: usize) -> Result<Session> {
        Session::open(self.servers[server].port)
    }
}
