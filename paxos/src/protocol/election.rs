//! Becoming leader: a canvass that binds nobody, then phase 1 for all open slots at once.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::leadership::{Campaign, Canvass, Duty};
use super::marks::Mark;
use super::membership::Life;
use super::message::{self, Message, Promise, REPORT_SLOTS_MAX};
use super::state::Paxos;
use crate::error::BadMessage;
use crate::types::{Ballot, ReplicaId, Slot};

impl Paxos {
    pub(super) fn may_lead(&self) -> bool {
        self.is_membership_current() && self.membership.is_voter(self.me) && !self.is_disk_hung()
    }

    /// The holder of the promised ballot is at work, so nobody else gets our support for a while.
    pub(super) fn renew_loyalty(&mut self) {
        self.duty = Duty::Follow;
        self.election.loyal = Some(self.tick);
        self.postpone_election();
    }

    pub(super) fn postpone_election(&mut self) {
        self.election.deadline =
            self.tick + self.timing.election_ticks + self.election.jitter_ticks;
    }

    /// Canvasses soon unless a leader shows up. Voters take turns in the order of their ids.
    pub(super) fn expect_leader_within(&mut self, ticks: u64) {
        let ahead = |voter: &Life| voter.id < self.me.id && self.is_alive(voter.id);
        let turn = self.membership.voters().filter(ahead).count().min(3) as u64;
        let alone = self.membership.majority() == 1;
        self.election.deadline = self.tick + if alone { 0 } else { ticks + 2 * turn };
    }

    /// There is evidence that the leader is gone, so the timeout need not run out.
    pub(super) fn lose_leader(&mut self, ticks: u64) {
        self.acceptor.leader = None;
        self.election.loyal = None;
        self.gossip_due = true;
        self.expect_leader_within(ticks);
    }

    pub(super) fn step_down(&mut self) {
        if !matches!(std::mem::take(&mut self.duty), Duty::Follow) {
            self.gossip_due = true;
        }
        self.postpone_election();
    }

    pub(super) fn tick_election(&mut self) {
        let election_ticks = self.timing.election_ticks;
        match &self.duty {
            // Support goes stale, so it is gathered anew.
            Duty::Canvass(canvass) if self.tick.since(canvass.since) >= election_ticks => {
                self.duty = Duty::Follow;
            }
            Duty::Campaign(campaign) if self.is_hopeless(campaign) => {
                self.marks.hit(Mark::CampaignAbandoned);
                self.step_down();
            }
            Duty::Canvass(_) | Duty::Campaign(_) => self.for_each_peer(Paxos::solicit),
            Duty::Follow | Duty::Lead(_) => {}
        }
    }

    /// While a majority is alive, its disks get the time that they may need.
    fn is_hopeless(&self, campaign: &Campaign) -> bool {
        let age_ticks = self.tick.since(campaign.since);
        age_ticks >= self.timing.election_ticks + self.timing.disk_ticks
            || age_ticks >= self.timing.election_ticks
                && !self.membership.has_quorum(|voter| self.is_alive(voter.id))
    }

    pub(super) fn flush_election(&mut self) {
        if matches!(self.duty, Duty::Follow) && self.tick >= self.election.deadline {
            self.canvass();
        }
        if let Duty::Canvass(canvass) = &self.duty
            && self
                .membership
                .has_quorum(|voter| canvass.supporters.contains(&voter))
        {
            self.campaign(canvass.highest);
        }
        let Duty::Campaign(campaign) = &mut self.duty else {
            return;
        };
        if !campaign.asked && self.journal.is_synced(campaign.write) {
            campaign.asked = true;
            campaign.promised.push(self.me);
            self.for_each_peer(Paxos::solicit);
        }
        self.conclude_campaign();
    }

    fn canvass(&mut self) {
        if self.may_lead() {
            self.duty = Duty::Canvass(Canvass {
                nonce: self.random.u64(..),
                since: self.tick,
                supporters: vec![self.me],
                highest: self.acceptor.promised,
            });
            self.for_each_peer(Paxos::solicit);
        }
    }

    /// Sends a peer the question of the present canvass or campaign.
    pub(super) fn solicit(&mut self, id: ReplicaId) {
        let decided = self.log.decided();
        let message = match &self.duty {
            Duty::Canvass(canvass) => Message::Canvass {
                nonce: canvass.nonce,
                decided,
            },
            Duty::Campaign(campaign) if campaign.asked => {
                let after = campaign.partial.get(&id).copied().unwrap_or(decided);
                // A voter that has answered in full is asked for nothing, but stays loyal.
                let answered = campaign.promised.iter().any(|voter| voter.id == id);
                let after = if answered { message::SLOT_MAX } else { after };
                Message::Prepare {
                    ballot: campaign.ballot,
                    after,
                }
            }
            _ => return,
        };
        self.outbox.send(id, &message);
    }

    pub(super) fn on_canvass(&mut self, from: ReplicaId, nonce: u64, decided: Slot) {
        let taken = match &self.duty {
            Duty::Lead(_) => true,
            Duty::Campaign(campaign) => campaign.asked,
            _ => self.is_recent(self.election.loyal) && from != self.acceptor.promised.leader,
        };
        // One that is behind catches up first, so that a new leader can start at once.
        if taken || decided < self.log.decided() || self.membership.is_retired(from) {
            self.marks.hit(Mark::CanvassRefused);
            self.gossip_to(from);
        } else {
            self.outbox.send(
                from,
                &Message::Support {
                    nonce,
                    promised: self.acceptor.promised,
                },
            );
        }
    }

    pub(super) fn on_support(&mut self, from: Life, nonce: u64, promised: Ballot) {
        if let Duty::Canvass(canvass) = &mut self.duty
            && canvass.nonce == nonce
            && self.membership.is_voter(from)
            && !canvass.supporters.contains(&from)
        {
            canvass.supporters.push(from);
            canvass.highest = canvass.highest.max(promised);
        }
    }

    /// Begins phase 1 with a ballot above `highest` and above our own promise.
    pub(super) fn campaign(&mut self, highest: Ballot) {
        let round = highest.max(self.acceptor.promised).round.checked_add(1);
        let Some(round) = round.filter(|_| self.may_lead()) else {
            return self.step_down();
        };
        let ballot = Ballot {
            round,
            leader: self.me.id,
            incarnation: self.me.incarnation,
        };
        self.promise(ballot);
        self.duty = Duty::Campaign(Campaign {
            ballot,
            since: self.tick,
            write: self.acceptor.promise_write,
            asked: false,
            partial: BTreeMap::new(),
            promised: Vec::new(),
            reported: BTreeMap::new(),
            must_learn: Slot(0),
        });
        self.flush_due = true;
    }

    pub(super) fn on_promise(
        &mut self,
        from: Life,
        promise: &Promise,
        body: Bytes,
    ) -> Result<(), BadMessage> {
        let entries = message::unpack(&promise.entries, body)?;
        if entries
            .iter()
            .any(|(slot, _)| slot.0.saturating_sub(promise.decided.0) > REPORT_SLOTS_MAX)
        {
            return Err(BadMessage::Malformed(
                "a promise reports an impossible slot",
            ));
        }
        let Duty::Campaign(campaign) = &mut self.duty else {
            return Ok(());
        };
        let covered = campaign.partial.get(&from.id).copied().unwrap_or_default();
        if promise.ballot != campaign.ballot
            || promise.after > covered.max(self.log.decided())
            || !self.membership.is_voter(from)
            || campaign.promised.contains(&from)
        {
            return Ok(());
        }
        campaign.must_learn = campaign.must_learn.max(promise.decided);
        if let Some(peer) = self.peers.get_mut(&from.id) {
            peer.gossip.decided = peer.gossip.decided.max(promise.decided);
        }
        let last = entries.last().map_or(covered, |(slot, _)| *slot);
        entries
            .into_iter()
            .for_each(|(slot, entry)| campaign.report(slot, entry));
        if !promise.more {
            campaign.promised.push(from);
        } else if last > covered {
            campaign.partial.insert(from.id, last);
            // The next campaign would start from the first page, and get no further.
            campaign.since = self.tick;
            self.marks.hit(Mark::PromisePaged);
            self.solicit(from.id);
        }
        Ok(())
    }

    fn conclude_campaign(&mut self) {
        let Duty::Campaign(campaign) = &mut self.duty else {
            return;
        };
        if campaign.asked
            && campaign.must_learn <= self.log.decided()
            && self
                .membership
                .has_quorum(|voter| campaign.promised.contains(&voter))
        {
            for (slot, entry) in self.log.open_after(self.log.decided()) {
                campaign.report(slot, entry.clone());
            }
            let reported = campaign.reported.split_off(&self.log.decided().next());
            self.lead(reported);
        }
    }

    /// Somebody has promised a higher ballot, perhaps to a campaign that came to nothing. A leader
    /// asks at once to go on, and followers that are still loyal to it agree.
    pub(super) fn on_reject(&mut self, promised: Ballot) {
        if promised > self.acceptor.promised
            && matches!(self.duty, Duty::Lead(_) | Duty::Campaign(_))
        {
            let led = matches!(self.duty, Duty::Lead(_));
            self.promise(promised);
            if led {
                self.canvass();
            }
        }
    }

    pub(super) fn on_take_over(&mut self, ballot: Ballot, decided: Slot) {
        if ballot == self.acceptor.promised && matches!(self.duty, Duty::Follow | Duty::Canvass(_))
        {
            self.decide_through(decided.min(self.acceptor.received));
            self.marks.hit(Mark::TookOver);
            self.campaign(ballot);
        }
    }

    pub(super) fn note_leader(&mut self, ballot: Ballot) {
        if ballot > self.election.last_leader {
            tracing::info!(id = %self.me.id, leader = %ballot.leader, %ballot, "new leader");
            self.election.last_leader = ballot;
            self.election.leader_changes += 1;
        }
    }
}
