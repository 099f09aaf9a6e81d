//! Connections of clients and administrators.
//!
//! One that has too much outstanding is not read, so TCP slows it down and nobody else notices.

use std::sync::Arc;

use bytes::Bytes;

use super::Transport;
use super::links::{Link, Stage};
use crate::net::bell::Bell;
use crate::net::closed::CloseReason;
use crate::net::frame::Kind;
use crate::net::handshake::{Refusal, Role};
use crate::net::rpc::handler::{Replies, Reply};
use crate::net::rpc::{CallId, Caller, ConnectionId};
use crate::net::settings::NetworkSettings;

/// Counted apart from clients, so that an operator can reach a full replica.
const ADMINS_MAX: usize = 32;

pub(super) struct Callers {
    clients: usize,
    admins: usize,
    replies: Arc<Replies>,
    spare: Vec<Reply>,
}

impl Callers {
    pub fn new(bell: Bell) -> Callers {
        Callers {
            clients: 0,
            admins: 0,
            replies: Replies::new(bell),
            spare: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.clients + self.admins
    }

    fn count(&mut self, role: Role) -> &mut usize {
        match role {
            Role::Client => &mut self.clients,
            Role::Admin => &mut self.admins,
        }
    }
}

/// Whether this is a caller with as much outstanding as it may have.
pub(super) fn is_full(link: &Link, settings: &NetworkSettings) -> bool {
    let held_bytes = link.call_bytes + link.connection.outbox.len_bytes();
    matches!(link.stage, Stage::Caller(_))
        && (link.calls >= settings.calls_max || held_bytes >= settings.client_bytes_max)
}

impl Transport {
    pub(super) fn admit_caller(&mut self, role: Role) -> Result<Stage, Refusal> {
        if self.setup.handler.is_none() {
            return Err(Refusal::NoService);
        }
        let limit = if role == Role::Admin {
            ADMINS_MAX
        } else {
            self.setup.settings.clients_max
        };
        let count = self.callers.count(role);
        if *count >= limit {
            return Err(Refusal::TooManyConnections(limit));
        }
        *count += 1;
        Ok(Stage::Caller(role))
    }

    pub(super) fn handle_call(
        &mut self,
        id: ConnectionId,
        role: Role,
        mut request: Bytes,
    ) -> Result<(), CloseReason> {
        let call = CallId::split_from(&mut request)?;
        if let Some((link, handler)) = self.links.get_mut(id).zip(self.setup.handler.as_ref()) {
            link.calls += 1;
            link.call_bytes += request.len();
            let responder = self.callers.replies.responder(id, call, request.len());
            handler.call(
                Caller {
                    connection: id,
                    role,
                },
                request,
                responder,
            );
        }
        // Large replies must count against their connection before it makes more calls.
        if self.callers.replies.len_bytes() >= self.setup.settings.client_bytes_max {
            self.collect_replies();
        }
        Ok(())
    }

    pub(super) fn collect_replies(&mut self) {
        self.callers.replies.swap(&mut self.callers.spare);
        for reply in self.callers.spare.drain(..) {
            self.links.update(reply.connection, |link| {
                link.calls -= 1;
                link.call_bytes -= reply.request_bytes;
                if let Some(payload) = reply.payload {
                    link.connection
                        .outbox
                        .push(Kind::Reply, &reply.call.0.to_le_bytes(), payload);
                }
                link.paused = link.paused && is_full(link, &self.setup.settings);
            });
        }
    }

    pub(super) fn resume_caller(&mut self, id: ConnectionId) {
        if let Some(link) = self.links.get_mut(id)
            && link.paused
            && !is_full(link, &self.setup.settings)
        {
            link.paused = false;
            self.links.schedule(id);
        }
    }

    pub(super) fn handle_caller_lost(
        &mut self,
        id: ConnectionId,
        role: Role,
        reason: &CloseReason,
    ) {
        tracing::debug!(connection = id.0, %reason, "a caller is gone");
        *self.callers.count(role) -= 1;
        if let Some(handler) = &self.setup.handler {
            handler.closed(id);
        }
    }
}
