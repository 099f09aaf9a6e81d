//! Checks that a request commits at most once, and that its caller is told the truth.

use std::collections::BTreeSet;

use htr::{Cause, Error, ReplicaId};

use super::verdict::{Verdict, ensure, violation};
use crate::faults::workload::{Ending, PLANNED_PANIC, RequestId, Stamp, Version, Work};

struct Request {
    work: Work,
    /// It may be answered from no older state.
    floor: Version,
    committed: Option<(Stamp, Version)>,
    /// Its caller was told that it has no effect.
    denied: bool,
    retried: bool,
    /// The latest version on which one of its runs broke a unique index.
    refused: Option<Version>,
    /// An irrevocable request's only run, and the replicas that had it.
    effect: Option<(Stamp, Vec<ReplicaId>)>,
}

#[derive(Default)]
pub struct Requests {
    all: Vec<Request>,
    unfinished: BTreeSet<RequestId>,
}

impl Requests {
    pub fn next_id(&self) -> RequestId {
        RequestId(self.all.len())
    }

    pub fn begin(&mut self, work: Work, floor: Version) {
        self.unfinished.insert(work.request);
        self.all.push(Request {
            work,
            floor,
            committed: None,
            denied: false,
            retried: false,
            refused: None,
            effect: None,
        });
    }

    pub fn work(&self, id: RequestId) -> &Work {
        &self.all[id.0].work
    }

    pub fn unfinished(&self) -> impl Iterator<Item = &Work> {
        self.unfinished.iter().map(|id| self.work(*id))
    }

    pub fn is_finished(&self, id: RequestId) -> bool {
        !self.unfinished.contains(&id)
    }

    pub fn has_committed(&self, id: RequestId) -> bool {
        self.all[id.0].committed.is_some()
    }

    pub fn has_retried(&self, id: RequestId) -> bool {
        self.all[id.0].retried
    }

    /// Whether only a promise of freshness keeps the request from reading the first state.
    pub fn is_fresh_read(&self, id: RequestId) -> bool {
        self.all[id.0].floor > 0 && !self.has_committed(id)
    }

    /// The caller has crashed, and will never hear.
    pub fn abandon(&mut self, id: RequestId) {
        self.unfinished.remove(&id);
    }

    pub(super) fn retried(&mut self, id: RequestId) {
        self.all[id.0].retried = true;
    }

    pub(super) fn refused(&mut self, id: RequestId, version: Version) {
        let refused = &mut self.all[id.0].refused;
        *refused = Some(version).max(*refused);
    }

    /// An irrevocable transaction has had its effect on a replica.
    pub fn effect(
        &mut self,
        id: RequestId,
        stamp: Stamp,
        on: ReplicaId,
        replayed: bool,
    ) -> Verdict {
        let (first, replicas) = self.all[id.0].effect.get_or_insert((stamp, Vec::new()));
        ensure!(
            *first == stamp,
            ExactlyOnce,
            "irrevocable {id:?} has two different runs"
        );
        ensure!(
            replayed || !replicas.contains(&on),
            ExactlyOnce,
            "irrevocable {id:?} cannot tell that replica {on} replays it"
        );
        replicas.push(on);
        Ok(())
    }

    pub(super) fn committed(&mut self, id: RequestId, stamp: Stamp, version: Version) -> Verdict {
        let request = &mut self.all[id.0];
        ensure!(
            !request.denied,
            ExactlyOnce,
            "{id:?} commits, and was reported not to"
        );
        let earlier = request.committed.replace((stamp, version));
        ensure!(
            earlier.is_none(),
            ExactlyOnce,
            "{id:?} commits after {earlier:?} did"
        );
        Ok(())
    }

    /// Its caller was told that this run committed. Returns the version of the commit.
    pub(super) fn acknowledged(&mut self, id: RequestId, stamp: Stamp) -> Verdict<Version> {
        match self.finish(id)?.committed {
            Some((committed, version)) if committed == stamp => Ok(version),
            other => Err(violation!(
                ExactlyOnce,
                "{id:?} is told {stamp:?}; its commit is {other:?}"
            )),
        }
    }

    /// Its caller has the result of a run that read `version` and changed nothing.
    pub(super) fn answered_from(&mut self, id: RequestId, version: Version) -> Verdict {
        let floor = self.finish(id)?.floor;
        ensure!(
            version >= floor,
            RealTime,
            "{id:?} read version {version}, and was promised {floor}"
        );
        self.deny(id)
    }

    pub(super) fn failed(&mut self, id: RequestId, error: &Error<Stamp>) -> Verdict {
        if let (Error::NotApplied(Cause::Encoding(_)), Some(version)) =
            (error, self.all[id.0].refused)
        {
            return self.answered_from(id, version);
        }
        let Request {
            work, committed, ..
        } = self.finish(id)?;
        match error {
            Error::NotApplied(cause) => check_cause(work, cause).and_then(|()| self.deny(id)),
            Error::ResultLost(_) if work.always_updates() && committed.is_none() => {
                Err(violation!(
                    ExactlyOnce,
                    "{id:?} is told {error:?}, and has not committed"
                ))
            }
            Error::ResultLost(cause) | Error::Unknown(cause) => check_cause(work, cause),
            Error::RolledBack(_) => self.deny(id),
        }
    }

    fn finish(&mut self, id: RequestId) -> Verdict<&Request> {
        ensure!(
            self.unfinished.remove(&id),
            ExactlyOnce,
            "{id:?} is answered twice"
        );
        Ok(&self.all[id.0])
    }

    fn deny(&mut self, id: RequestId) -> Verdict {
        self.all[id.0].denied = true;
        ensure!(
            !self.has_committed(id),
            ExactlyOnce,
            "{id:?} has committed, and is told that it changed nothing"
        );
        Ok(())
    }
}

/// The workload gives no ground for some causes, so they point to a fault in the replica.
fn check_cause(work: &Work, cause: &Cause) -> Verdict {
    match cause {
        Cause::Panicked(message) => {
            let planned = work.ending == Ending::Panic && message == PLANNED_PANIC;
            ensure!(planned, NoPanic, "{:?} panicked: {message}", work.request);
            Ok(())
        }
        Cause::Encoding(_) | Cause::Unregistered(_) | Cause::RetryWithoutReads => {
            Err(violation!(NoFailure, "{:?} failed: {cause}", work.request))
        }
        _ => Ok(()),
    }
}
