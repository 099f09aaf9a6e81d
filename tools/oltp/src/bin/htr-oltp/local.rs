//! A cluster of `node` processes on this machine, which leaves no process or file behind.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use bench_hashtable::program::error::{Context, Error, Result};
use htr::admin::Admin;
use htr::{Cluster, Member, ReplicaId, Role};
use htr_oltp::Workload;
use tempfile::TempDir;

use crate::cli::LocalArgs;
use crate::probe;

pub struct LocalCluster {
    /// Before the folder, so that they end before it is removed.
    nodes: Vec<Node>,
    launcher: Launcher,
    cluster: Cluster,
    crash: Crash,
    window: Duration,
}

/// How far `--kill-leader` has come.
#[derive(Clone, Copy)]
enum Crash {
    Planned,
    Killed(ReplicaId),
    Over,
}

struct Launcher {
    folder: TempDir,
    arguments: Vec<String>,
}

struct Node {
    id: ReplicaId,
    address: String,
    process: Child,
}

impl LocalCluster {
    pub fn start(workload: &impl Workload, args: &LocalArgs) -> Result<LocalCluster> {
        let launcher = Launcher::new(workload, args)?;
        let ids = (1..=args.replicas as u64).map(ReplicaId);
        let nodes = ids.map(|id| launcher.spawn(id, "127.0.0.1:0"));
        let mut nodes = nodes.collect::<Result<Vec<_>>>()?;
        let members = nodes.iter().map(|node| Member::new(node.id, &node.address));
        let name = format!("htr-oltp-{}", std::process::id());
        let cluster = Cluster::new(name, members).cannot("form the cluster")?;
        (cluster.to_toml())
            .and_then(|text| std::fs::write(launcher.cluster_file(), text))
            .cannot("write the cluster file")?;
        nodes.iter_mut().try_for_each(Node::release)?;
        Ok(LocalCluster {
            nodes,
            launcher,
            cluster,
            crash: if args.kill_leader {
                Crash::Planned
            } else {
                Crash::Over
            },
            window: args.load.duration,
        })
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Fails if a node has died. Kills and restarts the leader, given how long the window has been
    /// open.
    pub fn supervise(&mut self, measured: Duration) -> Result<()> {
        for node in &mut self.nodes {
            if let Ok(Some(status)) = node.process.try_wait() {
                return Err(Error::Failed(format!(
                    "replica {} died ({status})",
                    node.id
                )));
            }
        }
        match self.crash {
            Crash::Planned if measured >= self.window / 3 => self.kill_leader(measured),
            Crash::Killed(id) if measured >= self.window * 2 / 3 => self.restart(id),
            _ => Ok(()),
        }
    }

    fn kill_leader(&mut self, measured: Duration) -> Result<()> {
        let members = Admin::new(self.cluster.clone())
            .status()
            .unwrap_or_default();
        match members.iter().find(|it| it.role == Some(Role::Leader)) {
            Some(leader) => {
                let id = leader.member.id;
                self.nodes.retain(|node| node.id != id);
                self.crash = Crash::Killed(id);
                // Progress is no reason to fail.
                let _ = writeln!(std::io::stderr(), "killed the leader, replica {id}");
                if measured >= self.window {
                    self.restart(id)
                } else {
                    Ok(())
                }
            }
            None if measured < self.window => Ok(()),
            None => Err(Error::Failed(
                "the window ended with no leader to kill".into(),
            )),
        }
    }

    fn restart(&mut self, id: ReplicaId) -> Result<()> {
        let member = self.cluster.member(id).expect("it was the leader");
        let mut node = self.launcher.spawn(id, &member.address)?;
        node.release()?;
        self.nodes.push(node);
        self.crash = Crash::Over;
        Ok(())
    }
}

impl Launcher {
    fn new(workload: &impl Workload, args: &LocalArgs) -> Result<Launcher> {
        let parent = args.data.clone().unwrap_or_else(std::env::temp_dir);
        let folder = std::fs::create_dir_all(&parent)
            .and_then(|()| TempDir::with_prefix_in("htr-oltp-", &parent))
            .cannot(format_args!("make a data folder in {}", parent.display()))?;
        let replica = &args.replica;
        let mut arguments = Vec::from_iter(probe::data(workload).split(' ').map(str::to_owned));
        arguments.push(format!("--oracle={}", replica.oracle));
        arguments.push(format!("--durability={:?}", replica.durability));
        arguments.extend(replica.workers.map(|count| format!("--workers={count}")));
        arguments.extend(replica.verbose.then(|| "--verbose".to_owned()));
        Ok(Launcher { folder, arguments })
    }

    fn cluster_file(&self) -> PathBuf {
        self.folder.path().join("cluster.toml")
    }

    /// Starts a node, which holds its port and waits to be released.
    fn spawn(&self, id: ReplicaId, address: &str) -> Result<Node> {
        let mut process = Command::new(std::env::current_exe().cannot("find this program")?)
            .arg("node")
            .args(&self.arguments)
            .args([
                "--id",
                &id.to_string(),
                "--supervised",
                address,
                "--cluster",
            ])
            .arg(self.cluster_file())
            .arg("--data")
            .arg(self.folder.path().join(id.to_string()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .cannot("start a replica process")?;
        let output = BufReader::new(process.stdout.take().expect("it is piped"));
        let mut node = Node {
            id,
            address: String::new(),
            process,
        };
        node.address = (output.lines().next().and_then(|line| line.ok()))
            .ok_or_else(|| Error::Failed(format!("replica {id} did not open its port")))?;
        Ok(node)
    }
}

impl Node {
    fn release(&mut self) -> Result<()> {
        let input = self.process.stdin.as_mut().expect("it is piped");
        writeln!(input).cannot(format_args!("reach replica {}", self.id))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // Either fails only if the process has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
