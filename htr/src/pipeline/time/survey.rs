//! Asks the other replicas, through the log, what their wall clocks show.
//!
//! The answers change no replicated state. They decide only which time this replica gives its runs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use htr_tob::{ReplicaId, Time};
use parking_lot::Mutex;

use super::estimate::{Estimate, Offset, Reading, TOLERANCE};
use crate::api::timers::UnixMicros;
use crate::format::message::announce;
use crate::format::upgrade::{Announcement, TimeQuestion};
use crate::pipeline::context::Context;
use crate::pipeline::stages::Pipeline;

/// Between surveys while the clocks agree. A poor clock drifts a few milliseconds meanwhile.
const CALM_GAP: Duration = Duration::from_secs(30);
/// Between surveys while they do not.
const URGENT_GAP: Duration = Duration::from_secs(1);
/// Surveys are this many round trips apart at least, so that they do not choke a slow log.
const GAP_ROUND_TRIPS: u32 = 10;
/// The clock of a peer that has missed a survey or two no longer counts.
const READING_LIFETIME: Duration = Duration::from_secs(75);
/// A wall clock that has moved this far against the monotonic one calls for a new survey.
const JUMP: Duration = Duration::from_millis(100);

const AWAITS_CLOCKS: &str = "it serves nothing until a majority of the voters have told it their \
    time; see why the others do not apply the log";

pub(crate) struct Survey {
    /// Tells this process's questions from all others.
    asker: u64,
    estimate: ArcSwapOption<Estimate>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    has_begun: bool,
    questions: u64,
    /// When the last question was sent, and this replica's own clock then.
    asked: Option<(Time, Offset)>,
    /// Without a majority, further questions would only pile up behind it.
    is_undelivered: bool,
    /// When enough voters had first answered.
    first_answered: Option<Time>,
    is_agreed: bool,
    /// How long the latest answer took.
    round_trip: Duration,
    /// Each with the time of that peer's last answer.
    readings: BTreeMap<ReplicaId, (Reading, Time)>,
}

fn own_offset(cx: &Context, now: Time) -> Offset {
    Offset::of(cx.environment.unix_micros(), now)
}

impl Survey {
    pub(super) fn new(asker: u64) -> Self {
        Survey {
            asker,
            estimate: ArcSwapOption::empty(),
            state: Mutex::default(),
        }
    }

    pub(crate) fn is_known(&self) -> bool {
        self.estimate.load().is_some()
    }

    /// The majority's time. Until that [is known](Self::is_known), it is this replica's.
    #[inline]
    pub(crate) fn unix_micros(&self, cx: &Context) -> UnixMicros {
        // In this order, a pause between the two readings cannot make a fast clock look right.
        let now = cx.now();
        let (own, estimate) = (own_offset(cx, now), self.estimate.load());
        let offset = estimate.as_ref().map_or(own, |it| it.correct(own));
        offset.wall_time(now)
    }

    pub(super) fn begin(&self) {
        self.state.lock().has_begun = true;
    }

    /// Has the next question asked at once, since a process has started that could not answer before.
    pub(crate) fn member_started(&self) {
        let mut state = self.state.lock();
        if !state.is_undelivered {
            state.asked = None;
        }
    }

    pub(super) fn poll<S>(&self, pipeline: &Pipeline<S>) {
        let (cx, mut state) = (&*pipeline.cx, self.state.lock());
        if !state.has_begun {
            return;
        }
        let now = cx.now();
        let own = own_offset(cx, now);
        let due = state.asked.map_or(now, |(then, own_then)| {
            let is_calm = state.is_agreed && own.distance(own_then) < JUMP;
            then + match is_calm || state.is_undelivered {
                true => CALM_GAP,
                false if !self.is_known() => URGENT_GAP,
                false => (state.round_trip * GAP_ROUND_TRIPS).clamp(URGENT_GAP, CALM_GAP),
            }
        });
        if now < due {
            return cx.alarm.lower(due);
        }
        (state.asked, state.is_undelivered) = (Some((now, own)), true);
        state.questions += 1;
        drop(state);
        cx.alarm.lower(now + URGENT_GAP);
        let (asker, nanos) = (self.asker, now.as_nanos());
        let question = Announcement::AskTime(TimeQuestion { asker, nanos });
        pipeline.outbox.send_notice_bytes(announce(&question));
    }

    /// Takes a delivered question, or with `answer` a peer's answer to one.
    pub(crate) fn hear(
        &self,
        cx: &Context,
        question: TimeQuestion,
        answer: Option<(ReplicaId, UnixMicros)>,
    ) {
        if question.asker != self.asker {
            return;
        }
        let (now, mut state) = (cx.now(), self.state.lock());
        if let Some((peer, wall)) = answer {
            let asked = Time::from_nanos(question.nanos);
            let reading = Reading::new(wall, asked, now);
            state.round_trip = now - asked;
            let (kept, heard) = state.readings.entry(peer).or_insert((reading, now));
            kept.update(reading);
            *heard = now;
        } else {
            state.is_undelivered = false;
        }
        let status = cx.tob.status();
        let voters = Vec::from_iter(status.members.iter().filter(|it| it.voter).map(|it| it.id));
        (state.readings).retain(|_, (_, heard)| now - *heard < READING_LIFETIME);
        let peers = voters.iter().filter(|id| **id != status.id);
        let peers = peers.filter_map(|id| Some(state.readings.get(id)?.0));
        let estimate = Estimate::new(peers.collect(), voters.len(), voters.contains(&status.id));
        state.is_agreed = (estimate.as_ref()).is_some_and(|it| it.is_agreed(own_offset(cx, now)));
        let Some(estimate) = estimate else { return };
        // The first answer may come from the one wrong clock, so the others get a moment.
        let has_waited = now - *state.first_answered.get_or_insert(now) >= URGENT_GAP / 2;
        if state.is_agreed || has_waited {
            self.estimate.store(Some(Arc::new(estimate)));
        }
    }

    /// Call it when a snapshot has taken the place of messages, which may have held the question.
    pub(crate) fn state_replaced(&self) {
        self.state.lock().is_undelivered = false;
    }

    /// What an operator should know of this replica's clock.
    pub(crate) fn problem(&self, cx: &Context) -> Option<String> {
        let Some(estimate) = self.estimate.load_full() else {
            return (self.state.lock().questions > 3).then(|| AWAITS_CLOCKS.to_owned());
        };
        let own = own_offset(cx, cx.now());
        let majority = estimate.correct(own);
        let side = if own > majority { "ahead of" } else { "behind" };
        (own.distance(majority) > TOLERANCE && !estimate.is_in_doubt(own)).then(|| {
            format!(
                "its wall clock is {} s {side} the time that a majority of the voters have \
                 reached, which it uses instead. Synchronise the clocks of all replicas",
                own.distance(majority).as_secs()
            )
        })
    }
}
