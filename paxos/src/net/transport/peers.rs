//! Keeps one connection to every peer.
//!
//! Either side dials when it has none, so a member that the other does not know yet gets through.
//! When both succeed, both keep the one that the lower id dialled.

use std::net::SocketAddr;
use std::time::Duration;

use mio::net::TcpStream;

use super::links::Stage;
use super::state::{Dial, Route};
use super::{Input, Transport};
use crate::error::BadMessage;
use crate::net::closed::CloseReason;
use crate::net::connection::decode_answer;
use crate::net::frame::{Frame, Kind};
use crate::net::handshake::{ProcessId, Refusal};
use crate::net::resolve::Candidates;
use crate::net::rpc::ConnectionId;
use crate::net::stream::Stream;
use crate::protocol::Transmit;
use crate::types::{Member, ReplicaId};

const BACKOFF_MIN: Duration = Duration::from_millis(10);
/// Connected replicas that are not in our member list.
const UNKNOWN_PEERS_MAX: usize = 64;

impl Transport {
    /// Replaces the list of replicas to dial. Connections to those that left stay open.
    pub fn set_peers(&mut self, members: Vec<Member>) {
        for (id, peer) in &mut self.peers {
            if !members.iter().any(|member| member.id == *id) {
                peer.address = None;
            }
        }
        self.peers
            .retain(|_, peer| peer.address.is_some() || peer.route.is_some());
        for member in members
            .into_iter()
            .filter(|member| member.id != self.setup.identity.id)
        {
            let peer = self.peers.entry(member.id).or_default();
            if peer.address.as_ref() != Some(&member.address) {
                peer.address = Some(member.address);
                peer.dial = Dial::Due(self.now);
                self.dial_at = Some(self.now);
            }
        }
    }

    /// Queues a frame, or drops it if the peer is not connected or too far behind.
    pub fn send(&mut self, transmit: Transmit) {
        let peer = self.peers.get_mut(&transmit.to);
        let Some(route) = peer.and_then(|peer| peer.route.as_mut()) else {
            return;
        };
        self.links.update(route.link, |link| {
            let outbox = &mut link.connection.outbox;
            if outbox.len_bytes() < self.setup.settings.peer_queue_bytes_max {
                let Transmit { head, body, .. } = transmit;
                outbox.push_framed(
                    self.headers.header(Kind::Message, &head, &body),
                    &head,
                    body,
                );
            } else {
                route.has_dropped_frames = true;
            }
        });
    }

    /// The queue is empty again, so this is the time to have dropped frames sent anew.
    pub(super) fn handle_drained(&mut self, id: ReplicaId) {
        if let Some(route) = self.peers.get_mut(&id).and_then(|peer| peer.route.as_mut())
            && std::mem::take(&mut route.has_dropped_frames)
        {
            self.inputs.push_back(Input::Connected(id));
        }
    }

    /// A slow, paused or dead peer also fills its socket, but that says nothing about the network.
    pub(super) fn is_live_peer_blocked(&self, is_lagging: impl Fn(ReplicaId) -> bool) -> bool {
        let recently = self.setup.settings.peer_timeout / 4;
        self.peers.iter().any(|(id, peer)| {
            let link = peer.route.and_then(|route| self.links.get(route.link));
            link.map(|link| &link.connection).is_some_and(|it| {
                it.is_blocked() && self.now - it.heard_at < recently && !is_lagging(*id)
            })
        })
    }

    pub fn has_peer(&self) -> bool {
        self.peers.values().any(|peer| peer.route.is_some())
    }

    /// Closes the connection on which the protocol has found a bad message.
    pub fn reject(&mut self, id: ReplicaId, error: BadMessage) {
        self.inputs
            .retain(|input| !matches!(input, Input::Message(from, _) if *from == id));
        if let Some(route) = self.route(id) {
            self.close(route.link, error.into());
        }
    }

    fn route(&self, id: ReplicaId) -> Option<Route> {
        self.peers.get(&id)?.route
    }

    pub(super) fn dial_those_due(&mut self) {
        self.dial_at = None;
        for peer in self.peers.values_mut() {
            let Dial::Due(due) = peer.dial else { continue };
            match &peer.address {
                Some(_) if peer.route.is_some() => peer.dial = Dial::Idle,
                Some(address) if due <= self.now => {
                    peer.dial = Dial::Resolving(self.setup.directory.look_up(address, &self.waker));
                }
                Some(_) => self.dial_at = Some(self.dial_at.map_or(due, |other| other.min(due))),
                None => peer.dial = Dial::Idle,
            }
        }
    }

    pub(super) fn collect_lookups(&mut self) {
        let finished = self
            .peers
            .iter()
            .filter_map(|(&id, peer)| match &peer.dial {
                Dial::Resolving(lookup) => Some((id, lookup.poll()?)),
                _ => None,
            });
        for (id, found) in finished.collect::<Vec<_>>() {
            match found {
                Ok(candidates) => self.dial_next(id, candidates, CloseReason::Ended),
                Err(reason) => self.dial_next(id, Candidates::default(), reason),
            }
        }
    }

    fn dial_next(&mut self, id: ReplicaId, mut rest: Candidates, mut last_failure: CloseReason) {
        if self.route(id).is_some() {
            return self.set_dial(id, Dial::Idle);
        }
        while let Some(address) = rest.next() {
            match self.dial(id, address) {
                Ok(link) => return self.set_dial(id, Dial::Handshaking(link, rest)),
                Err(reason) => last_failure = reason,
            }
        }
        self.set_dial(id, Dial::Idle);
        self.retry_later(id, &last_failure);
    }

    fn set_dial(&mut self, id: ReplicaId, dial: Dial) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.dial = dial;
        }
    }

    fn dial(&mut self, id: ReplicaId, address: SocketAddr) -> Result<ConnectionId, CloseReason> {
        let tls = self
            .setup
            .tls
            .as_ref()
            .map(|tls| tls.dial(Some(id)))
            .transpose()?;
        let stream = Stream::new(TcpStream::connect(address)?, tls)?;
        let hello = self
            .setup
            .identity
            .hello(id, self.setup.settings.peer_timeout);
        let (link_id, link) = self.links.open(self.now, stream, Stage::Dialling(id))?;
        link.connection.send_handshake(Kind::Hello, &hello);
        Ok(link_id)
    }

    fn retry_later(&mut self, id: ReplicaId, reason: &CloseReason) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        peer.note_error(id, reason);
        if peer.address.is_none() {
            self.peers.remove(&id);
        } else if matches!(peer.dial, Dial::Idle) {
            peer.backoff = (peer.backoff * 2)
                .max(BACKOFF_MIN)
                .min(self.setup.settings.backoff_max);
            // The higher id waits longer, which mostly spares the pair a second connection.
            let halves = if self.setup.identity.id < id { 1 } else { 2 };
            let due = self.now + peer.backoff / 2 * halves;
            peer.dial = Dial::Due(due);
            self.dial_at = Some(self.dial_at.map_or(due, |other| other.min(due)));
        }
    }

    /// Ends the attempt that `link` belongs to, unless a change of address has ended it already.
    fn finish_attempt(&mut self, id: ReplicaId, link: ConnectionId) -> Option<Candidates> {
        let dial = &mut self.peers.get_mut(&id)?.dial;
        match std::mem::take(dial) {
            Dial::Handshaking(current, rest) if current == link => return Some(rest),
            other => *dial = other,
        }
        None
    }

    pub(super) fn handle_dial_failed(
        &mut self,
        id: ReplicaId,
        link: ConnectionId,
        reason: CloseReason,
    ) {
        let Some(rest) = self.finish_attempt(id, link) else {
            return;
        };
        // A name's next address is tried only if nobody answered at this one.
        let unanswered = matches!(reason, CloseReason::Io(_) | CloseReason::TimedOut(_));
        self.dial_next(
            id,
            if unanswered {
                rest
            } else {
                Candidates::default()
            },
            reason,
        );
    }

    pub(super) fn handle_answer(
        &mut self,
        link: ConnectionId,
        id: ReplicaId,
        frame: &Frame,
    ) -> Result<(), CloseReason> {
        let welcome = decode_answer(frame)?;
        if welcome.replica != id || welcome.name != self.setup.identity.name {
            return Err(CloseReason::Violation("it answered in another's place"));
        }
        // Whoever listens at the member's address outranks another process that claims its id.
        let route = Route {
            link,
            process: welcome.process,
            we_dialled: true,
            has_dropped_frames: false,
        };
        if self
            .route(id)
            .is_some_and(|old| old.process == route.process && self.keeps(id, old, route))
        {
            return Err(Refusal::AlreadyConnected.into());
        }
        self.finish_attempt(id, link)
            .ok_or(CloseReason::Displaced)?;
        self.links.update(link, |link| {
            link.stage = Stage::Peer(id);
            link.connection.start_pinging(welcome.ping);
        });
        self.establish(id, route);
        Ok(())
    }

    pub(super) fn admit_peer(
        &mut self,
        link: ConnectionId,
        id: ReplicaId,
        process: ProcessId,
    ) -> Result<Stage, Refusal> {
        let route = Route {
            link,
            process,
            we_dialled: false,
            has_dropped_frames: false,
        };
        let unknown_peers = self
            .peers
            .values()
            .filter(|peer| peer.address.is_none())
            .count();
        match self.route(id) {
            // If the old process is in fact dead, its connection times out and a retry succeeds.
            Some(old) if old.process != process => Err(Refusal::IdInUse(id)),
            Some(old) if self.keeps(id, old, route) => Err(Refusal::AlreadyConnected),
            None if unknown_peers >= UNKNOWN_PEERS_MAX && !self.peers.contains_key(&id) => {
                Err(Refusal::TooManyConnections(UNKNOWN_PEERS_MAX))
            }
            _ => {
                self.establish(id, route);
                Ok(Stage::Peer(id))
            }
        }
    }

    /// A side dials again only when it has lost its earlier connection, so then the new one wins.
    fn keeps(&self, id: ReplicaId, old: Route, new: Route) -> bool {
        old.we_dialled != new.we_dialled && old.we_dialled == (self.setup.identity.id < id)
    }

    fn establish(&mut self, id: ReplicaId, route: Route) {
        let peer = self.peers.entry(id).or_default();
        peer.connects += 1;
        match peer.route.replace(route) {
            Some(old) => self.close(old.link, CloseReason::Displaced),
            None => tracing::debug!(peer = %id, "connected to a peer"),
        }
        self.inputs.push_back(Input::Connected(id));
    }

    pub(super) fn handle_peer_lost(
        &mut self,
        id: ReplicaId,
        link: ConnectionId,
        age: Duration,
        reason: CloseReason,
    ) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        if peer.route.take_if(|route| route.link == link).is_none() {
            return;
        }
        // A connection that fails at once must not reset the backoff.
        if age >= self.setup.settings.backoff_max {
            peer.backoff = Duration::ZERO;
        }
        self.inputs.push_back(Input::Disconnected(id));
        self.retry_later(id, &reason);
    }
}
