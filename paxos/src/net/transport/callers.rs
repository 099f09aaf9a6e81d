//! Connections of clients and administrators.
//!
//! A connection with too many unanswered calls is not read. TCP's backpressure then slows that
//! caller down, and no other.

use bytes::Bytes;

use super::Transport;
use super::links::{Stage, is_full};
use crate::net::closed::CloseReason;
use crate::net::frame::Kind;
use crate::net::handshake::{CallerKind, Refusal};
use crate::net::rpc::{CallId, Caller, ConnectionId};

/// Counted apart from clients, so that an operator can reach a full replica.
const ADMINS_MAX: usize = 32;

impl Transport {
    pub(super) fn admit_caller(&mut self, role: CallerKind) -> Result<Stage, Refusal> {
        if self.setup.handler.is_none() {
            return Err(Refusal::NoService);
        }
        let limit = if role == CallerKind::Admin {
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
        role: CallerKind,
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
        role: CallerKind,
        reason: &CloseReason,
    ) {
        tracing::debug!(connection = id.0, %reason, "a caller is gone");
        *self.callers.count(role) -= 1;
        if let Some(handler) = &self.setup.handler {
            handler.closed(id);
        }
    }
}
