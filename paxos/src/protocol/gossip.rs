//! Every replica tells every other where it stands. From that each knows who is alive, who is
//! ahead, and who can still reach the leader.

use super::leadership::Duty;
use super::membership::{Life, MEMBERS_MAX};
use super::message::{Gossip, Message};
use super::peer::Peer;
use super::state::Paxos;
use crate::types::{Member, ReplicaId};

impl Paxos {
    /// Makes the table of peers match the membership.
    pub(super) fn refresh_peers(&mut self) {
        for seat in self
            .membership
            .seats
            .iter()
            .filter(|seat| seat.id != self.me.id)
        {
            self.peers.entry(seat.id).or_default();
        }
        self.peers_changed = true;
    }

    /// The members. An address in the cluster file wins, so that an operator can move a replica.
    pub(super) fn members(&self) -> impl Iterator<Item = Member> {
        self.membership.seats.iter().map(|seat| {
            let listed = self
                .first_members
                .iter()
                .find(|member| member.id == seat.id);
            let address = listed
                .map_or(&seat.address, |member| &member.address)
                .clone();
            let voter = if self.founding.is_some() {
                seat.may_vote
            } else {
                seat.holder.is_some()
            };
            Member {
                id: seat.id,
                address,
                voter,
            }
        })
    }

    /// Notes a sign of life. A stranger may be a member of which we have not heard yet.
    pub(super) fn hear(&mut self, id: ReplicaId) {
        if self.peers.len() < 2 * MEMBERS_MAX {
            self.peers.entry(id).or_default();
        }
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        let before = peer.heard.replace(self.tick);
        if !self.is_recent(before) {
            self.greet(id);
        }
    }

    /// Heartbeats or acknowledgements may be waiting behind the frame that is arriving, so it
    /// stands in for them. It only keeps alive what whole frames have established.
    pub(super) fn hear_partial(&mut self, id: ReplicaId) {
        let tick = self.tick;
        let Some(heard) = self.peers.get_mut(&id).and_then(|peer| peer.heard.as_mut()) else {
            return;
        };
        *heard = tick;
        if let Duty::Lead(lead) = &mut self.duty {
            let progress = lead.followers.get_mut(&id).filter(|it| it.next.is_some());
            progress
                .into_iter()
                .for_each(|progress| progress.heard = Some(tick));
        } else if let Some(leader) = &mut self.acceptor.leader
            && self.acceptor.promised.leader == id
            && leader.heard < tick
        {
            leader.heard = tick;
            self.acceptor.ack_due = true;
            self.renew_loyalty();
        }
    }

    /// Repeats to a peer that has just appeared whatever it would otherwise get at a tick.
    pub(super) fn greet(&mut self, id: ReplicaId) {
        self.gossip_to(id);
        self.solicit(id);
        if let Duty::Lead(lead) = &mut self.duty
            && let Some(progress) = lead.followers.get_mut(&id)
        {
            progress.beat_now = true;
        }
    }

    pub(super) fn is_alive(&self, id: ReplicaId) -> bool {
        id == self.me.id || self.is_recent(self.peers.get(&id).and_then(|peer| peer.heard))
    }

    pub(super) fn unreachable(&self) -> Vec<ReplicaId> {
        self.membership
            .seats
            .iter()
            .map(|seat| seat.id)
            .filter(|id| !self.is_alive(*id))
            .collect()
    }

    /// The peers that we hear and that hear us.
    pub(super) fn reachable(&self) -> impl Iterator<Item = (ReplicaId, &Peer)> {
        let peers = self.peers.iter().map(|(id, peer)| (*id, peer));
        peers.filter(|(_, peer)| peer.gossip.serves && self.is_recent(peer.heard))
    }

    pub(super) fn tick_gossip(&mut self) {
        let (timing, tick) = (self.timing, self.tick);
        self.peers.retain(|id, peer| {
            self.membership.seat(*id).is_some() || timing.is_recent(peer.heard, tick)
        });
        let settled = self.is_linked() || matches!(self.duty, Duty::Lead(_));
        self.gossip_due |= !settled || tick.0.is_multiple_of(timing.gossip_ticks);
    }

    pub(super) fn flush_gossip(&mut self) {
        if std::mem::take(&mut self.gossip_due) {
            self.for_each_peer(Paxos::gossip_to);
        }
    }

    pub(super) fn for_each_peer(&mut self, mut act: impl FnMut(&mut Paxos, ReplicaId)) {
        let ids: Vec<ReplicaId> = self.peers.keys().copied().collect();
        ids.into_iter().for_each(|id| act(self, id));
    }

    pub(super) fn gossip_to(&mut self, id: ReplicaId) {
        let in_step = self.is_linked() && !self.is_lapped() || matches!(self.duty, Duty::Lead(_));
        let gossip = Gossip {
            promised: self.acceptor.promised,
            decided: self.log.decided(),
            leader: in_step.then_some(self.acceptor.promised),
            contending: !matches!(self.duty, Duty::Follow),
            serves: self.is_alive(id)
                && self.membership.seat(id).is_some()
                && !self.is_disk_hung()
                && !self.is_application_stuck(),
        };
        self.outbox.send(id, &Message::Gossip(gossip));
    }

    pub(super) fn on_gossip(&mut self, from: Life, gossip: Gossip) {
        if let Some(peer) = self.peers.get_mut(&from.id) {
            peer.gossip = gossip;
        }
        let ballot = self.acceptor.promised;
        let gave_up = gossip.promised >= ballot && !gossip.contending;
        if self.acceptor.leader.is_some()
            && from.id == ballot.leader
            && (gave_up || from.incarnation != ballot.incarnation)
        {
            // Leave time for a successor that the leader may have named.
            self.lose_leader(2);
        }
        self.dismiss_if_retired(from.id);
    }
}
