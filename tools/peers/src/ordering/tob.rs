//! Our broadcast, with its default settings and one call for each message.

use std::net::{Ipv4Addr, TcpListener};

use anyhow::{Result, bail};
use htr_tob::{
    Broadcast, Cluster, Config, Durability, Event, Events, Inline, Member, ReplicaId, Role, Sender,
};

use super::closed_loop::{REPLICAS, Replica, TICK};
use super::stream::{Sink, Source};

/// Three replicas in memory, on ports that the system picks.
pub fn configs() -> Result<Vec<Config>> {
    let (mut members, mut listeners) = (Vec::new(), Vec::new());
    for id in (1..=REPLICAS as u64).map(ReplicaId) {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        members.push(Member::new(id, listener.local_addr()?.to_string()));
        listeners.push((id, listener));
    }
    let cluster = Cluster::new("peers", members)?;
    let config = |(id, listener)| {
        let config = Config::new(cluster.clone(), id);
        config.durability(Durability::Memory).listener(listener)
    };
    Ok(listeners.into_iter().map(config).collect())
}

pub fn start_inline() -> Result<Vec<Inline>> {
    let start = |config| Ok(Inline::start(config)?);
    configs()?.into_iter().map(start).collect()
}

pub fn start_threaded() -> Result<Vec<(Sender, Events)>> {
    let start = |config| Ok(htr_tob::start(config)?);
    configs()?.into_iter().map(start).collect()
}

fn consume(event: Event, sink: &mut Sink) -> Result<()> {
    match event {
        Event::Deliver(batch) => sink.consume_all(batch.iter()),
        other => bail!("a steady cluster only delivers, but there came {other:?}"),
    }
    Ok(())
}

impl Replica for Inline {
    fn is_leader(&self) -> bool {
        self.status().role == Role::Leader
    }

    fn propose(&mut self, source: &mut Source, count: u64) -> Result<()> {
        for _ in 0..count {
            self.try_send(&source.message())?;
        }
        Ok(())
    }

    fn turn(&mut self, sink: &mut Sink) -> Result<()> {
        Inline::turn(self, TICK);
        std::iter::from_fn(|| self.try_recv()).try_for_each(|event| consume(event, sink))
    }
}

impl Replica for (Sender, Events) {
    fn is_leader(&self) -> bool {
        self.0.status().role == Role::Leader
    }

    fn propose(&mut self, source: &mut Source, count: u64) -> Result<()> {
        for _ in 0..count {
            self.0.try_send(&source.message())?;
        }
        self.0.flush();
        Ok(())
    }

    fn turn(&mut self, sink: &mut Sink) -> Result<()> {
        let first = self.1.recv_timeout(TICK);
        std::iter::successors(first, |_| self.1.try_recv()).try_for_each(|it| consume(it, sink))
    }
}
