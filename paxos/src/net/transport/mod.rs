//! All connections of one replica, served by one thread.
//!
//! Each iteration is `flush`, `wait`, `receive`. It reads a bounded amount from each connection, so
//! that none starves the others, and writes what has gathered for each in one go.

mod callers;
mod inbound;
mod links;
mod load;
mod peers;
mod state;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mio::{Events, Interest, Poll, Token};

use self::links::{Links, Stage};
use self::load::LoadMeter;
use self::state::{Callers, Inbound, Peer};
use super::busy_poll::BusyPoll;
use super::closed::CloseReason;
use super::frame::{Frame, HeaderCache, Kind};
use super::handshake::Identity;
use super::listener::Listener;
use super::resolve::Directory;
use super::rpc::{ConnectionId, Handler};
use super::settings::NetworkSettings;
use super::status::NetworkStatus;
use super::tls::Credentials;
use super::waker::Waker;
use crate::types::{ClusterId, ReplicaId};

const LISTENER_TOKEN: Token = Token(usize::MAX - 1);
const PEER_READ_BYTES_MAX: usize = 512 << 10;
const CALLER_READ_BYTES_MAX: usize = 64 << 10;
const TICK_MAX: Duration = Duration::from_millis(100);

/// What the protocol is told.
#[derive(Debug)]
pub(crate) enum Input {
    Connected(ReplicaId),
    Disconnected(ReplicaId),
    Message(ReplicaId, Bytes),
    /// Part of a frame has arrived.
    Partial(ReplicaId),
}

/// What a transport is made from.
pub(crate) struct Setup {
    pub identity: Identity,
    pub listener: Listener,
    pub directory: Directory,
    pub tls: Option<Credentials>,
    pub handler: Option<Arc<dyn Handler>>,
    pub settings: NetworkSettings,
    pub frame_bytes_max: usize,
}

pub(crate) struct Transport {
    setup: Setup,
    poll: Poll,
    events: Events,
    waker: Waker,
    busy_poll: BusyPoll,
    /// Sockets are read into this, which stays warm in the cache.
    scratch: Vec<u8>,
    /// For the frames that were sent since the last flush.
    headers: HeaderCache,
    links: Links,
    inbound: Inbound,
    peers: BTreeMap<ReplicaId, Peer>,
    callers: Callers,
    inputs: VecDeque<Input>,
    load: LoadMeter,
    now: Instant,
    notified: bool,
    tick_at: Instant,
    dial_at: Option<Instant>,
}

impl Transport {
    pub fn new(mut setup: Setup) -> io::Result<Transport> {
        let poll = Poll::new()?;
        poll.registry().register(
            &mut setup.listener.socket,
            LISTENER_TOKEN,
            Interest::READABLE,
        )?;
        let waker = Waker::new(&poll)?;
        let now = Instant::now();
        Ok(Transport {
            links: Links::new(poll.registry().try_clone()?, setup.frame_bytes_max),
            callers: Callers::new(waker.clone()),
            busy_poll: BusyPoll::new(setup.settings.poll_time),
            setup,
            poll,
            events: Events::with_capacity(1024),
            waker,
            scratch: vec![0; PEER_READ_BYTES_MAX],
            headers: HeaderCache::default(),
            inbound: Inbound::default(),
            peers: BTreeMap::new(),
            inputs: VecDeque::new(),
            load: LoadMeter::new(now),
            now,
            notified: false,
            tick_at: now,
            dial_at: None,
        })
    }

    pub fn waker(&self) -> &Waker {
        &self.waker
    }

    pub fn local_address(&self) -> SocketAddr {
        self.setup.listener.address
    }

    pub fn set_cluster_id(&mut self, cluster: Option<ClusterId>) {
        self.setup.identity.cluster = cluster;
    }

    pub fn load(&self) -> f32 {
        self.load.share()
    }

    /// Writes what is queued, as far as the sockets take it.
    pub fn flush(&mut self, is_lagging: impl Fn(ReplicaId) -> bool) {
        self.headers.clear();
        while let Some((id, link)) = self.links.next_to_write() {
            match link.connection.flush(self.now) {
                Ok(()) => self.handle_written(id),
                Err(reason) => self.close(id, reason),
            }
        }
        self.load.set_blocked(self.is_live_peer_blocked(is_lagging));
    }

    /// Sleeps until there is work, for `timeout` at most.
    pub fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        let is_busy = !self.inputs.is_empty() || self.links.has_work() || self.inbound.has_work();
        let due = self
            .dial_at
            .map_or(self.tick_at, |dial_at| dial_at.min(self.tick_at));
        let timeout = if is_busy {
            Duration::ZERO
        } else {
            timeout.min(due - self.now)
        };
        self.busy_poll.wait(timeout, |timeout| {
            self.notified = self.waker.wait(&mut self.poll, &mut self.events, timeout)?;
            Ok(self.notified || !self.events.is_empty())
        })
    }

    /// The other methods use this reading, so take one after each `wait`.
    pub fn read_clock(&mut self) -> Instant {
        self.now = Instant::now();
        self.load.advance(self.now);
        self.now
    }

    /// Does the work that the last `wait` found. Calls go straight to the handler.
    pub fn receive(&mut self) {
        for event in &self.events {
            match event.token() {
                LISTENER_TOKEN => self.inbound.handle_event(),
                _ => self.links.handle_event(event),
            }
        }
        if self.notified {
            self.collect_replies();
            self.collect_lookups();
        }
        for _ in 0..self.links.readers() {
            if let Some(id) = self.links.next_to_read()
                && let Err(reason) = self.read(id)
            {
                self.close(id, reason);
            }
        }
        self.accept();
        if self.now >= self.tick_at {
            self.tick();
        }
        if self.dial_at.is_some_and(|due| self.now >= due) {
            self.dial_those_due();
        }
    }

    pub fn next_input(&mut self) -> Option<Input> {
        self.inputs.pop_front()
    }

    fn read(&mut self, id: ConnectionId) -> Result<(), CloseReason> {
        let mut has_read = false;
        while let Some(link) = self.links.get_mut(id) {
            link.paused = links::is_full(link, &self.setup.settings);
            match link.paused {
                true if link.connection.has_hung_up() => return Err(CloseReason::Ended),
                true => break,
                false => {}
            }
            if !std::mem::replace(&mut has_read, true) {
                match link.stage {
                    Stage::Peer(peer) => {
                        if link.connection.fill_from_peer(self.now, &mut self.scratch) {
                            self.inputs.push_back(Input::Partial(peer));
                        }
                    }
                    _ => {
                        _ = link
                            .connection
                            .fill(self.now, &mut self.scratch[..CALLER_READ_BYTES_MAX])
                    }
                }
            }
            let Some(frame) = link.connection.next_frame()? else {
                break;
            };
            let stage = link.stage;
            self.handle_frame(id, stage, frame)?;
        }
        self.links.schedule(id);
        Ok(())
    }

    fn handle_frame(
        &mut self,
        id: ConnectionId,
        stage: Stage,
        frame: Frame,
    ) -> Result<(), CloseReason> {
        match (stage, frame.kind) {
            (Stage::Peer(peer), Kind::Message) => {
                self.inputs.push_back(Input::Message(peer, frame.payload));
                Ok(())
            }
            (Stage::Caller(role), Kind::Call) => self.handle_call(id, role, frame.payload),
            (Stage::Accepted, _) => self.handle_hello(id, &frame),
            (Stage::Dialling(peer), _) => self.handle_answer(id, peer, &frame),
            _ => Err(CloseReason::Violation(
                "a frame that its role does not send",
            )),
        }
    }

    fn handle_written(&mut self, id: ConnectionId) {
        match self
            .links
            .get_mut(id)
            .map(|link| (link.stage, link.connection.has_output()))
        {
            Some((Stage::Peer(peer), false)) => self.handle_drained(peer),
            Some((Stage::Caller(_), _)) => self.resume_caller(id),
            _ => {}
        }
    }

    /// Sends pings and closes what has been silent. It is the only step that visits every link.
    fn tick(&mut self) {
        let settings = &self.setup.settings;
        let shortest = settings.peer_timeout.min(settings.handshake_timeout);
        self.tick_at = self.now + (shortest / 8).clamp(Duration::from_millis(1), TICK_MAX);
        for (id, reason) in self.links.sweep(self.now, settings) {
            self.close(id, reason);
        }
        self.inbound.resume();
        self.collect_lookups();
    }

    fn close(&mut self, id: ConnectionId, reason: CloseReason) {
        let Some(mut link) = self.links.remove(id) else {
            return;
        };
        match link.stage {
            Stage::Accepted => self.refuse(id, &mut link.connection, &reason),
            Stage::Dialling(peer) => {
                // This carries a TLS alert, from which the other side learns the reason.
                let _ = link.connection.flush(self.now);
                self.handle_dial_failed(peer, id, reason);
            }
            Stage::Peer(peer) => self.handle_peer_lost(peer, id, self.now - link.opened_at, reason),
            Stage::Caller(role) => self.handle_caller_lost(id, role, &reason),
        }
    }

    /// Why the last connection to a peer ended, unless there is one now.
    pub fn link_error(&self, id: ReplicaId) -> Option<&str> {
        self.peers
            .get(&id)
            .filter(|it| it.route.is_none())?
            .last_error
            .as_deref()
    }

    /// Why connections cannot be accepted, while that is so.
    pub fn accept_error(&self) -> Option<&str> {
        self.inbound
            .is_failing
            .then_some(&self.inbound.last_warning)
    }

    pub fn status(&self) -> NetworkStatus {
        NetworkStatus {
            peers: self
                .peers
                .iter()
                .map(|(&id, peer)| peer.status(id, &self.links))
                .collect(),
            callers: self.callers.len(),
            callers_paused: self.links.iter().filter(|(_, link)| link.paused).count(),
            handshakes: self.inbound.len(),
            accept_errors: self.inbound.errors,
            buffered_bytes: self
                .links
                .iter()
                .map(|(_, l)| l.connection.buffered_bytes())
                .sum(),
        }
    }

    /// Sends what replies the sockets take at once, and tells the handler that its callers are gone.
    pub fn close_callers(&mut self) {
        self.collect_replies();
        self.flush(|_| false);
        let callers = self
            .links
            .iter()
            .filter(|(_, link)| matches!(link.stage, Stage::Caller(_)));
        for id in callers.map(|(id, _)| id).collect::<Vec<_>>() {
            self.close(id, CloseReason::Ended);
        }
    }
}
