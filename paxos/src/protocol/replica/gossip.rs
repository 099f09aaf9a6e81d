//! What replicas tell each other of themselves, and what each concludes from it.

use std::time::Duration;

use super::Paxos;
use crate::error::Fatal;
use crate::protocol::health::RoundTrips;
use crate::protocol::membership::MemberIncarnation;
use crate::protocol::message::{Gossip, Message, Term, Vitals};
use crate::types::{Conditions, ReplicaId, Time};

impl Paxos {
    /// Tells a peer where this replica stands, and probes the link to it.
    pub(super) fn send_gossip(&mut self, to: ReplicaId) {
        self.peers.on_probe(&self.cx, to);
        let probe = Some(self.cx.clock.now().as_nanos());
        self.send_vitals(
            to,
            Vitals {
                probe,
                ..self.vitals_for(to)
            },
        );
    }

    fn send_vitals(&mut self, to: ReplicaId, vitals: Vitals) {
        let gossip = self.gossip_for(to);
        self.cx.outbox.send_extended(to, &gossip, vitals);
    }

    fn gossip_for(&self, to: ReplicaId) -> Message {
        let promised = self.acceptor.promised();
        Message::Gossip(Gossip {
            promised,
            decided: self.log.decided(),
            leader: self.is_in_step().then_some(promised),
            contending: !self.role.is_follower(),
            serves: self.peers.is_alive(&self.cx, to)
                && self.members.latest().contains(to)
                && !self.cx.is_disk_hung()
                && !self.delivery.is_application_stuck(&self.cx),
        })
    }

    fn vitals_for(&self, to: ReplicaId) -> Vitals {
        Vitals {
            witnessed: self.peers.witnessed(to),
            ..self.health.vitals(&self.cx)
        }
    }

    pub(super) fn on_gossip(&mut self, from: MemberIncarnation, gossip: Gossip) {
        self.peers.on_gossip(from.id, gossip);
        let ballot = self.acceptor.promised();
        let gave_up = gossip.promised >= ballot && !gossip.contending;
        if self.acceptor.followed() == Some(from.id)
            && (gave_up || from.incarnation != ballot.incarnation)
        {
            // Leave time for a successor that the leader may have named.
            self.lose_leader(2);
        }
        let membership = self.members.latest();
        if membership.is_removed(from.id) && self.is_membership_durable() {
            self.cx
                .outbox
                .send(from.id, &Message::ConfirmRemoval(membership.clone()));
        }
    }

    pub(super) fn on_vitals(&mut self, from: MemberIncarnation, vitals: Vitals) {
        if vitals
            .witnessed
            .is_some_and(|it| self.health.is_rolled_back(&self.cx, it))
        {
            return self.stop(Fatal::RolledBack { witness: from.id });
        }
        if let Some(&Term { after, .. }) = vitals.terms.iter().find(|it| self.contradicts(it)) {
            return self.stop(Fatal::Forked { after });
        }
        self.health.note_terms(&vitals.terms);
        self.peers.on_vitals(from, &vitals);
        if let Some((_, sent)) = vitals.echo.filter(|it| self.health.is_own_process(it.0)) {
            self.peers.on_echo(
                &self.cx,
                from.id,
                self.cx.clock.now() - Time::from_nanos(sent),
            );
        }
        if let Some(sent) = vitals.probe {
            let echo = Some((vitals.process, sent));
            self.send_vitals(
                from.id,
                Vitals {
                    echo,
                    ..self.vitals_for(from.id)
                },
            );
        }
        self.update_conditions();
    }

    /// Whether this replica knows of a decision that the phase 1 of a later ballot did not find.
    fn contradicts(&self, term: &Term) -> bool {
        let present = (self.log.decided(), self.log.decided_ballot());
        let mut known = [self.health.found_decided(), present].into_iter();
        known.any(|(decided, ballot)| decided > term.after && ballot < term.ballot)
    }

    /// Tells the peers at once if this replica has run short of space, or no longer is.
    pub(super) fn watch_space(&mut self) {
        if self
            .health
            .note_space(self.snapshots.is_short_of_space(&self.cx))
        {
            self.peers.request_gossip();
            self.update_conditions();
        }
    }

    pub(super) fn update_conditions(&mut self) {
        let (cx, membership, peers) = (&self.cx, self.members.latest(), &self.peers);
        let is_short = |voter: MemberIncarnation| match voter == cx.me() {
            true => self.snapshots.is_short_of_space(cx),
            false => peers
                .vitals(cx, voter.id)
                .is_some_and(|it| it.is_short_of_space),
        };
        let has_room = |voter: MemberIncarnation| peers.is_alive(cx, voter.id) && !is_short(voter);
        let to_majority = peers.majority_round_trip(cx, membership, |_, it| it.least());
        let to_leader = self
            .acceptor
            .followed()
            .and_then(|id| peers.round_trips(cx, id));
        let commit_delay = match to_leader.and_then(RoundTrips::least) {
            Some(to_leader) if membership.majority() == 2 && membership.is_voter(cx.me()) => {
                to_leader
            }
            // This replica's way to a majority stands in for the leader's.
            to_leader => to_leader.unwrap_or(Duration::ZERO) + to_majority.unwrap_or_default(),
        };
        self.health.conditions = Conditions {
            commit_delay,
            is_short_of_space: membership.voters().any(is_short)
                && !membership.has_quorum(has_room),
        };
    }
}
