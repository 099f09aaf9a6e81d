//! Clusters of real processes.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Pid;
pub use rustix::process::Signal;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::client::Client;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_htr-kv");
pub const DEADLINE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(began.elapsed() < DEADLINE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn deployment_file(name: &str) -> String {
    fs::read_to_string(format!("{}/../deploy/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A port from the system, which stays ours across restarts of its server.
///
/// Linux lets a server bind beside a socket that is bound and does not listen, and gives that
/// port to nobody who asks for a free one.
pub struct Port {
    pub address: SocketAddr,
    _holder: Option<Socket>,
}

impl Port {
    pub fn reserve() -> Port {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        socket.bind(&any.into()).unwrap();
        Port {
            address: socket.local_addr().unwrap().as_socket().unwrap(),
            _holder: cfg!(target_os = "linux").then_some(socket),
        }
    }
}

/// A child that is killed when it is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Node {
    process: Option<Process>,
    peer_port: Port,
    client_port: Port,
}

/// Its nodes' ids count from 0.
pub struct Cluster {
    nodes: Vec<Node>,
    flags: Vec<String>,
    folder: TempDir,
}

impl Cluster {
    /// A cluster whose nodes have not started.
    pub fn plan(len: usize, flags: &[&str]) -> Cluster {
        let node = |_| Node {
            process: None,
            peer_port: Port::reserve(),
            client_port: Port::reserve(),
        };
        let cluster = Cluster {
            nodes: (0..len).map(node).collect(),
            flags: flags.iter().map(|&it| it.to_owned()).collect(),
            folder: TempDir::new().unwrap(),
        };
        let mut text = "name = \"test\"\n".to_owned();
        for (id, node) in cluster.nodes.iter().enumerate() {
            let address = node.peer_port.address;
            text += &format!("[[replica]]\nid = {id}\naddress = \"{address}\"\n");
        }
        fs::write(cluster.path("cluster.toml"), text).unwrap();
        cluster
    }

    /// A cluster in which every node has committed.
    pub fn start(len: usize, flags: &[&str]) -> Cluster {
        let mut cluster = Cluster::plan(len, flags);
        (0..len).for_each(|id| cluster.spawn(id));
        (0..len).for_each(|id| cluster.await_service(id));
        cluster
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn data(&self, id: usize) -> PathBuf {
        self.path(&format!("data-{id}"))
    }

    pub fn address(&self, id: usize) -> SocketAddr {
        self.nodes[id].client_port.address
    }

    /// A node's command line, which never changes.
    pub fn command(&self, id: usize) -> Command {
        let mut command = Command::new(PROGRAM);
        command.arg("--cluster").arg(self.path("cluster.toml"));
        command.arg("--data").arg(self.data(id));
        command.args(["--id", &id.to_string()]);
        command.args(["--listen", &self.address(id).to_string()]);
        command.args(&self.flags);
        command
    }

    pub fn spawn(&mut self, id: usize) {
        self.spawn_as(id, self.command(id));
    }

    pub fn spawn_as(&mut self, id: usize, mut command: Command) {
        let mut log = File::options();
        let log = (log.create(true).append(true)).open(self.path(&format!("log-{id}")));
        let child = command.stdin(Stdio::null()).stderr(log.unwrap()).spawn();
        self.nodes[id].process = Some(Process(child.unwrap()));
    }

    /// Starts a node at the end of a shell script, which `shell` is to run.
    pub fn spawn_after(&mut self, id: usize, shell: &[&str], script: &str) {
        let mut command = Command::new(shell[0]);
        command.args(&shell[1..]);
        command.args(["-c", &format!("{script} && exec \"$@\""), "sh", PROGRAM]);
        command.args(self.command(id).get_args());
        self.spawn_as(id, command);
    }

    pub fn log(&self, id: usize) -> String {
        fs::read_to_string(self.path(&format!("log-{id}"))).unwrap_or_default()
    }

    pub fn client(&self, id: usize) -> Client {
        wait_for("a listener", || Client::connect(self.address(id)).ok())
    }

    /// Waits until a node has committed, serves reads and has a vote.
    pub fn await_service(&self, id: usize) {
        assert_eq!(self.client(id).insist("SET ready 1"), "+OK\r\n");
        assert_eq!(self.client(id).insist("GET ready"), "$1\r\n1\r\n");
        wait_for("a vote", || {
            matches!(&*self.info(id, "htr_role"), "leader" | "follower").then_some(())
        });
    }

    pub fn info(&self, id: usize, field: &str) -> String {
        let info = self.client(id).call("INFO");
        let mut fields = info.lines().filter_map(|it| it.split_once(':'));
        fields.find(|it| it.0 == field).unwrap().1.to_owned()
    }

    /// Every node must be running.
    pub fn leader(&self) -> usize {
        wait_for("a leader", || {
            (0..self.nodes.len()).find(|&id| self.info(id, "htr_role") == "leader")
        })
    }

    /// As `kill -9`.
    pub fn kill(&mut self, id: usize) {
        self.nodes[id].process = None;
    }

    pub fn pid(&self, id: usize) -> Pid {
        Pid::from_child(&self.nodes[id].process.as_ref().unwrap().0)
    }

    pub fn signal(&self, id: usize, signal: Signal) {
        rustix::process::kill_process(self.pid(id), signal).unwrap();
    }

    pub fn exit_status(&mut self, id: usize) -> ExitStatus {
        let child = &mut self.nodes[id].process.as_mut().unwrap().0;
        wait_for("an exit", || child.try_wait().unwrap())
    }

    #[cfg(target_os = "linux")]
    pub fn peak_memory_bytes(&self, id: usize) -> usize {
        let pid = self.nodes[id].process.as_ref().unwrap().0.id();
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let mut words = status.split_whitespace().skip_while(|&it| it != "VmHWM:");
        words.nth(1).unwrap().parse::<usize>().unwrap() << 10
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            (0..self.nodes.len()).for_each(|id| eprintln!("--- node {id}\n{}", self.log(id)));
        }
    }
}
