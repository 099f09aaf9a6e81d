//! Reaching the leader: directly, or through a peer while our own link to it is cut.

use bytes::Bytes;

use super::leadership::Duty;
use super::marks::Mark;
use super::message::Message;
use super::peer::{Forwarded, Route};
use super::state::Paxos;
use crate::types::ReplicaId;

impl Paxos {
    /// Who this replica takes for the leader.
    pub fn leader(&self) -> Option<ReplicaId> {
        self.route()
            .map(|route| route.ballot.leader)
            .or(self.followed())
    }

    /// The present way to the leader, if there is one.
    #[doc(hidden)]
    pub fn route(&self) -> Option<Route> {
        let ballot = self.acceptor.promised;
        match self.duty {
            _ if self.stopped => None,
            Duty::Lead(_) => Some(Route {
                ballot,
                via: self.me.id,
                connection: 0,
            }),
            _ if self.is_linked() => {
                let connection = self
                    .peers
                    .get(&ballot.leader)
                    .map_or(0, |it| it.connections);
                Some(Route {
                    ballot,
                    via: ballot.leader,
                    connection,
                })
            }
            _ => self.detour(),
        }
    }

    /// A way through a peer that is in step with the latest leader.
    pub(super) fn detour(&self) -> Option<Route> {
        let routes = self.reachable().filter_map(|(via, peer)| {
            let ballot = peer
                .gossip
                .leader
                .filter(|ballot| ballot.leader != self.me.id)?;
            Some(Route {
                ballot,
                via,
                connection: peer.connections,
            })
        });
        routes.max_by_key(|route| route.ballot)
    }

    /// Sends bytes to the leader, which finds them in [`take_forwarded`](Self::take_forwarded).
    /// They may be lost.
    #[doc(hidden)]
    pub fn forward(&mut self, route: Route, note: u64, payload: Bytes) {
        self.outbox.send_with(
            route.via,
            &Message::Forward {
                origin: self.me.id,
                note,
            },
            payload,
        );
    }

    /// What the last message brought for the layer above, if this replica leads.
    #[doc(hidden)]
    pub fn take_forwarded(&mut self) -> Option<Forwarded> {
        self.forwarded.take()
    }

    pub(super) fn on_forward(
        &mut self,
        from: ReplicaId,
        origin: ReplicaId,
        note: u64,
        payload: Bytes,
    ) {
        if !matches!(self.duty, Duty::Lead(_)) {
            self.relay(from, origin, &Message::Forward { origin, note }, payload);
        } else if self.membership.seat(origin).is_some() {
            self.forwarded = Some(Forwarded {
                origin,
                via: from,
                note,
                payload,
            });
        }
    }

    /// Passes a message on to the leader. It makes one such hop at most, so it cannot circle.
    pub(super) fn relay(
        &mut self,
        from: ReplicaId,
        origin: ReplicaId,
        message: &Message,
        body: Bytes,
    ) {
        if let Some(leader) = self
            .followed()
            .filter(|leader| from == origin && *leader != from)
        {
            self.marks.hit(Mark::Relayed);
            self.outbox.send_with(leader, message, body);
        }
    }
}
