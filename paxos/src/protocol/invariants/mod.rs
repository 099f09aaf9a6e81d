//! Checks the invariants behind the proof of Paxos, so that a bug fails where it happens.
//!
//! A test's driver shows the [`Checker`] each step, frame and disk job of every replica. The
//! checker keeps its own record of what was promised, voted, synced and decided, which outlives
//! the processes. It counts majorities and follows the membership with code of its own.

mod frames;
mod history;
mod incarnation;
mod quorum;
mod reads;
mod synced;

use std::collections::BTreeMap;

pub use super::replica::{Phase, View};
pub use super::violation::Violation;
pub use frames::describe_frame;

use super::Paxos;
use super::interface::Transmit;
use super::membership::MemberIncarnation;
use super::violation::{Checked, ensure};
use crate::disk::{DiskDone, DiskOp, Outcome};
use crate::types::ClusterId;
use history::History;
use incarnation::IncarnationRecord;

/// Watches all replicas of a run, from their first start. Crashes and wipes need no call.
#[derive(Debug, Default)]
pub struct Checker {
    clusters: BTreeMap<ClusterId, History>,
    incarnations: BTreeMap<MemberIncarnation, IncarnationRecord>,
}

impl Checker {
    /// A process has just been constructed.
    pub fn started(&mut self, paxos: &Paxos) -> Result<(), Violation> {
        if let Some(record) = self.incarnations.get_mut(&paxos.view().me) {
            record.restart(paxos.view().membership.is_some());
        }
        self.stepped(paxos)
    }

    /// A replica has flushed. More calls do no harm.
    pub fn stepped(&mut self, paxos: &Paxos) -> Result<(), Violation> {
        self.observe(paxos, |view, record, history| {
            if view.phase() == Phase::Stopped {
                return Ok(());
            }
            paxos.check_role()?;
            history.map_or(Ok(()), |history| record.check_role(view, history))
        })
    }

    /// A frame has left the replica, whether or not it will arrive.
    pub fn sent(&mut self, paxos: &Paxos, transmit: &Transmit) -> Result<(), Violation> {
        self.observe(paxos, |view, record, history| {
            frames::check(view, record, history, transmit)
        })
    }

    /// The replica has given a job to its disk.
    pub fn submitted(&mut self, paxos: &Paxos, DiskOp(job): &DiskOp) -> Result<(), Violation> {
        self.observe(paxos, |view, record, history| {
            record.disk.submit(view, job, history)
        })
    }

    /// The replica is about to get a result from its disk.
    pub fn completed(
        &mut self,
        paxos: &Paxos,
        DiskDone(outcome): &DiskDone,
    ) -> Result<(), Violation> {
        let Outcome::Synced(write) = outcome else {
            return Ok(());
        };
        self.observe(paxos, |view, record, history| {
            record.disk.sync(view.me, *write, history)
        })
    }

    /// Brings the record up to date with the replica's state, and then runs `check`.
    fn observe(
        &mut self,
        paxos: &Paxos,
        check: impl FnOnce(&View, &mut IncarnationRecord, Option<&mut History>) -> Checked,
    ) -> Checked {
        let view = paxos.view();
        let record = self.incarnations.entry(view.me).or_default();
        let checked = (|| {
            let mut history = None;
            if let Some(membership) = view.membership {
                let cluster = self.clusters.entry(membership.cluster);
                let known = cluster.or_insert_with(|| History::new(membership));
                if record.is_outdated(&view) {
                    record.observe(&view, known)?;
                    paxos.check_state()?;
                }
                history = Some(known);
            } else if view.phase() != Phase::Stopped {
                ensure!(!record.disk.has_cluster(), "it has forgotten its cluster");
            }
            check(&view, record, history)
        })();
        checked.map_err(|Violation(what)| Violation(format!("replica {}: {what}", view.me.id)))
    }
}
