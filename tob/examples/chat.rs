//! Three replicas talk at once, and all hear the same conversation.
//!
//! `cargo run -p htr-tob --example chat`

use std::error::Error;
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use htr_tob::{Cluster, Config, Durability, Event, Events, Member, ReplicaId, Sender};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const REPLICAS: u64 = 3;
const LINES: [&str; 3] = ["hello", "how are you?", "goodbye"];

fn talk(sender: &Sender, events: &mut Events) -> Result<Vec<String>> {
    for line in LINES {
        sender.send(line.as_bytes())?;
    }
    let mut heard = Vec::new();
    while heard.len() < REPLICAS as usize * LINES.len() {
        match events
            .recv_timeout(Duration::from_secs(60))
            .ok_or("nothing was delivered")?
        {
            Event::Deliver(batch) => {
                let lines = batch.iter().map(String::from_utf8_lossy);
                heard.extend(lines.map(|line| format!("{}: {line}", batch.sender())));
            }
            Event::Stopped(cause) => return Err(cause.into()),
            // A conversation this short is never replaced by a snapshot.
            _ => {}
        }
    }
    Ok(heard)
}

fn main() -> Result<()> {
    let (mut members, mut listeners) = (Vec::new(), Vec::new());
    for id in (1..=REPLICAS).map(ReplicaId) {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        members.push(Member::new(id, listener.local_addr()?.to_string()));
        listeners.push((id, listener));
    }
    let cluster = Cluster::new("chat", members)?;
    let mut replicas = Vec::new();
    for (id, listener) in listeners {
        let config = Config::new(cluster.clone(), id).durability(Durability::Memory);
        replicas.push(htr_tob::start(config.listener(listener))?);
    }

    let conversations = thread::scope(|scope| {
        let talkers = replicas
            .iter_mut()
            .map(|(sender, events)| scope.spawn(|| talk(sender, events)));
        let talkers: Vec<_> = talkers.collect();
        talkers
            .into_iter()
            .map(|talker| talker.join().expect("no panic"))
            .collect::<Result<Vec<_>>>()
    })?;
    assert!(conversations.iter().all(|heard| *heard == conversations[0]));
    println!("{}", conversations[0].join("\n"));
    Ok(())
}
