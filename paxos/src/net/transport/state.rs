//! What a transport remembers of its peers, its callers and its inbound handshakes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::links::Links;
use crate::net::closed::CloseReason;
use crate::net::handshake::{CallerKind, ProcessId, Refusal};
use crate::net::resolve::{Candidates, Lookup};
use crate::net::rpc::ConnectionId;
use crate::net::rpc::handler::{Replies, Reply};
use crate::net::status::PeerStatus;
use crate::net::waker::Waker;
use crate::types::ReplicaId;

/// A handshake has this long before a newer connection may take its place.
pub(super) const GRACE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Inbound {
    /// Unfinished handshakes, oldest first.
    pub origins: BTreeMap<ConnectionId, SocketAddr>,
    pub pending: bool,
    /// Until the next tick, or until a handshake ends.
    pub suspended: bool,
    pub errors: u64,
    pub is_failing: bool,
    pub last_warning: String,
}

impl Inbound {
    pub fn len(&self) -> usize {
        self.origins.len()
    }

    pub fn handle_event(&mut self) {
        self.pending = true;
    }

    pub fn has_work(&self) -> bool {
        self.pending && !self.suspended
    }

    pub fn resume(&mut self) {
        self.suspended = false;
    }

    pub fn finish(&mut self, id: ConnectionId) -> Option<SocketAddr> {
        self.resume();
        self.origins.remove(&id)
    }

    /// A caller that retries would otherwise fill the log with one line.
    pub fn is_new_warning(&mut self, warning: &impl ToString) -> bool {
        let warning = warning.to_string();
        std::mem::replace(&mut self.last_warning, warning) != self.last_warning
    }
}

pub(super) struct Callers {
    pub clients: usize,
    pub admins: usize,
    pub replies: Arc<Replies>,
    pub spare: Vec<Reply>,
}

impl Callers {
    pub fn new(waker: Waker) -> Callers {
        Callers {
            clients: 0,
            admins: 0,
            replies: Replies::new(waker),
            spare: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.clients + self.admins
    }

    pub fn count(&mut self, role: CallerKind) -> &mut usize {
        match role {
            CallerKind::Client => &mut self.clients,
            CallerKind::Admin => &mut self.admins,
        }
    }
}

#[derive(Default)]
pub(super) struct Peer {
    /// `None` for a peer outside the known membership, which is answered but never dialled.
    pub address: Option<String>,
    pub route: Option<Route>,
    pub dial: Dial,
    pub backoff: Duration,
    pub connects: u64,
    pub last_error: Option<String>,
}

/// The established connection.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub link: ConnectionId,
    pub process: ProcessId,
    pub we_dialled: bool,
    pub has_dropped_frames: bool,
}

#[derive(Default)]
pub(super) enum Dial {
    #[default]
    Idle,
    Due(Instant),
    Resolving(Lookup),
    Handshaking(ConnectionId, Candidates),
}

impl Peer {
    pub fn status(&self, id: ReplicaId, links: &Links) -> PeerStatus {
        let link = self.route.and_then(|route| links.get(route.link));
        PeerStatus {
            id,
            connected: link.is_some(),
            connects: self.connects,
            queued_bytes: link.map_or(0, |link| link.connection.outbox.len_bytes()),
            last_error: self.last_error.clone(),
        }
    }

    pub fn note_error(&mut self, id: ReplicaId, reason: &CloseReason) {
        if matches!(reason, CloseReason::Refused(Refusal::AlreadyConnected)) {
            return;
        }
        let text = Some(reason.to_string());
        let address = self.address.as_deref();
        if text == self.last_error {
            tracing::trace!(peer = %id, address, %reason, "no connection to a peer");
        } else if reason.is_misconfiguration() || matches!(reason, CloseReason::Unresolved(_)) {
            tracing::warn!(peer = %id, address, %reason, "no connection to a peer");
        } else {
            tracing::info!(peer = %id, address, %reason, "no connection to a peer");
        }
        self.last_error = text;
    }
}
