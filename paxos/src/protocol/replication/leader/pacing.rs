//! Backpressure from followers. The majority sets the pace, but the leader pauses for a tenth of
//! the time while a follower is slightly behind.
//!
//! That keeps equal machines together under full load. A follower that still falls further behind
//! is left to catch up by itself.

use std::collections::VecDeque;

use super::Leader;
use super::progress::Progress;
use crate::protocol::context::{Context, RarePath};
use crate::types::{ReplicaId, Slot, Time};

/// The leader proposes nothing for this share of a tick.
const PAUSE_SHARE: u32 = 10;

#[derive(Debug, Default)]
pub(super) struct Pacing {
    /// The decided slot at each tick of the last `laggard_timeout`, the newest first.
    history: VecDeque<Slot>,
    pub resume_at: Time,
}

impl Pacing {
    /// Whether a follower lacks something that was decided so many ticks ago.
    fn is_behind(&self, progress: &Progress, ticks: u64) -> bool {
        let then = self.history.get(ticks as usize);
        then.is_some_and(|decided| progress.taken < *decided)
    }
}

impl Leader {
    /// Whether a follower is further behind than the round trip of any usable link.
    pub fn is_behind(&self, cx: &Context, id: ReplicaId) -> bool {
        let ticks = cx.clock.timing().stall_ticks;
        self.followers
            .get(&id)
            .is_some_and(|it| self.pacing.is_behind(it, ticks))
    }

    /// The followers that answer, and are too far behind to be waited for.
    pub fn laggards(&self, cx: &Context) -> impl Iterator<Item = ReplicaId> {
        let ticks = cx.clock.timing().laggard_ticks;
        let answering = self
            .followers
            .iter()
            .filter(|(_, it)| cx.clock.is_recent(it.heard));
        answering.filter_map(move |(id, it)| self.pacing.is_behind(it, ticks).then_some(*id))
    }

    /// When a pause ends.
    pub fn resume_at(&self, cx: &Context) -> Option<Time> {
        Some(self.pacing.resume_at).filter(|at| *at > cx.clock.now())
    }

    pub(super) fn tick_pacing(&mut self, cx: &mut Context, decided: Slot) {
        let (timing, history) = (*cx.clock.timing(), &mut self.pacing.history);
        history.truncate(timing.laggard_ticks as usize);
        history.push_front(decided);
        let oldest_ticks = history.len() as u64 - 1;
        let is_close_behind = |it: &Progress| {
            cx.clock.is_recent(it.heard)
                && self.pacing.is_behind(it, timing.stall_ticks)
                && !self.pacing.is_behind(it, oldest_ticks)
        };
        if self.followers.values().any(is_close_behind) {
            cx.count(RarePath::Paced);
            self.pacing.resume_at = cx.clock.now() + timing.period / PAUSE_SHARE;
        }
    }
}
