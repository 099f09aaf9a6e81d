//! Replaces a leader that works, but slowly.
//!
//! The followers make this decision, because a leader behind a slow link might not even get a
//! leadership transfer through. A follower that finds the leader slow starts a pre-vote, and grants
//! the pre-votes of others. So the leader is replaced only if a majority finds it slow.

use std::time::Duration;

use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::health::{Health, RoundTrips, SLOW_FACTOR, slow_above};
use crate::protocol::membership::Membership;
use crate::protocol::peers::Peers;
use crate::types::{Ballot, ReplicaId, Slot};

/// In `laggard_timeout`s: how soon a successor must be slow too for the load to be blamed, and for
/// how long leaders are then left alone after the first change.
const FUTILE_WITHIN: u64 = 2;
const PATIENCE: u64 = 10;
const CHANGES_MAX: u32 = 8;

#[derive(Debug, Default)]
pub struct LeaderWatch {
    /// The leader that is slow now, and what was decided here when that began.
    slow: Option<(Ballot, Slot)>,
    /// The last leader that was slow, when, and how many in a row had been before it.
    last_slow: Option<(ReplicaId, Tick, usize)>,
    /// Until then, only a leader that is much slower than this is challenged.
    patient_until: Tick,
    tolerated: Duration,
    /// How many slow leaders were replaced lately. Each doubles the patience, and also the wait for
    /// an overdue probe, lest a message that is slow on every link depose every leader that sends it.
    changes: u32,
    last_challenge: Tick,
}

impl LeaderWatch {
    /// How long the leader takes to answer, if this replica and a majority without it would do much better.
    pub fn undue_delay(
        &self,
        cx: &Context,
        leader: ReplicaId,
        membership: &Membership,
        peers: &Peers,
        health: &Health,
    ) -> Option<Duration> {
        let is_overloaded = |id| peers.vitals(cx, id).is_some_and(|it| it.is_overloaded);
        let measure = |id, it: &RoundTrips| {
            it.present(cx)
                .filter(|_| id != leader && !is_overloaded(id))
        };
        let own = peers.majority_round_trip(cx, membership, measure)?;
        let round_trips = peers.round_trips(cx, leader)?;
        // Plain silence is for the election timeout to judge.
        let timing = cx.clock.timing();
        let is_overdue = |it: &Duration| {
            peers.is_streaming(cx, leader) && *it >= timing.span(timing.stall_ticks << self.changes)
        };
        let theirs = round_trips
            .present(cx)
            .filter(is_overdue)
            .or(round_trips.typical());
        let stall = is_overloaded(leader).then(|| timing.span(timing.stall_ticks));
        let allowed = slow_above(cx, own + health.own_wait(cx));
        let delay = theirs.unwrap_or_default() + stall.unwrap_or_default();
        (!health.is_overloaded() && delay > allowed).then_some(delay)
    }

    /// If the holder of `ballot` is slow: the decided slot that a challenger must have.
    pub fn verdict(&self, ballot: Ballot) -> Option<Slot> {
        let (slow, decided) = self.slow?;
        (slow == ballot).then_some(decided)
    }

    /// `delay` is the [`undue_delay`](Self::undue_delay) of the holder of `ballot`.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        ballot: Ballot,
        delay: Option<Duration>,
        decided: Slot,
        voters: usize,
    ) {
        let (now, laggard_ticks) = (cx.clock.tick(), cx.clock.timing().laggard_ticks);
        // Twice the patience, so that a leader that is still slow after it finds the count standing.
        if cx.clock.ticks_since(self.last_challenge) > (PATIENCE * laggard_ticks) << self.changes {
            self.changes = 0;
        }
        let is_tolerated =
            |it: &Duration| now < self.patient_until && *it / SLOW_FACTOR <= self.tolerated;
        if self.slow.take_if(|(slow, _)| *slow != ballot).is_some() {
            self.changes = CHANGES_MAX.min(self.changes + 1);
        }
        let Some(delay) = delay.filter(|it| !is_tolerated(it)) else {
            return self.slow = None;
        };
        let predecessors = match self.last_slow.take() {
            Some((id, at, before)) if cx.clock.ticks_since(at) < FUTILE_WITHIN * laggard_ticks => {
                before + usize::from(id != ballot.leader)
            }
            _ => 0,
        };
        // Until a majority has had its turn, a slow minority may be all that is wrong.
        let is_futile = predecessors >= (voters / 2).max(1);
        if is_futile {
            cx.count(RarePath::ChallengeFutile);
            let doublings = self.changes.saturating_sub(1);
            self.patient_until = now + ((PATIENCE * laggard_ticks) << doublings);
            self.tolerated = delay;
            return self.slow = None;
        }
        self.last_slow = Some((ballot.leader, now, predecessors));
        if self.verdict(ballot).is_none() {
            tracing::info!(id = %cx.id(), leader = %ballot.leader, "the leader is slow; looking for another");
            cx.count(RarePath::SlowLeaderChallenged);
            (self.slow, self.last_challenge) = (Some((ballot, decided)), now);
        }
    }
}
