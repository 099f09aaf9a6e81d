//! Read barriers. A barrier asks the leader for its read index, and passes once that slot has been
//! delivered here.
//!
//! One request for an index is outstanding at a time, and the barriers that arrive meanwhile share
//! the next. A process that starts also asks for an index, to learn which slots were decided before
//! it started.

use std::collections::VecDeque;

use super::Delivery;
use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::peers::Route;
use crate::types::{BarrierId, Slot};

/// An unanswered question is repeated after this long.
const REPEAT_TICKS: u64 = 2;

/// Beyond this many barriers waiting for a slow application, the newest replaces the one before.
const INDEXED_MAX: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Barriers {
    /// The highest barrier that no question covers yet.
    wanted: Option<BarrierId>,
    question: Option<Question>,
    /// Each passes once its slot is delivered.
    indexed: VecDeque<(Slot, BarrierId)>,
}

#[derive(Clone, Copy, Debug)]
struct Question {
    token: u64,
    /// `None` for the question that only finds the end of the replay.
    barrier: Option<BarrierId>,
    sent: Option<(Route, Tick)>,
}

impl Delivery {
    pub fn request_barrier(&mut self, id: BarrierId) {
        self.barriers.wanted = self.barriers.wanted.max(Some(id));
    }

    /// Whether a read index is needed.
    pub fn needs_index(&self) -> bool {
        self.barriers.question.is_some()
            || self.barriers.wanted.is_some()
            || self.replay_end.is_none()
    }

    /// While an index is needed: the token to send along `route`, if it is time to ask.
    pub fn ask_for_index(
        &mut self,
        cx: &mut Context,
        route: Option<Route>,
    ) -> Option<(Route, u64)> {
        let barriers = &mut self.barriers;
        let question = barriers.question.get_or_insert_with(|| Question {
            token: cx.random.u64(..),
            barrier: barriers.wanted.take(),
            sent: None,
        });
        let route = route?;
        let is_fresh = |(way, at)| way == route && cx.clock.ticks_since(at) < REPEAT_TICKS;
        if question.sent.is_some_and(is_fresh) {
            return None;
        }
        question.sent = Some((route, cx.clock.tick()));
        Some((route, question.token))
    }

    pub fn on_read_index(&mut self, cx: &mut Context, token: u64, index: Slot) {
        let barriers = &mut self.barriers;
        let Some(question) = barriers.question.take_if(|it| it.token == token) else {
            return;
        };
        if barriers.wanted.is_some() {
            cx.clock.request_flush();
        }
        if let Some(barrier) = question.barrier {
            barriers.indexed.truncate(INDEXED_MAX - 1);
            barriers.indexed.push_back((index, barrier));
        }
        self.bound_replay(index);
    }

    /// The highest barrier whose index has been delivered.
    pub fn take_passed_barrier(&mut self, cx: &mut Context, delivered: Slot) -> Option<BarrierId> {
        let mut passed = None;
        while let Some((_, id)) = self
            .barriers
            .indexed
            .pop_front_if(|(at, _)| *at <= delivered)
        {
            passed = Some(id);
        }
        passed.inspect(|_| cx.count(RarePath::BarrierPassed))
    }
}
