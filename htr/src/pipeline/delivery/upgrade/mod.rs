//! The switch from one program's catalogue to the next.
//!
//! A replica whose program differs from the catalogue polls the others about theirs. Once a
//! majority has that program, one of two things happens:
//!
//! - After an everyday change, one `Switch` message puts the new catalogue in force.
//! - Otherwise a replica that has the state sends `Freeze`, and then the state in `Part`s. The
//!   replicas with the new program convert it, and the first to finish sends `Switch`. Until then
//!   any replica can send `Thaw`, after which the old program goes on as if nothing had happened.
//!
//! Whether one of these messages takes effect follows from the log alone.

mod handover;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use handover::Handover;
use htr_tob::{Batch, Role, Time};
use survey::{POLL_GAP, Survey, Tally};

use super::machine::Machine;
use super::progress::Progress;
use crate::api::error::Failure;
use crate::format::catalogue::Catalogue;
use crate::format::message::{Header, announce};
use crate::format::upgrade::{Announcement, HandoverId, Need, Stance, StuckAt, SwitchMessage};
use crate::pipeline::broadcast::ROOM_RECHECK;
use crate::pipeline::stages::Pipeline;
use crate::request::compatibility::Change;

/// An everyday switch stops the old replicas, so it waits this long for them unless it is needed.
const EVERYDAY_DELAY: Duration = Duration::from_secs(60);

const WAY_BACK: &str = "No member has the state after that. Nothing is lost: start the previous \
    program on one replica, and the others will take the state from it; or start it on all, and \
    stop them cleanly";

const OUTDATED: &str = "the cluster has switched to another program; run that one here too";

pub(super) struct Upgrade<S> {
    pipeline: Arc<Pipeline<S>>,
    /// Set once this process's first message is delivered. All that follows is news.
    is_live: bool,
    survey: Survey,
    next_poll: Time,
    has_polled_urgently: bool,
    majority_since: Option<Time>,
    handover: Option<Handover>,
    failed_handovers: u32,
    /// Why this program's migration has failed. The process does not try it again.
    failure: Option<String>,
}

impl<S> Upgrade<S> {
    pub(super) fn new(pipeline: Arc<Pipeline<S>>) -> Self {
        Upgrade {
            pipeline,
            is_live: false,
            survey: Survey::default(),
            next_poll: Time::ZERO,
            has_polled_urgently: false,
            majority_since: None,
            handover: None,
            failed_handovers: 0,
            failure: None,
        }
    }

    pub(super) fn is_live(&self) -> bool {
        self.is_live
    }

    #[inline]
    pub(super) fn is_frozen(&self) -> bool {
        self.handover.is_some()
    }

    /// Whether the others are waiting for the rest of this replica's state.
    pub(super) fn is_handing_over(&self) -> bool {
        (self.handover.as_ref()).is_some_and(|it| it.sending.is_some() && !it.is_complete)
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// No snapshot is taken during a hand-over, so any that there was is over.
    pub(super) fn on_restore(&mut self, covers_own_start: bool) {
        self.is_live |= covers_own_start;
        (self.handover, self.survey) = (None, Survey::default());
    }

    pub(super) fn on_announcement(
        &mut self,
        (machine, progress): (&mut Machine<S>, &Progress),
        batch: &Batch,
        announcement: Announcement,
    ) -> Result<(), Failure> {
        let (from, is_own) = (batch.sender(), batch.own().is_some());
        let stance = match announcement {
            Announcement::Start(catalogue) => {
                self.is_live |= is_own;
                self.survey.forget(from);
                if machine.in_force().is_none() {
                    machine.adopt(catalogue)?;
                }
                // The new process may run the old program, and acknowledge what was to be void.
                let is_spoilt =
                    |it: &Handover| it.voids_tail || it.source == from && !it.is_complete;
                if self.handover.as_ref().is_some_and(is_spoilt) {
                    self.thaw(machine)?;
                }
                return Ok(());
            }
            Announcement::AskTime(_) | Announcement::TellTime(..) => return Ok(()),
            _ if !self.is_live => return Ok(()),
            Announcement::Poll(stance) if !is_own => {
                self.announce(Announcement::Answer, machine, progress);
                stance
            }
            Announcement::Poll(stance) | Announcement::Answer(stance) => stance,
        };
        if stance.edition == machine.edition() {
            self.survey.hear(from, stance, self.pipeline.cx.now());
        }
        self.propose(machine)
    }

    fn need(&self, machine: &Machine<S>) -> Need {
        match machine.change() {
            _ if self.failure.is_some() => Need::Nothing,
            _ if machine.stuck.is_some() => Need::Handover,
            // A switch that changes nothing ends the allowances for the first release.
            Change::None if machine.is_from_first_release() => Need::Switch,
            Change::None => Need::Nothing,
            Change::Everyday if self.pipeline.scheduler.is_switch_needed() => Need::SwitchNow,
            Change::Everyday => Need::Switch,
            Change::Code | Change::Migration => Need::Handover,
        }
    }

    fn announce(
        &self,
        kind: fn(Stance) -> Announcement,
        machine: &Machine<S>,
        progress: &Progress,
    ) {
        let (Some(in_force), Some(compatibility)) = (machine.in_force(), machine.compatibility())
        else {
            return;
        };
        // A program that cannot migrate the data must not count towards its own majority. Nor must
        // a replica that has lost its vote: the switch stops the old ones, which it needs.
        let counts =
            self.failure.is_none() && self.pipeline.cx.tob.status().role != Role::Recovering;
        let (target, need) = match counts {
            true => (compatibility.target_id, self.need(machine)),
            false => (in_force.catalogue.id(), Need::Nothing),
        };
        let stance = Stance {
            edition: in_force.edition,
            target,
            need,
            stuck: machine.stuck.as_ref().map(|it| StuckAt(it.at)),
            stopped_after: (progress.stopped_after())
                .filter(|_| Self::knows_all_senders(machine, &self.tally())),
        };
        (self.pipeline.outbox).send_notice_bytes(announce(&kind(stance)));
    }

    fn send(&self, message: SwitchMessage) {
        self.pipeline.outbox.send_notice(&Header::Switch(message));
    }

    fn send_switch(&self, machine: &Machine<S>, handover: Option<HandoverId>) {
        if let Some(compatibility) = machine.compatibility() {
            self.send(SwitchMessage::Switch {
                edition: machine.edition(),
                handover,
                catalogue: compatibility.target.clone(),
            });
        }
    }

    fn tally(&self) -> Tally {
        let cx = &self.pipeline.cx;
        self.survey.tally(cx.tob.status().members, cx.now())
    }

    /// A member that has since been removed cannot say what it has acknowledged.
    fn knows_all_senders(machine: &Machine<S>, tally: &Tally) -> bool {
        let mut senders = machine.stuck.iter().flat_map(|it| &it.senders);
        senders.all(|&id| tally.has_member(id))
    }

    /// Whether this replica has a state to hand over, and if so whether that voids a tail.
    fn offer(machine: &Machine<S>, tally: &Tally) -> Option<bool> {
        match &machine.stuck {
            None => Some(false),
            Some(stuck) => {
                let is_furthest = stuck.at.is_some() && stuck.at == tally.voidable_tail();
                (is_furthest && Self::knows_all_senders(machine, tally)).then_some(true)
            }
        }
    }

    /// Takes the next step that the members' stances call for.
    fn propose(&mut self, machine: &Machine<S>) -> Result<(), Failure> {
        let (cx, tally) = (&self.pipeline.cx, self.tally());
        if self.is_frozen() || cx.stop.is_closing() {
            return Ok(());
        }
        if let Some(stuck) = machine.stuck.as_ref().filter(|_| self.failure.is_none())
            && tally.all(|it| it.stuck.is_some())
            && tally.voidable_tail().is_none()
        {
            return Err(Failure::Incompatible(format!(
                "{}. {WAY_BACK}",
                stuck.reason
            )));
        }
        let target = tally.majority();
        let own_target = machine.compatibility().map(|it| it.target_id);
        let since = self.majority_since.unwrap_or(cx.now());
        self.majority_since = (target == own_target).then_some(since);
        let Some(target) = target else { return Ok(()) };

        if tally.needs(target, Need::Handover) {
            if let Some(voids_tail) = Self::offer(machine, &tally) {
                self.send(SwitchMessage::Freeze {
                    edition: machine.edition(),
                    id: HandoverId(cx.environment.entropy()),
                    target,
                    voids_tail,
                });
                // One is enough, however many more answers come.
                if !voids_tail {
                    self.survey = Survey::default();
                }
            }
        } else if Some(target) == own_target && self.need(machine) != Need::Nothing {
            let is_urgent =
                tally.needs(target, Need::SwitchNow) || cx.now() - since >= EVERYDAY_DELAY;
            if tally.all(|it| it.target == target)
                || is_urgent && machine.change() == Change::Everyday
            {
                self.send_switch(machine, None);
            }
        }
        Ok(())
    }

    pub(super) fn on_message(
        &mut self,
        machine: &mut Machine<S>,
        batch: &Batch,
        (message, rest): (SwitchMessage, &[u8]),
    ) -> Result<(), Failure> {
        let (now, present) = (self.pipeline.cx.now(), self.handover.as_ref());
        let (present, is_complete) = (present.map(|it| it.id), present.map(|it| it.is_complete));
        match message {
            SwitchMessage::Freeze {
                edition,
                id,
                target,
                voids_tail,
            } if edition == machine.edition() && present.is_none() => {
                let mut handover = Handover::new(id, batch.sender(), now);
                handover.voids_tail = voids_tail;
                handover.is_wanted = machine.compatibility().map(|it| it.target_id) == Some(target);
                if batch.own().is_some() {
                    self.begin_sending(machine, &mut handover);
                }
                self.handover = Some(handover);
            }
            SwitchMessage::Part { id, is_last } if is_complete == Some(false) => {
                let handover = self.handover.iter_mut().filter(|it| it.id == id);
                handover.for_each(|it| it.receive(rest, is_last, now));
            }
            SwitchMessage::Thaw(id) if present == Some(id) => self.thaw(machine)?,
            SwitchMessage::Switch {
                edition,
                handover,
                catalogue,
            } if (edition, handover) == (machine.edition(), present)
                && is_complete != Some(false) =>
            {
                self.switch(machine, catalogue)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn begin_sending(&self, machine: &Machine<S>, handover: &mut Handover) {
        // Things may have changed while the message was on its way.
        if Self::offer(machine, &self.tally()) == Some(handover.voids_tail) {
            tracing::info!("commits are frozen while this replica hands its state over");
            let mut state = Vec::new();
            match machine.capture(false).write(&mut state) {
                Ok(()) => {
                    let now = self.pipeline.cx.now();
                    return handover.begin_sending(state, machine.stuck.clone(), now);
                }
                Err(error) => tracing::error!(%error, "cannot hand the state over"),
            }
        }
        self.send(SwitchMessage::Thaw(handover.id));
    }

    fn thaw(&mut self, machine: &mut Machine<S>) -> Result<(), Failure> {
        let Some(mut handover) = self.handover.take() else {
            return Ok(());
        };
        tracing::warn!("a hand-over was given up; commits go on under the old catalogue");
        self.failed_handovers = self.failed_handovers.saturating_add(1);
        (self.survey, handover.converted) = (Survey::default(), None);
        // The state is still good for a replica that has none.
        let is_usable = handover.sending.is_some() || handover.is_wanted && !handover.voids_tail;
        if machine.stuck.is_some() && handover.is_complete && is_usable {
            machine.restore(&mut &handover.state[..])?;
            machine.stuck = handover.sending.and_then(|it| it.stuck);
        }
        Ok(())
    }

    fn switch(&mut self, machine: &mut Machine<S>, catalogue: Catalogue) -> Result<(), Failure> {
        let is_own = (machine.compatibility()).is_some_and(|it| it.target == catalogue);
        let was_in_force = machine.change() == Change::None;
        let state = self
            .handover
            .take()
            .map(|handover| match handover.converted {
                _ if !is_own || !handover.is_wanted => Ok(None),
                Some(converted) => Ok(Some(converted)),
                None => {
                    machine.drop_untyped_store();
                    machine.convert(&handover.state).map(Some)
                }
            });
        let failed = |reason| Failure::Incompatible(format!("its migration fails here: {reason}"));
        let switched = machine.switch(catalogue, state.transpose().map_err(failed)?);
        match switched {
            Err(Failure::Incompatible(reason)) if was_in_force => {
                // Its advice, after the semicolon, is for the author of a newer program.
                let (fact, _) = reason.split_once("; ").unwrap_or((&reason, ""));
                return Err(Failure::Incompatible(format!("{OUTDATED} ({fact})")));
            }
            Ok(()) if was_in_force && self.is_live && machine.change() != Change::None => {
                return Err(Failure::Incompatible(OUTDATED.to_owned()));
            }
            switched => switched?,
        }
        tracing::info!(clock = %machine.writer().clock(), "the cluster has switched its program");
        *self = Upgrade {
            is_live: self.is_live,
            ..Upgrade::new(Arc::clone(&self.pipeline))
        };
        self.pipeline.scheduler.switched();
        Ok(())
    }

    /// Does what is due, and sets the alarm for the rest. Only the applier `may_convert`, since
    /// that takes long and runs the programmer's code.
    pub(super) fn advance(
        &mut self,
        machine: &mut Machine<S>,
        progress: &Progress,
        may_convert: bool,
    ) {
        if !self.is_live {
            return;
        }
        let due = if let Some(mut handover) = self.handover.take() {
            if may_convert && handover.is_complete && handover.is_wanted {
                self.convert(machine, &mut handover);
            }
            let due = self.advance_handover(&mut handover);
            self.handover = Some(handover);
            due
        } else if self.need(machine) != Need::Nothing {
            let (now, is_urgent) = (
                self.pipeline.cx.now(),
                self.need(machine) == Need::SwitchNow,
            );
            if now >= self.next_poll || is_urgent && !self.has_polled_urgently {
                (self.next_poll, self.has_polled_urgently) = (now + POLL_GAP, is_urgent);
                self.announce(Announcement::Poll, machine, progress);
            }
            self.next_poll
        } else {
            return;
        };
        self.pipeline.cx.alarm.lower(due);
    }

    fn convert(&mut self, machine: &mut Machine<S>, handover: &mut Handover) {
        if handover.converted.is_some() || self.failure.is_some() {
            return;
        }
        machine.drop_untyped_store();
        match machine.convert(&handover.state) {
            Ok(converted) => {
                handover.converted = Some(converted);
                self.send_switch(machine, Some(handover.id));
            }
            Err(reason) => {
                self.failure = Some(reason);
                self.send(SwitchMessage::Thaw(handover.id));
            }
        }
        handover.restart_timeout(self.pipeline.cx.now());
    }

    fn advance_handover(&self, handover: &mut Handover) -> Time {
        handover.send(&self.pipeline);
        let now = self.pipeline.cx.now();
        if now >= handover.deadline(self.failed_handovers) {
            self.send(SwitchMessage::Thaw(handover.id));
            handover.restart_timeout(now);
        }
        match handover.sending {
            Some(_) if !handover.is_complete => now + ROOM_RECHECK,
            _ => handover.deadline(self.failed_handovers),
        }
    }
}
