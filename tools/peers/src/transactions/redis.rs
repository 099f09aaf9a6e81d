//! Redis: a primary and two replicas on loopback, and a Lua script for each transaction.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bench_hashtable::{Class, Request, Scenario, Table};
use redis::{Connection, cmd};
use tempfile::TempDir;

use super::workload::{self, Client};
use crate::sample::{PATIENCE, Sample, Timing};

const PROGRAM: &str = "redis-server";
/// Enough to keep a server busy while some wait for a replica.
const CLIENTS_PER_SERVER: usize = 3;

/// The first ARGV[1] keys are read, with one command, and the others toggled.
const SCRIPT: &str = "
local reads, sum = tonumber(ARGV[1]), 0
local values = redis.call('MGET', unpack(KEYS, 1, reads))
for at = 1, reads do sum = sum + (values[at] or 0) end
sum = sum % 4294967296
for at = reads + 1, #KEYS do
  if redis.call('DEL', KEYS[at]) == 0 then
    redis.call('SET', KEYS[at], bit.bxor(sum, KEYS[at]) % 4294967296)
  end
end
return sum";

pub fn is_installed() -> bool {
    let version = Command::new(PROGRAM).arg("--version").output();
    !version.is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

pub fn measure(scenario: &Scenario, timing: Timing) -> Result<Sample> {
    let primary = Server::start(None)?;
    let replicas = [
        Server::start(Some(&primary))?,
        Server::start(Some(&primary))?,
    ];
    fill(&mut primary.connect()?, scenario)?;
    let homes = replicas.iter().chain([&primary]).cycle();
    let clients = (homes.take(3 * CLIENTS_PER_SERVER)).map(|home| Caller::new(home, &primary));
    workload::run(scenario, clients.collect::<Result<_>>()?, timing)
}

fn fill(primary: &mut Connection, scenario: &Scenario) -> Result<()> {
    let pairs = (0..scenario.size).filter_map(|key| Some((key, Table::first_value(key)?)));
    for pairs in pairs.collect::<Vec<_>>().chunks(10_000) {
        cmd("MSET").arg(pairs).exec(primary)?;
    }
    wait_for_replicas(primary, 2)
}

fn wait_for_replicas(primary: &mut Connection, count: u32) -> Result<()> {
    let timeout_ms = PATIENCE.as_millis() as u64 / 2;
    let reached: u32 = cmd("WAIT").arg(count).arg(timeout_ms).query(primary)?;
    ensure!(reached >= count, "only {reached} Redis replicas follow");
    Ok(())
}

/// A process of ours, which ends with this value.
struct Server {
    process: Child,
    port: u16,
    folder: TempDir,
}

impl Server {
    fn start(primary: Option<&Server>) -> Result<Server> {
        let folder = tempfile::tempdir()?;
        // Redis takes port 0 to mean no TCP at all, so the system is asked beforehand.
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?
            .local_addr()?
            .port();
        let mut command = Command::new(PROGRAM);
        (command.current_dir(&folder).stdout(Stdio::null()))
            .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
            .args(["--logfile", "log", "--save", "", "--appendonly", "no"])
            .args(["--repl-diskless-sync", "no"]);
        if let Some(primary) = primary {
            command.args(["--replicaof", "127.0.0.1", &primary.port.to_string()]);
        }
        let process = command.spawn().context("cannot start redis-server")?;
        let mut server = Server {
            process,
            port,
            folder,
        };
        server.wait_until_listening()?;
        Ok(server)
    }

    /// Its own log says so, which rules out a stranger that took the port meanwhile.
    fn wait_until_listening(&mut self) -> Result<()> {
        let start = Instant::now();
        loop {
            let log = std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            if self.process.try_wait()?.is_some() || start.elapsed() > PATIENCE {
                bail!("redis-server did not start:\n{log}");
            } else if log.contains("Ready to accept connections") {
                return Ok(());
            }
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn connect(&self) -> Result<Connection> {
        let connection = redis::Client::open(("127.0.0.1", self.port))?.get_connection()?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Like a client of HTR, it reads at its own server, and its updates wait for a majority.
struct Caller {
    home: Connection,
    primary: Connection,
    script: String,
}

impl Caller {
    fn new(home: &Server, primary: &Server) -> Result<Caller> {
        let (mut home, mut primary) = (home.connect()?, primary.connect()?);
        let mut load = cmd("SCRIPT");
        load.arg("LOAD").arg(SCRIPT).exec(&mut home)?;
        Ok(Caller {
            script: load.query(&mut primary)?,
            home,
            primary,
        })
    }
}

impl Client for Caller {
    fn execute(&mut self, request: Request, class: &Class) -> Result<()> {
        let (mut call, count) = (cmd("EVALSHA"), class.reads + class.updates);
        call.arg(&self.script).arg(count);
        for key in request.reads(class).chain(request.updates(class)) {
            call.arg(key);
        }
        call.arg(class.reads);
        if class.is_read_only() {
            return Ok(call.exec(&mut self.home)?);
        }
        call.exec(&mut self.primary)?;
        wait_for_replicas(&mut self.primary, 1)
    }
}
