//! The applier's part in keeping time: it handles the replicas' messages about their clocks, and
//! timers whose transactions fail.

use htr_stm_core::{RunId, Scratch};
use htr_tob::Batch;

use super::Delivery;
use crate::api::timers::UnixMicros;
use crate::format::message::{Invocation, announce};
use crate::format::upgrade::{Announcement, TimeQuestion};
use crate::panic::catch_panic;
use crate::request::end::End;
use crate::request::firing::Leftover;
use crate::request::program::TIME_VARIABLE;

impl<S> Delivery<S> {
    /// Every replica answers, since the asker may have a newer program that keeps time.
    pub(super) fn hear_time(
        &mut self,
        batch: &Batch,
        question: TimeQuestion,
        answer: Option<UnixMicros>,
    ) {
        let (pipeline, was_lacking) = (&self.pipeline, self.lacks_time());
        if answer.is_none() && batch.own().is_none() && !batch.replayed() {
            let answer = Announcement::TellTime(question, pipeline.cx.environment.unix_micros());
            pipeline.outbox.send_notice_bytes(announce(&answer));
        }
        if let Some(timekeeper) = &pipeline.timekeeper {
            let answer = answer.map(|wall| (batch.sender(), wall));
            timekeeper.survey.hear(&pipeline.cx, question, answer);
        }
        if was_lacking != self.lacks_time() {
            self.publish();
        }
    }

    /// Whether a run could bring this replica's own clock, which may be wrong, into the state.
    pub(super) fn lacks_time(&self) -> bool {
        let layout = self.machine.in_force().map(|it| &it.catalogue.layout);
        (self.pipeline.timekeeper.as_ref()).is_some_and(|it| !it.survey.is_known())
            && layout.is_some_and(|it| it.get(TIME_VARIABLE).is_some())
    }

    /// Follows each SM request that did not commit. If that was to fire a timer, its removal of the
    /// timer is undone too, and the timer would hold up all others for ever.
    pub(super) fn settle_timer(&mut self, place: usize, invocation: &Invocation<'_>, end: &End) {
        let entry = &self.pipeline.program.registry.entries()[place];
        let Some(timers) = &entry.timers else { return };
        let leftover = match end {
            End::Retry => Leftover::Postpone,
            _ => Leftover::Drop,
        };
        if let End::Refused(cause) = end {
            tracing::warn!(
                "a timer of `{}` has failed, and is dropped: {cause}",
                entry.name
            );
        }
        let (writer, mut scratch) = (self.machine.writer_mut(), Scratch::default());
        let before = writer.clock();
        let settled = catch_panic(|| {
            let mut run = writer.begin(&mut scratch, RunId(invocation.run));
            timers.settle(&mut run, invocation.unix_micros, leftover);
            run.commit().map_err(|error| error.to_string())
        });
        match settled.flatten() {
            Ok(clock) if clock > before => self.wake_watchers(),
            Ok(_) => {}
            Err(error) => tracing::error!("a timer of `{}` is stuck: {error}", entry.name),
        }
    }
}
