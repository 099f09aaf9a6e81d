//! A request that hangs or crashes the applier, and how an operator skips it.
//!
//! Skipping is a two-phase commit over all members. In the first phase, each durably promises never
//! to finish the request. The request is skipped only if all have promised, so no replica can have
//! committed it.

use std::io;
use std::time::Duration;

use htr_tob::{Role, Slot, Time};

use super::Delivery;
use super::progress::Ruling;
use crate::format::upgrade::{Fate, Position, SkipStep};

/// A request that has run for this long is reported, and may be skipped.
pub(super) const STALL_AFTER: Duration = Duration::from_secs(3);

/// The SM request that the applier is at.
pub(super) struct Stall {
    pub(super) name: &'static str,
    pub(super) state: StallState,
}

pub(super) enum StallState {
    Running(Time),
    /// It has been running for too long.
    Hung,
    /// The applier waits in front of it, for this reason.
    Held(String),
}

pub(super) const HELD_BY_OPERATOR: &str = "is held back by a `skip` that has not finished";
pub(super) const KILLS_THE_PROCESS: &str = "has killed this process each time that it ran, so it is \
    held back. Stop the replica cleanly to have it tried again, as with a fixed program";

impl Stall {
    pub(super) fn problem(&self, position: Position, may_skip: bool) -> Option<String> {
        let what = match &self.state {
            StallState::Running(_) => return None,
            StallState::Hung => "has been running for seconds, and holds up every commit",
            StallState::Held(reason) => reason,
        };
        let (name, slot) = (self.name, position.slot);
        let advice = match may_skip {
            true => format!("To give it up on all replicas, run `htrctl skip {slot}`"),
            false => "It did finish before a restart, so it cannot be skipped".to_owned(),
        };
        Some(format!(
            "transaction `{name}` in slot {slot} {what}. {advice}"
        ))
    }
}

impl<S> Delivery<S> {
    pub(super) fn is_held(&self) -> bool {
        (self.stall.as_ref()).is_some_and(|it| matches!(it.state, StallState::Held(_)))
    }

    pub(super) fn hold(&mut self, name: &'static str, reason: impl Into<String>) {
        let state = StallState::Held(reason.into());
        self.stall = Some(Stall { name, state });
    }

    /// Whether a thread is inside a transaction's code.
    pub(crate) fn is_running(&self) -> bool {
        self.stall.is_some() && !self.is_held()
    }

    /// The request that hangs or is held back, and the name of its transaction.
    pub(crate) fn stalled(&self) -> Option<(Position, &'static str)> {
        let stall = self.stall.as_ref()?;
        (!matches!(stall.state, StallState::Running(_))).then_some((self.position, stall.name))
    }

    /// Reports a run that has taken too long. False if there is none.
    pub(super) fn notice_hang(&mut self, now: Time) -> bool {
        match self.stall.as_mut().map(|it| &mut it.state) {
            Some(StallState::Running(since)) if now < *since + STALL_AFTER => {
                self.pipeline.cx.alarm.lower(*since + STALL_AFTER);
                false
            }
            Some(state @ StallState::Running(_)) => {
                *state = StallState::Hung;
                true
            }
            state => state.is_some(),
        }
    }

    pub(crate) fn skip(&mut self, position: Position, step: SkipStep) -> io::Result<Fate> {
        let before = self.progress.ruling(position);
        let is_here = self.position == position && self.batch.is_some();
        // A stuck replica passes requests over, and may run them later with the old program.
        let is_passed_over =
            (self.machine.stuck.as_ref()).is_some_and(|it| it.at <= Some(position));
        if before == Some(Ruling::Skip) {
            return Ok(Fate::Skipped);
        } else if self.position >= position && !is_here && !is_passed_over {
            return Ok(Fate::Finished);
        } else if self.progress.has_finished(position) {
            return Ok(Fate::FinishedBeforeRestart);
        }
        let stopped_before = (self.progress.stopped_after()).is_some_and(|it| it < position);
        let has_tried = is_here && self.stalled().is_some() || before.is_some();
        // One with an empty folder has nothing to remember, and may get no snapshot before the skip.
        let status = self.pipeline.cx.tob.status();
        let is_empty = status.role == Role::Recovering && status.decided == Slot(0);
        if !(has_tried || is_passed_over && stopped_before || is_empty || step == SkipStep::Skip) {
            return Ok(Fate::Unreached);
        }
        let ruling = match step {
            SkipStep::Hold => Some(Ruling::Hold),
            SkipStep::Skip => Some(Ruling::Skip),
            SkipStep::Release if before == Some(Ruling::Hold) => None,
            SkipStep::Ask | SkipStep::Release => return Ok(Fate::Unfinished),
        };
        self.progress.rule(position, ruling)?;
        if let Some(name) = self.stall.as_ref().filter(|_| is_here).map(|it| it.name) {
            if self.is_running() {
                self.abandon_run();
            }
            self.stall = None;
            if ruling == Some(Ruling::Hold) {
                self.hold(name, HELD_BY_OPERATOR);
            } else if ruling == Some(Ruling::Skip) {
                // The operator may restart a replica before the applier has got to the skip.
                self.pipeline.cx.tob.request_snapshot(true);
            }
            self.publish();
        }
        Ok(match step {
            SkipStep::Skip => Fate::Skipped,
            _ => Fate::Unfinished,
        })
    }
}
