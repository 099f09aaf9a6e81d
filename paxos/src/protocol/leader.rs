//! Leading: taking over, proposing, deciding and stepping down.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::entry::{Entry, Kind};
use super::leadership::{Duty, Leadership};
use super::marks::Mark;
use super::membership::{Life, MEMBERS_MAX};
use super::state::Paxos;
use crate::error::ProposeError;
use crate::types::{Ballot, ReplicaId, Slot};

/// At most this many slots are proposed and undecided.
const OPEN_SLOTS_MAX: u64 = 4096;

impl Paxos {
    /// Proposes a value for the next slot. It is sent at the next flush.
    ///
    /// Success is no promise: if the leadership ends first, the slot may get another value.
    /// Watch for [`Event::Decided`](super::Event::Decided).
    pub fn propose(&mut self, value: Bytes) -> Result<Slot, ProposeError> {
        let max_bytes = self.settings.message_bytes_max;
        if value.len() > max_bytes {
            return Err(ProposeError::TooLarge {
                len_bytes: value.len(),
                max_bytes,
            });
        }
        self.propose_for(self.me.id, value)
    }

    /// Proposes a value of any size, of whose decision `waiter` is told without delay.
    #[doc(hidden)]
    pub fn propose_for(&mut self, waiter: ReplicaId, value: Bytes) -> Result<Slot, ProposeError> {
        let has_room = self.has_room();
        let Duty::Lead(lead) = &mut self.duty else {
            return Err(ProposeError::NotLeader {
                leader: self.leader(),
            });
        };
        if !has_room {
            return Err(ProposeError::Busy);
        }
        let (last, slot) = (lead.last, lead.last.next());
        if waiter != self.me.id {
            lead.waiters.push_back((slot, waiter));
        }
        // Phase 1 has shown that nothing was decided here before this process started.
        self.delivery.horizon.get_or_insert(last);
        self.append(Kind::Value, value);
        Ok(slot)
    }

    /// Whether this replica leads and would take a proposal now.
    pub fn has_room(&self) -> bool {
        let Duty::Lead(lead) = &self.duty else {
            return false;
        };
        !lead.changing
            && lead.handover.is_none()
            && lead.last.0 - self.log.decided().0 < OPEN_SLOTS_MAX
            // Half of a follower's window, so that one that lags gains on the leader.
            && self.log.open_bytes() <= self.settings.pipeline_bytes_max / 2
            && !self.is_full()
    }

    /// The ballot under which this replica leads, if it does.
    pub fn leading(&self) -> Option<Ballot> {
        match &self.duty {
            Duty::Lead(lead) => Some(lead.ballot),
            _ => None,
        }
    }

    pub(super) fn append(&mut self, kind: Kind, value: Bytes) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        debug_assert!(
            !lead.changing,
            "nothing is proposed past an undecided membership"
        );
        lead.last = lead.last.next();
        lead.changing = kind == Kind::Membership;
        let (slot, ballot) = (lead.last, lead.ballot);
        self.accept(
            slot,
            Entry {
                ballot,
                kind,
                value,
            },
        );
        self.flush_due = true;
    }

    /// Phase 1 has succeeded. Proposes again what it found, as far as its quorum has a say.
    pub(super) fn lead(&mut self, mut reported: BTreeMap<Slot, Entry>) {
        let (ballot, decided) = (self.acceptor.promised, self.log.decided());
        let change = reported
            .iter()
            .find(|(_, entry)| entry.kind == Kind::Membership);
        let inherited = change
            .or(reported.last_key_value())
            .map_or(decided, |(slot, _)| *slot);
        self.duty = Duty::Lead(Leadership {
            ballot,
            since: self.tick,
            last: decided,
            inherited,
            ..Leadership::default()
        });
        self.marks.hit(Mark::Elected);
        self.note_leader(ballot);
        self.refresh_followers();
        self.gossip_due = true;
        for slot in decided.next().0..=inherited.0 {
            let (kind, value, mark) = match reported.remove(&Slot(slot)) {
                Some(Entry {
                    kind: Kind::Membership,
                    value,
                    ..
                }) => (Kind::Membership, value, Mark::MembershipRecovered),
                Some(Entry { kind, value, .. }) => (kind, value, Mark::ValueRecovered),
                None => (Kind::Noop, Bytes::new(), Mark::GapFilled),
            };
            self.marks.hit(mark);
            self.append(kind, value);
        }
    }

    /// Decides every slot that a majority has voted for.
    pub(super) fn commit(&mut self) {
        let Duty::Lead(lead) = &self.duty else { return };
        let mut votes = [Slot(0); MEMBERS_MAX];
        let mut voters = 0;
        for (vote, voter) in votes.iter_mut().zip(self.membership.voters()) {
            let theirs = || {
                lead.progress(voter)
                    .map_or(Slot(0), |progress| progress.durable)
            };
            *vote = if voter == self.me {
                self.acceptor.durable
            } else {
                theirs()
            };
            voters += 1;
        }
        let votes = &mut votes[..voters];
        votes.sort_unstable_by(|a, b| b.cmp(a));
        let chosen = votes
            .get(self.membership.majority() - 1)
            .map_or(Slot(0), |it| lead.last.min(*it));
        if chosen <= self.log.decided() {
            return;
        }
        self.decide_through(chosen);
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        for progress in lead.followers.values_mut() {
            progress.spare = progress.durable < chosen;
        }
        while let Some((_, waiter)) = lead.waiters.pop_front_if(|(slot, _)| *slot <= chosen) {
            if let Some(progress) = lead.followers.get_mut(&waiter) {
                progress.tell_now = true;
            }
        }
        if lead.changing && chosen == lead.last {
            self.finish_change();
        }
    }

    /// The membership entry at the end of the log is decided.
    fn finish_change(&mut self) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        lead.changing = false;
        let (ballot, was_inherited) = (lead.ballot, lead.last == lead.inherited);
        self.tell_everybody();
        self.refresh_followers();
        if !self.membership.is_voter(self.me) {
            self.abdicate();
        } else if was_inherited {
            // An earlier leader may have gone on under the new membership, whose quorum we have
            // not asked. None can have gone past an entry that we were the first to propose.
            self.campaign(ballot);
        }
    }

    /// Whether this life of a voter has answered lately.
    pub(super) fn is_responsive(&self, lead: &Leadership, voter: Life) -> bool {
        voter == self.me || self.is_recent(lead.progress(voter).and_then(|it| it.heard))
    }

    pub(super) fn tick_leader(&mut self) {
        let Duty::Lead(lead) = &self.duty else { return };
        if !self.is_recent(Some(lead.since))
            && !self
                .membership
                .has_quorum(|voter| self.is_responsive(lead, voter))
        {
            tracing::warn!(id = %self.me.id, "no majority answers; stepping down");
            self.marks.hit(Mark::QuorumLost);
            self.step_down();
        } else if self.is_disk_hung() {
            tracing::warn!(id = %self.me.id, "the disk does not answer; stepping down");
            self.marks.hit(Mark::DiskHung);
            self.abdicate();
        } else if self.is_application_stuck() && self.successor().is_some() {
            tracing::warn!(id = %self.me.id, "the application takes no events; stepping down");
            self.abdicate();
        } else {
            self.tick_handover();
            self.pause_silent_followers();
            self.beat();
        }
    }
}
