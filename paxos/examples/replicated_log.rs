//! Three replicas of a log in one process. The leader stops halfway, and the others carry on.
//!
//! `cargo run -p htr-paxos --example replicated_log`
//!
//! A copy in your own project also needs `cargo add tempfile`.

use std::error::Error;
use std::net::TcpListener;
use std::time::Duration;

use htr_paxos::{Cluster, Config, Event, Events, Member, Node, ReplicaId};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

struct Replica {
    node: Node,
    events: Events<Event>,
    log: Vec<String>,
}

impl Replica {
    /// Applies decisions until `line` is in the log, or none comes for `patience`.
    fn await_line(&mut self, line: &str, patience: Duration) -> Result<bool> {
        while !self.log.iter().any(|known| known == line) {
            match self.events.recv_timeout(patience) {
                Some(Event::Decided { value, .. }) => {
                    self.log.push(String::from_utf8(value.into())?)
                }
                Some(Event::Stopped(cause)) => return Err(cause.into()),
                // A log this short is never replaced by a snapshot.
                Some(_) => {}
                None => return Ok(false),
            }
        }
        Ok(true)
    }
}

/// Only the leader takes a proposal, and a proposal is no promise. So ask around until the line
/// is decided, and return who led. Retries may decide it twice, which `htr-tob` would prevent.
fn append(replicas: &mut [Replica], line: &'static str) -> Result<usize> {
    for attempt in 0..3000 {
        let index = attempt % replicas.len();
        let replica = &mut replicas[index];
        if replica.node.propose(line).is_err() {
            std::thread::sleep(Duration::from_millis(10));
        } else if replica.await_line(line, Duration::from_secs(5))? {
            return Ok(index);
        }
    }
    Err("no leader was found".into())
}

fn main() -> Result<()> {
    let data = tempfile::tempdir()?;
    let (mut members, mut listeners) = (Vec::new(), Vec::new());
    for id in (1..=3).map(ReplicaId) {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        members.push(Member::new(id, listener.local_addr()?.to_string()));
        listeners.push((id, listener));
    }
    let cluster = Cluster::new("log", members)?;
    let mut replicas = Vec::new();
    for (id, listener) in listeners {
        let config = Config::new(cluster.clone(), id).data_dir(data.path().join(id.to_string()));
        let (node, events) = htr_paxos::start(config.listener(listener))?;
        replicas.push(Replica {
            node,
            events,
            log: Vec::new(),
        });
    }

    let leader = append(&mut replicas, "written under the first leader")?;
    for replica in &mut replicas {
        assert!(replica.await_line("written under the first leader", Duration::from_secs(30))?);
    }
    drop(replicas.remove(leader));
    append(&mut replicas, "written under the second")?;

    for replica in &mut replicas {
        assert!(replica.await_line("written under the second", Duration::from_secs(30))?);
        println!("replica {}: {:?}", replica.node.status().id, replica.log);
    }
    assert_eq!(replicas[0].log, replicas[1].log);
    Ok(())
}
