//! Publishes the applier's state in an upgrade to the workers and the operator.

use std::collections::BTreeSet;
use std::sync::Arc;

use htr_tob::ProblemKind;

use super::Delivery;
use super::machine::Machine;
use super::progress::Progress;
use super::upgrade::Upgrade;
use crate::api::error::Failure;
use crate::format::catalogue::Edition;
use crate::pipeline::current::{Current, Serial, Standing};
use crate::request::compatibility::{Change, Code};

const AWAITS_MAJORITY: &str = "its program is new, and comes into force once a majority runs it";

/// The facts of an upgrade that others must hear of when they change.
#[derive(Clone, Copy, PartialEq)]
struct Phase {
    edition: Option<Edition>,
    is_live: bool,
    is_frozen: bool,
    is_stuck: bool,
    has_failed: bool,
}

impl<S> Delivery<S> {
    fn phase(&self) -> Phase {
        Phase {
            edition: self.machine.in_force().map(|it| it.edition),
            is_live: self.upgrade.is_live(),
            is_frozen: self.upgrade.is_frozen(),
            is_stuck: self.machine.stuck.is_some(),
            has_failed: self.upgrade.failure().is_some(),
        }
    }

    /// Lets the upgrade take a step, and passes on what that has changed.
    pub(super) fn step_upgrade(
        &mut self,
        step: impl FnOnce(&mut Upgrade<S>, &mut Machine<S>, &Progress) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let before = self.phase();
        step(&mut self.upgrade, &mut self.machine, &self.progress)?;
        let (after, cx) = (self.phase(), &self.pipeline.cx);
        if after == before {
            return Ok(());
        }
        let has_thawed = before.is_frozen && !after.is_frozen;
        let is_from_first_release = self.machine.is_from_first_release();
        if before.edition.is_some() && after.edition != before.edition
            || has_thawed && is_from_first_release
        {
            // Neither a restart nor a new member should meet what its program cannot read.
            self.has_unsaved_commits = true;
            cx.tob.request_snapshot(true);
        } else if !before.is_live && after.is_live && cx.snapshots.latest().is_none() {
            // A later program that migrates the data cannot know the first contents otherwise.
            cx.tob.request_snapshot(false);
        }
        if after.edition != before.edition || has_thawed {
            self.state_replaced();
        } else {
            self.publish();
        }
        Ok(())
    }

    /// The standing, and what an operator should know of it.
    fn standing(&self) -> (Standing, Option<String>) {
        let (machine, upgrade) = (&self.machine, &self.upgrade);
        let may_skip = !self.progress.has_finished(self.position);
        let stall = (self.stall.as_ref()).and_then(|it| it.problem(self.position, may_skip));
        let failure = upgrade.failure().map(|reason| {
            format!("its migration has failed, so the old program stays in force: {reason}")
        });
        if let Some(reason) = stall.clone().filter(|_| self.is_held()).or(failure) {
            return (Standing::Halted(reason.clone()), Some(reason));
        }
        let (standing, problem) = match (machine.change(), &machine.stuck) {
            _ if !upgrade.is_live() => (Standing::Starting, None),
            (change, stuck) if change >= Change::Code || stuck.is_some() => {
                let problem = match stuck.as_ref().map(|it| &it.reason) {
                    _ if upgrade.is_frozen() => "it is taking over the state".to_owned(),
                    None => format!("{AWAITS_MAJORITY}; it serves nothing until then"),
                    Some(reason) => format!(
                        "{AWAITS_MAJORITY}; it serves nothing until then, and will need the state \
                         from a replica with the previous program, since {reason}"
                    ),
                };
                (Standing::Waiting, Some(problem))
            }
            _ if self.lacks_time() => (Standing::Starting, None),
            _ if upgrade.is_frozen() => {
                let problem = "commits are frozen while a new program takes over the state";
                (Standing::Frozen, Some(problem.to_owned()))
            }
            (Change::None, _) => (Standing::InForce, None),
            _ => {
                let problem = format!("{AWAITS_MAJORITY}; it serves what the old types can hold");
                (self.everyday(), Some(problem))
            }
        };
        (standing, stall.or(problem))
    }

    fn everyday(&self) -> Standing {
        let adapter = self.machine.own_writer().adapter();
        let entries = self.pipeline.program.registry.entries().iter();
        let code = self
            .machine
            .compatibility()
            .into_iter()
            .flat_map(|it| &it.code);
        let is_orderable = |code: &Code<S>| adapter.is_none() && matches!(code, Code::Own);
        let orderable = entries.zip(code).filter(|(_, code)| is_orderable(code));
        Standing::Everyday {
            orderable: orderable.map(|(entry, _)| entry.name).collect(),
            adapter,
        }
    }

    pub(super) fn publish(&self) {
        let (pipeline, machine) = (&self.pipeline, &self.machine);
        let (standing, problem) = self.standing();
        let is_serious = self.stalled().is_some() || matches!(standing, Standing::Halted(_));
        let kind = match self.stalled() {
            Some(_) => ProblemKind::SlowApplier,
            None => ProblemKind::Upgrade,
        };
        let problem = problem.map(|message| (kind, message));
        let mut stats = pipeline.applier_stats.lock();
        match &problem {
            Some(_) if problem == stats.problem => {}
            Some((_, problem)) if is_serious => tracing::error!("{problem}"),
            Some((_, problem)) => tracing::warn!("{problem}"),
            None => {}
        }
        (stats.problem, stats.sessions) = (problem, machine.sessions.len());
        drop(stats);

        let reshaped = machine.compatibility().map(|it| it.target.reshaped.clone());
        pipeline.cx.store.store(Arc::new(Current {
            store: machine.own_writer().store(),
            standing,
            edition: machine.edition(),
            reshaped: reshaped.unwrap_or_else(BTreeSet::new),
            serial: Serial(pipeline.cx.store.load().serial.0 + 1),
        }));
        pipeline.scheduler.standing_changed();
    }
}
