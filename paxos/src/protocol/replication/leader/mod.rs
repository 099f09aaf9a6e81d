//! The leader: it gives each proposal a slot, and decides those that a majority has voted for.

mod pacing;
mod progress;
mod reads;
mod stream;
mod transfer;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::log::{Entry, Kind, Log};
use crate::protocol::membership::{MEMBERS_MAX, MemberIncarnation, Membership, Reconfiguration};
use crate::protocol::message::Ack;
use crate::protocol::record::encode_into;
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, ReplicaId, Slot, Time};
use pacing::Pacing;
use progress::Progress;
use reads::Reads;
use transfer::Transfer;

/// At most this many slots are proposed and undecided.
const OPEN_SLOTS_MAX: u64 = 4096;

#[derive(Debug, Default)]
pub struct Leader {
    ballot: Ballot,
    since: Tick,
    /// The last slot proposed.
    last: Slot,
    /// The last slot taken over from earlier leaders.
    inherited: Slot,
    /// `last` is an undecided membership entry, so nothing may follow it yet.
    changing: bool,
    /// A change that waits for all earlier slots to be decided.
    next_change: Option<Reconfiguration>,
    /// Followers have been told that it votes up to here, and may decide on the strength of that.
    announced_vote: Slot,
    pacing: Pacing,
    followers: BTreeMap<ReplicaId, Progress>,
    /// Who waits for the decision of which slot.
    waiters: VecDeque<(Slot, ReplicaId)>,
    /// When followers get the decisions that found no entry to ride on, and the deferred entries.
    send_at: Option<Time>,
    reads: Reads,
    transfer: Option<Transfer>,
}

/// What an acknowledgement says about its sender.
#[derive(Clone, Copy, Debug)]
pub struct Acknowledged {
    pub received: Slot,
    /// It has all that was decided when this leader first heard it.
    pub has_caught_up: bool,
}

/// Who was first to propose a membership entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeOrigin {
    Own,
    Inherited,
}

impl Leader {
    /// The first `inherited` proposals must be those that phase 1 has found.
    pub fn new(cx: &Context, ballot: Ballot, decided: Slot, inherited: usize) -> Leader {
        Leader {
            ballot,
            since: cx.clock.tick(),
            last: decided,
            inherited: Slot(decided.0 + inherited as u64),
            ..Leader::default()
        }
    }

    pub fn ballot(&self) -> Ballot {
        self.ballot
    }

    /// Whether the pipeline would take another value.
    pub fn has_room(&self, cx: &Context, log: &Log) -> bool {
        !self.changing
            && self.next_change.is_none()
            && self.transfer.is_none()
            && self.resume_at(cx).is_none()
            && self.last.0 - log.decided().0 < OPEN_SLOTS_MAX
            // Half of a follower's window, so that one that lags gains on the leader.
            && log.open_bytes() <= cx.settings().pipeline_bytes_max / 2
    }

    /// Whether it has finished taking over, and is changing nothing yet.
    pub fn may_change_membership(&self, decided: Slot) -> bool {
        !self.changing
            && self.next_change.is_none()
            && self.transfer.is_none()
            && self.inherited <= decided
    }

    /// Gives a value the next slot. The replica's own acceptor must then accept the entry.
    pub fn propose(&mut self, kind: Kind, value: Bytes) -> (Slot, Entry) {
        debug_assert!(
            !self.changing,
            "nothing is proposed past an undecided membership"
        );
        self.last = self.last.next();
        self.changing = kind == Kind::Membership;
        let ballot = self.ballot;
        (
            self.last,
            Entry {
                ballot,
                kind,
                value,
            },
        )
    }

    /// Takes no more values, until [`poll_own_proposal`](Self::poll_own_proposal) has given the change.
    pub fn begin_change(&mut self, change: Reconfiguration) {
        self.next_change = Some(change);
    }

    /// An entry that the leader proposes for itself, once everything before it is decided.
    ///
    /// So a change of membership lies either in the slots that the next leader inherits, or in the
    /// first one after them. An idle leader fills that slot, lest a much later one find the change.
    pub fn poll_own_proposal(
        &mut self,
        cx: &mut Context,
        membership: &Membership,
        decided: Slot,
    ) -> Option<(Slot, Entry)> {
        if decided < self.last {
            return None;
        } else if let Some(change) = self.next_change.take() {
            let mut value = Vec::new();
            encode_into(&change, &mut value);
            return Some(self.propose(Kind::Membership, value.into()));
        }
        let is_first = || self.ballot.round == 1 && membership.voters().next() == Some(cx.me());
        let is_idle = self.last == self.inherited && !cx.clock.is_recent(self.since);
        (is_idle && !is_first()).then(|| {
            cx.count(RarePath::SlotFenced);
            self.propose(Kind::Noop, Bytes::new())
        })
    }

    /// Has `waiter` told without delay when the next proposal is decided.
    pub fn add_waiter(&mut self, waiter: ReplicaId) {
        self.waiters.push_back((self.last.next(), waiter));
    }

    /// Makes the table of followers match the membership.
    pub fn refresh_followers(&mut self, cx: &Context, membership: &Membership) {
        self.followers.retain(|id, _| membership.contains(*id));
        for id in membership.others(cx.id()) {
            self.followers.entry(id).or_default().heartbeat_due = true;
        }
    }

    /// The progress of this very incarnation of a follower.
    fn progress(&self, who: MemberIncarnation) -> Option<&Progress> {
        let progress = self.followers.get(&who.id);
        progress.filter(|it| it.incarnation == Some(who.incarnation))
    }

    /// Phase 2b. Returns `None` if the acknowledgement is not for this leader.
    pub fn on_ack(
        &mut self,
        cx: &mut Context,
        from: MemberIncarnation,
        ack: &Ack,
        decided: Slot,
    ) -> Option<Acknowledged> {
        if ack.ballot != self.ballot {
            return None;
        }
        let progress = self.followers.get_mut(&from.id)?;
        // It may have learned slots past a membership entry that we are still taking over.
        let received = ack.received.min(self.last);
        let durable = ack.durable.min(received);
        if progress.incarnation != Some(from.incarnation) {
            progress.restart(from.incarnation, decided);
        }
        if progress.acknowledge(
            &Ack {
                received,
                durable,
                ..*ack
            },
            cx.clock.tick(),
        ) {
            cx.count(RarePath::Resent);
        }
        Some(Acknowledged {
            received,
            has_caught_up: received >= progress.goal,
        })
    }

    /// The last slot up to which a majority of the voters has voted.
    pub fn chosen(&self, cx: &Context, membership: &Membership, own_vote: Slot) -> Slot {
        let mut votes = [Slot(0); MEMBERS_MAX];
        let mut voters = 0;
        for (vote, voter) in votes.iter_mut().zip(membership.voters()) {
            *vote = if voter == cx.me() {
                own_vote
            } else {
                self.progress(voter).map_or(Slot(0), |it| it.durable)
            };
            voters += 1;
        }
        let votes = &mut votes[..voters];
        votes.sort_unstable_by(|a, b| b.cmp(a));
        let vote = votes.get(membership.majority() - 1);
        vote.map_or(Slot(0), |vote| self.last.min(*vote))
    }

    /// The log is decided up to `decided`. Returns whether that completes a change of membership.
    pub fn on_decided(&mut self, decided: Slot) -> Option<ChangeOrigin> {
        debug_assert!(
            decided <= self.last,
            "a leader decides only what it has proposed"
        );
        for progress in self.followers.values_mut() {
            progress.outside_quorum = progress.durable < decided;
        }
        while let Some((_, waiter)) = self.waiters.pop_front_if(|(slot, _)| *slot <= decided) {
            self.send_decision_to(waiter);
        }
        if !self.changing || decided != self.last {
            return None;
        }
        self.changing = false;
        Some(if self.last == self.inherited {
            ChangeOrigin::Inherited
        } else {
            ChangeOrigin::Own
        })
    }

    /// The slot up to which every member has learned the decisions.
    pub fn learned_by_all(&self, decided: Slot) -> Slot {
        let reported = self.followers.values().map(|progress| progress.decided);
        reported.fold(decided, Slot::min)
    }

    /// Whether this incarnation of a voter has answered lately.
    pub fn is_responsive(&self, cx: &Context, voter: MemberIncarnation) -> bool {
        voter == cx.me()
            || cx
                .clock
                .is_recent(self.progress(voter).and_then(|it| it.heard))
    }

    pub fn has_lost_quorum(&self, cx: &Context, membership: &Membership) -> bool {
        !cx.clock.is_recent(self.since)
            && !membership.has_quorum(|voter| self.is_responsive(cx, voter))
    }

    pub fn tick(&mut self, cx: &mut Context, decided: Slot) {
        self.tick_pacing(cx, decided);
        self.tick_transfer(cx);
        self.pause_silent_followers(cx);
        self.request_heartbeats();
    }
}

#[cfg(feature = "testing")]
impl Leader {
    pub fn counted_votes(&self) -> impl Iterator<Item = (MemberIncarnation, Slot)> {
        self.followers.iter().filter_map(|(&id, progress)| {
            let incarnation = progress.incarnation?;
            Some((MemberIncarnation { id, incarnation }, progress.durable))
        })
    }

    pub fn check_invariants(
        &self,
        cx: &Context,
        membership: &Membership,
        log: &Log,
        acceptor: &super::Acceptor,
    ) -> Checked {
        ensure!(self.ballot == acceptor.promised() && self.last == acceptor.received());
        ensure!(
            self.inherited <= self.last
                && self.last.0 - log.decided().max(self.inherited).0 <= OPEN_SLOTS_MAX + 1
        );
        let open = log.get(self.last).filter(|_| self.last > log.decided());
        ensure!(self.changing == open.is_some_and(|entry| entry.kind == Kind::Membership));
        ensure!(
            self.waiters
                .front()
                .is_none_or(|(slot, _)| *slot > log.decided())
        );
        ensure!(
            self.followers
                .keys()
                .copied()
                .eq(membership.others(cx.id()))
        );
        self.followers
            .values()
            .try_for_each(|it| it.check_invariants(self.last))
    }
}
