//! Broadcasts one request for each timer that is due, in bounded batches called waves.
//!
//! Normally the leader does this. Any other replica does it for a timer that stays overdue, so a
//! faulty leader cannot hold timers up. A request that finds no due timer does nothing.

use std::time::Duration;

use htr_stm_core::RunId;
use htr_tob::{Role, Seq};
use parking_lot::Mutex;

use crate::api::timers::UnixMicros;
use crate::format::message::{Header, Invocation};
use crate::pipeline::broadcast::ROOM_RECHECK;
use crate::pipeline::current::{Current, Standing};
use crate::pipeline::stages::Pipeline;

/// Other requests get their turn after so many timers of one collection.
const WAVE_MAX: usize = 1024;
/// A timer is overdue for this long before a replica other than the leader fires it.
const FOLLOWER_DELAY: Duration = Duration::from_millis(100);
/// And for this long before a new program, which cannot fire it yet, calls for the switch.
const SWITCH_DELAY: Duration = Duration::from_secs(1);

pub(super) struct Waves(Mutex<State>);

struct State {
    last_run: RunId,
    /// This replica's messages before this one must be applied before the next wave.
    awaited: Option<Seq>,
}

impl Waves {
    pub(super) fn new(entropy: u64) -> Self {
        Waves(Mutex::new(State {
            last_run: RunId(u128::from(entropy) << 64),
            awaited: None,
        }))
    }

    pub(super) fn note_applied<S>(&self, pipeline: &Pipeline<S>) {
        let awaited = &mut self.0.lock().awaited;
        awaited.take_if(|it| *it <= pipeline.outbox.undelivered().start);
    }

    pub(super) fn poll<S>(&self, pipeline: &Pipeline<S>) {
        let (cx, mut state) = (&*pipeline.cx, self.0.lock());
        let current = cx.store.load();
        let is_serving = matches!(
            current.standing,
            Standing::InForce | Standing::Everyday { .. }
        );
        if state.awaited.is_some() || !is_serving {
            return;
        }
        let (view, time) = (current.view(), pipeline.unix_micros());
        for (name, timers) in pipeline.program.registry.timers() {
            let mut times = timers.times(&view).peekable();
            let Some(&first) = times.peek() else { continue };
            let is_orderable = current.may_order_by_name(name);
            let delay = match is_orderable {
                false => SWITCH_DELAY,
                true if first > time || cx.tob.status().role == Role::Leader => Duration::ZERO,
                true => FOLLOWER_DELAY,
            };
            let due = Duration::from_micros(first) + delay;
            let wait = due.saturating_sub(Duration::from_micros(time));
            if !wait.is_zero() {
                cx.alarm.lower(cx.now() + wait);
            } else if is_orderable {
                let count = times.take(WAVE_MAX).take_while(|it| *it <= time).count();
                state.send(pipeline, &current, (name, time), count);
            } else {
                pipeline.scheduler.call_for_switch();
            }
        }
    }
}

impl State {
    fn send<S>(
        &mut self,
        pipeline: &Pipeline<S>,
        current: &Current,
        (name, unix_micros): (&str, UnixMicros),
        count: usize,
    ) {
        let (cx, mut message) = (&pipeline.cx, Vec::new());
        for _ in 0..count {
            self.last_run.0 += 1;
            let invocation = Invocation {
                name,
                subclass: 0,
                run: self.last_run.0,
                unix_micros,
                session: None,
            };
            Header::Request(invocation).encode(current.edition, &mut message);
            if !pipeline.outbox.try_send_notice(&message) {
                cx.alarm.lower(cx.now() + ROOM_RECHECK);
                break;
            }
        }
        let undelivered = pipeline.outbox.undelivered();
        self.awaited = (!undelivered.is_empty()).then_some(undelivered.end);
        cx.tob.flush();
    }
}
