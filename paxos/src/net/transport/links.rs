//! The table of open connections, and the queues of those that have work.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::{Registry, Token};

use crate::net::closed::CloseReason;
use crate::net::connection::Connection;
use crate::net::handshake::CallerKind;
use crate::net::rpc::ConnectionId;
use crate::net::settings::NetworkSettings;
use crate::net::stream::Stream;
use crate::types::ReplicaId;

/// Who is on the other side, as far as is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Accepted, and its hello is awaited.
    Accepted,
    /// Dialled, and the welcome is awaited.
    Dialling(ReplicaId),
    Peer(ReplicaId),
    Caller(CallerKind),
}

pub(super) struct Link {
    pub connection: Connection,
    pub stage: Stage,
    pub opened_at: Instant,
    /// A caller's unanswered calls.
    pub calls: usize,
    pub call_bytes: usize,
    /// Set while a caller is not read.
    pub paused: bool,
    in_read_queue: bool,
    in_write_queue: bool,
}

impl Link {
    fn check(&self, now: Instant, settings: &NetworkSettings) -> Result<(), CloseReason> {
        let within = |since: Instant, timeout: Duration| {
            if now - since < timeout {
                Ok(())
            } else {
                Err(CloseReason::TimedOut(timeout))
            }
        };
        let connection = &self.connection;
        match self.stage {
            Stage::Accepted | Stage::Dialling(_) => {
                within(self.opened_at, settings.handshake_timeout)
            }
            Stage::Peer(_) => connection.check_alive(now, settings.peer_timeout),
            Stage::Caller(_) if connection.is_blocked() => {
                within(connection.wrote_at, settings.client_timeout)
            }
            Stage::Caller(_) if self.paused => Ok(()),
            Stage::Caller(_) => connection.check_alive(now, settings.client_timeout),
        }
    }
}

#[derive(Default)]
struct Queues {
    read: VecDeque<ConnectionId>,
    write: VecDeque<ConnectionId>,
}

impl Queues {
    fn schedule(&mut self, id: ConnectionId, link: &mut Link) {
        let connection = &link.connection;
        let may_read = !link.paused || connection.has_hung_up();
        if !link.in_read_queue && may_read && connection.has_input() {
            link.in_read_queue = true;
            self.read.push_back(id);
        }
        if !link.in_write_queue && connection.has_output() && !connection.is_blocked() {
            link.in_write_queue = true;
            self.write.push_back(id);
        }
    }
}

/// Ids are never reused, so one that outlives its link finds nothing.
pub(super) struct Links {
    registry: Registry,
    frame_bytes_max: usize,
    table: BTreeMap<ConnectionId, Box<Link>>,
    next_token: usize,
    queues: Queues,
}

impl Links {
    pub fn new(registry: Registry, frame_bytes_max: usize) -> Links {
        let (table, queues) = Default::default();
        Links {
            registry,
            frame_bytes_max,
            table,
            next_token: 0,
            queues,
        }
    }

    pub fn open(
        &mut self,
        now: Instant,
        stream: Stream,
        stage: Stage,
    ) -> io::Result<(ConnectionId, &mut Link)> {
        let token = Token(self.next_token);
        self.next_token += 1;
        let link = Box::new(Link {
            connection: Connection::new(now, stream, &self.registry, token, self.frame_bytes_max)?,
            stage,
            opened_at: now,
            calls: 0,
            call_bytes: 0,
            paused: false,
            in_read_queue: false,
            in_write_queue: false,
        });
        let id = ConnectionId(token.0 as u64);
        Ok((id, self.table.entry(id).or_insert(link)))
    }

    pub fn get(&self, id: ConnectionId) -> Option<&Link> {
        self.table.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Link> {
        self.table.get_mut(&id).map(Box::as_mut)
    }

    pub fn remove(&mut self, id: ConnectionId) -> Option<Box<Link>> {
        let mut link = self.table.remove(&id)?;
        link.connection.deregister(&self.registry);
        Some(link)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ConnectionId, &Link)> {
        self.table.iter().map(|(&id, link)| (id, link.as_ref()))
    }

    /// Changes a link, if it is still open, and queues it for the work that it then has.
    pub fn update(&mut self, id: ConnectionId, change: impl FnOnce(&mut Link)) {
        if let Some(link) = self.table.get_mut(&id) {
            change(link);
            self.queues.schedule(id, link);
        }
    }

    pub fn schedule(&mut self, id: ConnectionId) {
        self.update(id, |_| {});
    }

    pub fn handle_event(&mut self, event: &Event) {
        self.update(ConnectionId(event.token().0 as u64), |l| {
            l.connection.handle_event(event)
        });
    }

    pub fn has_work(&self) -> bool {
        !self.queues.read.is_empty() || !self.queues.write.is_empty()
    }

    pub fn readers(&self) -> usize {
        self.queues.read.len()
    }

    /// Takes one id off the queue, and returns it if its link is still open.
    pub fn next_to_read(&mut self) -> Option<ConnectionId> {
        let id = self.queues.read.pop_front()?;
        self.table.get_mut(&id)?.in_read_queue = false;
        Some(id)
    }

    pub fn next_to_write(&mut self) -> Option<(ConnectionId, &mut Link)> {
        let mut queued = std::iter::from_fn(|| self.queues.write.pop_front());
        let id = queued.find(|id| self.table.contains_key(id))?;
        let link = self.table.get_mut(&id)?;
        link.in_write_queue = false;
        Some((id, link))
    }

    /// Queues the pings that are due, and lists the links that have run out of time.
    pub fn sweep(
        &mut self,
        now: Instant,
        settings: &NetworkSettings,
    ) -> Vec<(ConnectionId, CloseReason)> {
        let mut expired = Vec::new();
        for (&id, link) in &mut self.table {
            link.connection.ping_if_due(now);
            self.queues.schedule(id, link);
            expired.extend(link.check(now, settings).err().map(|reason| (id, reason)));
        }
        expired
    }
}

/// Whether this is a caller with as much outstanding as it may have.
pub(super) fn is_full(link: &Link, settings: &NetworkSettings) -> bool {
    let held_bytes = link.call_bytes + link.connection.outbox.len_bytes();
    matches!(link.stage, Stage::Caller(_))
        && (link.calls >= settings.calls_max || held_bytes >= settings.client_bytes_max)
}
