//! Leadership transfer. The leader stops proposing, and asks a voter with the whole log to campaign.

use std::cmp::Reverse;

use super::Leader;
use super::progress::Progress;
use crate::error::ChangeRefusal;
use crate::protocol::context::{Context, Tick};
use crate::protocol::membership::Membership;
use crate::protocol::message::Message;
use crate::protocol::peers::Peers;
use crate::types::{ReplicaId, Slot};

#[derive(Clone, Copy, Debug)]
pub(super) struct Transfer {
    to: ReplicaId,
    since: Tick,
    asked: bool,
}

impl Leader {
    /// The other voters that answer.
    fn active_voters(
        &self,
        cx: &Context,
        membership: &Membership,
        peers: &Peers,
    ) -> impl Iterator<Item = (ReplicaId, &Progress)> {
        membership.voters().filter_map(move |voter| {
            let progress = self.progress(voter)?;
            let answers = cx.clock.is_recent(progress.heard) && peers.is_alive(cx, voter.id);
            answers.then_some((voter.id, progress))
        })
    }

    /// The voter with room that is furthest along.
    pub fn successor(
        &self,
        cx: &Context,
        membership: &Membership,
        peers: &Peers,
    ) -> Option<ReplicaId> {
        self.active_voters(cx, membership, peers)
            .filter(|(_, progress)| !progress.full)
            .max_by_key(|(id, progress)| (progress.durable, Reverse(*id)))
            .map(|(id, _)| id)
    }

    pub fn start_transfer(
        &mut self,
        cx: &mut Context,
        membership: &Membership,
        peers: &Peers,
        to: ReplicaId,
    ) -> Result<(), ChangeRefusal> {
        if !membership.contains(to) {
            return Err(ChangeRefusal::NotMember(to));
        }
        if !self
            .active_voters(cx, membership, peers)
            .any(|(id, _)| id == to)
        {
            return Err(ChangeRefusal::CannotLead(to));
        }
        // Asking again does not prolong the wait, in which nothing is proposed.
        if self.transfer.is_none_or(|running| running.to != to) {
            self.transfer = Some(Transfer {
                to,
                since: cx.clock.tick(),
                asked: false,
            });
        }
        cx.clock.request_flush();
        Ok(())
    }

    /// Asks the transferee, once it has the whole log.
    pub fn flush_transfer(&mut self, cx: &mut Context, decided: Slot) {
        if let Some(transfer) = &mut self.transfer
            && !transfer.asked
            && decided == self.last
            && self
                .followers
                .get(&transfer.to)
                .is_some_and(|it| it.durable == decided)
        {
            transfer.asked = true;
            let to = transfer.to;
            self.ask_to_take_over(cx, to, decided);
        }
    }

    pub fn ask_to_take_over(&self, cx: &mut Context, to: ReplicaId, decided: Slot) {
        let ballot = self.ballot;
        cx.outbox.send(to, &Message::TakeOver { ballot, decided });
    }

    /// The request is repeated at every tick, and given up after the election timeout.
    pub(super) fn tick_transfer(&mut self, cx: &Context) {
        let running = self.transfer.filter(|it| cx.clock.is_recent(it.since));
        self.transfer = running.map(|it| Transfer { asked: false, ..it });
    }
}
