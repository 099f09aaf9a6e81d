//! Accepts connections, and finds out who they are.

use std::io;
use std::net::SocketAddr;

use mio::net::TcpStream;

use super::Transport;
use super::links::Stage;
use super::state::GRACE;
use crate::net::closed::CloseReason;
use crate::net::connection::{Connection, decode};
use crate::net::frame::{Frame, Kind};
use crate::net::handshake::{CallerKind, Hello, Party, Refusal};
use crate::net::rpc::ConnectionId;
use crate::net::stream::Stream;

const ACCEPTS_PER_POLL_MAX: usize = 64;

impl Transport {
    pub(super) fn accept(&mut self) {
        for _ in 0..ACCEPTS_PER_POLL_MAX {
            if !self.inbound.has_work() {
                return;
            }
            let Ok(displaced) = self.find_place() else {
                return self.inbound.suspended = true;
            };
            match self.setup.listener.socket.accept() {
                Ok((socket, origin)) => {
                    if let Some(oldest) = displaced {
                        self.close(oldest, CloseReason::Displaced);
                    }
                    if let Err(reason) = self.adopt(socket, origin) {
                        tracing::debug!(%origin, %reason, "cannot adopt a connection");
                    }
                }
                Err(error) => self.handle_accept_error(&error),
            }
        }
    }

    /// Finds a free place for a handshake, or one whose holder has used up its grace time.
    fn find_place(&self) -> Result<Option<ConnectionId>, ()> {
        if self.inbound.len() < self.setup.settings.handshakes_max {
            return Ok(None);
        }
        let oldest = *self.inbound.origins.keys().next().ok_or(())?;
        let is_stale = self
            .links
            .get(oldest)
            .is_some_and(|l| self.now - l.opened_at >= GRACE);
        if is_stale { Ok(Some(oldest)) } else { Err(()) }
    }

    fn handle_accept_error(&mut self, error: &io::Error) {
        match error.kind() {
            io::ErrorKind::WouldBlock => {
                (self.inbound.pending, self.inbound.is_failing) = (false, false)
            }
            io::ErrorKind::Interrupted | io::ErrorKind::ConnectionAborted => {}
            // Such as a lack of descriptors. The connection waits in the system's backlog.
            _ => {
                self.inbound.errors += 1;
                (self.inbound.suspended, self.inbound.is_failing) = (true, true);
                if self.inbound.is_new_warning(error) {
                    tracing::warn!(%error, "cannot accept connections at present");
                }
            }
        }
    }

    fn adopt(&mut self, socket: TcpStream, origin: SocketAddr) -> Result<(), CloseReason> {
        let tls = self
            .setup
            .tls
            .as_ref()
            .map(|tls| tls.accept())
            .transpose()?;
        let (id, _) = self
            .links
            .open(self.now, Stream::new(socket, tls)?, Stage::Accepted)?;
        self.inbound.origins.insert(id, origin);
        Ok(())
    }

    pub(super) fn handle_hello(
        &mut self,
        id: ConnectionId,
        frame: &Frame,
    ) -> Result<(), CloseReason> {
        let hello: Hello = decode(frame, Kind::Hello)?;
        if !self
            .links
            .get(id)
            .is_some_and(|link| link.connection.may_act_as(hello.from))
        {
            return Err(Refusal::NotEntitled(hello.from).into());
        }
        self.setup.identity.check(&hello)?;
        let stage = match hello.from {
            Party::Replica(peer) => self.admit_peer(id, peer, hello.process)?,
            Party::Client => self.admit_caller(CallerKind::Client)?,
            Party::Admin => self.admit_caller(CallerKind::Admin)?,
        };
        let timeout = match stage {
            Stage::Peer(_) => self.setup.settings.peer_timeout,
            _ => self.setup.settings.client_timeout,
        };
        let welcome = self
            .setup
            .identity
            .welcome(timeout, self.setup.frame_bytes_max);
        self.inbound.finish(id);
        self.links.update(id, |link| {
            link.stage = stage;
            link.connection.send_handshake(Kind::Welcome, &welcome);
            link.connection.start_pinging(hello.ping);
        });
        Ok(())
    }

    /// Says why, as far as the other side can understand it. A new socket has room for that.
    pub(super) fn refuse(
        &mut self,
        id: ConnectionId,
        connection: &mut Connection,
        reason: &CloseReason,
    ) {
        match reason {
            CloseReason::Refused(refusal) => connection.send_handshake(Kind::Refusal, refusal),
            CloseReason::Frame(_) => connection.outbox.push_preamble(),
            _ => {}
        }
        let _ = connection.flush(self.now);
        let origin = self.inbound.finish(id).map(tracing::field::display);
        if reason.is_misconfiguration() && self.inbound.is_new_warning(reason) {
            tracing::warn!(origin, %reason, "turned a connection away");
        } else {
            tracing::debug!(origin, %reason, "a handshake failed");
        }
    }
}
