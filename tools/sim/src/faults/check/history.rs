//! Checks update-real-time opacity and the verdicts of certification, against the model.
//!
//! Every run is replayed on the model, at the version that its replica had when it began. When a
//! message is first applied anywhere, the model works out what it must do. Every replica must then
//! show the model's state.
//!
//! The sequence of states only grows, and a commit must enter it between its request and its
//! answer. So the serial order agrees with real time.

use std::collections::{BTreeMap, HashMap};

use htr::{Clock, Error, Stage};

use super::requests::Requests;
use super::stream::Position;
use super::verdict::{Verdict, ensure, violation};
use crate::faults::workload::{
    Ending, Firing, Micros, Model, Object, ReadOp, Replay, RequestId, Stamp, Version,
};

/// What one execution of a transaction's code observed.
#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    pub request: RequestId,
    pub stamp: Stamp,
    pub now: Micros,
    /// What each read and write returned.
    pub seen: Vec<u64>,
    pub ending: Ending,
}

/// A run, with what the model says of it.
struct Replayed {
    run: Run,
    start: Version,
    /// The version of its store when it ended.
    end: Version,
    reads: Vec<Object>,
    has_writes: bool,
    /// It breaks a unique index.
    is_refused: bool,
}

/// What the applier did with a message.
#[derive(Clone, Copy, Debug, Default)]
pub enum Applied {
    /// It certified the descriptor of this DU run.
    Descriptor(Stamp),
    /// It made this SM run.
    Request(Stamp),
    /// It ran a timer.
    Timer(Firing),
    #[default]
    Other,
}

/// Why certification must abort a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Abort {
    Changed(Object),
    BehindHorizon,
}

/// A replica's replicated state, as it shows from outside.
#[derive(Clone, Debug, PartialEq)]
pub struct Observed {
    /// What each of [`ReadOp::survey`] gave. Empty if the program cannot read the data yet.
    pub survey: Vec<u64>,
    pub clock: Clock,
    /// Absent if the program cannot work it out yet.
    pub digest: Option<u64>,
    pub sessions_checksum: u32,
}

impl Observed {
    /// Takes from `other` what this replica could not show.
    fn complete(&mut self, other: &Self) {
        if self.survey.is_empty() {
            self.survey.clone_from(&other.survey);
        }
        self.digest = self.digest.or(other.digest);
    }
}

pub struct History {
    pub requests: Requests,
    model: Model,
    /// The state at each position of the stream at which a replica has had it.
    points: BTreeMap<Position, Observed>,
    /// Never iterated, so its order cannot reach the trace.
    runs: HashMap<Stamp, Replayed>,
}

impl History {
    pub fn new(horizon_updates: u64) -> Self {
        Self {
            requests: Requests::default(),
            model: Model::new(horizon_updates),
            points: BTreeMap::new(),
            runs: HashMap::new(),
        }
    }

    /// The history of a new cluster, whose position 1 is a backup taken at `position` of this one.
    pub fn restored(&self, position: Position) -> Self {
        let (empty, mut backup) = (self.points[&0].clone(), self.points[&position].clone());
        backup.sessions_checksum = empty.sessions_checksum;
        let mut model = self.model.clone();
        model.truncate(backup.clock.0 as Version);
        Self {
            requests: Requests::default(),
            model,
            points: [(0, empty), (1, backup)].into(),
            runs: HashMap::new(),
        }
    }

    pub fn version(&self) -> Version {
        self.model.version()
    }

    pub fn read_latest(&self, op: ReadOp) -> u64 {
        Replay::new(&self.model, self.version(), Stamp(0)).look(op)
    }

    /// When the earliest timer is due.
    pub fn next_due(&self) -> Option<Micros> {
        let (due, ..) = Replay::new(&self.model, self.version(), Stamp(0)).first_timer()?;
        Some(due)
    }

    /// What `ops` give together at `version`, if there has been one.
    pub fn read_at(&self, ops: &[ReadOp], version: Version) -> Option<Vec<u64>> {
        let model =
            (version <= self.version()).then(|| Replay::new(&self.model, version, Stamp(0)));
        model.map(|mut model| ops.iter().map(|op| model.look(*op)).collect())
    }

    /// Whether any replica has reported its state at `position`.
    pub fn knows(&self, position: Position) -> bool {
        self.points.contains_key(&position)
    }

    pub fn runs(&self) -> usize {
        self.runs.len()
    }

    /// Takes at most `ops_max` of the run's reads and writes on the model.
    fn replay(&self, run: &Run, start: Version, ops_max: usize) -> (Replay<'_>, Vec<u64>) {
        let mut replay = Replay::new(&self.model, start, run.stamp).at(run.now);
        let work = self.requests.work(run.request);
        let (seen, _) = work.perform(&mut replay, run.stamp, ops_max, || {});
        (replay, seen)
    }

    /// A run has ended. Its store was at version `start` when it began, and is at `end` now.
    pub fn ran(&mut self, run: Run, start: Version, end: Version) -> Verdict {
        if let Some(Replayed { run: first, .. }) = self.runs.get(&run.stamp) {
            ensure!(
                *first == run,
                EqualReplicas,
                "one replica has {run:?}, another {first:?}"
            );
            return Ok(());
        }
        // A conflict ends a run in the middle of one more operation.
        let (replay, expected) = self.replay(&run, start, run.seen.len() + 1);
        ensure!(
            expected.starts_with(&run.seen),
            Opacity,
            "{run:?} began at version {start}, which gives {expected:?}"
        );
        let is_refused = replay.is_refused && run.ending == Ending::Commit;
        let (has_writes, reads) = (replay.has_writes(), replay.reads);
        ensure!(
            run.ending != Ending::Conflict || self.model.changed(&reads, start, end).is_some(),
            Certification,
            "{run:?} has a conflict, but {reads:?} stood still from version {start} to {end}"
        );
        if run.ending == Ending::Retry {
            self.requests.retried(run.request);
        } else if is_refused {
            self.requests.refused(run.request, start);
        }
        let replayed = Replayed {
            run,
            start,
            end,
            reads,
            has_writes,
            is_refused,
        };
        self.runs.insert(replayed.run.stamp, replayed);
        Ok(())
    }

    /// An object that the run read, and that a commit up to `version` has updated since.
    pub(super) fn changed(&self, stamp: Stamp, version: Version) -> Option<Object> {
        let Replayed { start, reads, .. } = self.runs.get(&stamp)?;
        self.model.changed(reads, *start, version)
    }

    /// The verdict that certification must reach at `version`.
    fn must_abort(&self, stamp: Stamp, version: Version) -> Option<Abort> {
        let start = self.runs.get(&stamp)?.start;
        let is_too_old = self.model.is_behind_horizon(start, version);
        let changed = self.changed(stamp, version).map(Abort::Changed);
        changed.or(is_too_old.then_some(Abort::BehindHorizon))
    }

    /// A replica has aborted a run that had just ended, without a broadcast.
    pub fn aborted_locally(&self, stamp: Stamp, stage: Stage) -> Verdict {
        let Some(Replayed { run, end, .. }) = self.runs.get(&stamp) else {
            return Ok(());
        };
        let is_needed = self.must_abort(stamp, *end).is_some();
        ensure!(
            is_needed,
            Certification,
            "{run:?} aborts needlessly, at {stage:?}"
        );
        Ok(())
    }

    /// A replica has applied the stream up to `position`. `last` counts only if it is the first.
    /// Returns why the message was aborted, if that is news.
    pub fn reached(
        &mut self,
        position: Position,
        last: Applied,
        mut state: Observed,
    ) -> Verdict<Option<Abort>> {
        let is_news = self.points.range(position..).next().is_none();
        let mut abort = None;
        match last {
            _ if !is_news => {}
            Applied::Descriptor(stamp) => abort = self.certify(stamp, state.clock)?,
            Applied::Request(stamp) if self.asks_to_commit(stamp) => self.commit(stamp)?,
            Applied::Timer(firing) => self.fire(firing)?,
            Applied::Request(_) | Applied::Other => {}
        }
        let (version, clock) = (self.version(), state.clock);
        let is_surveyed = match self.points.get_mut(&position) {
            Some(known) => {
                let is_surveyed = !known.survey.is_empty();
                known.complete(&state);
                state.complete(known);
                ensure!(
                    state == *known,
                    EqualReplicas,
                    "at {position} one replica has {state:?}, another {known:?}"
                );
                is_surveyed
            }
            None => {
                // Replicas that were stuck passed this position, and then took the state over.
                let next = self.points.range(position..).next();
                let limit = next.map_or(version as u64, |(_, it)| it.clock.0);
                ensure!(
                    clock.0 == limit || !is_news && clock.0 < limit,
                    Serializability,
                    "{last:?} leaves clock {clock} after {limit} commits"
                );
                false
            }
        };
        if !is_surveyed {
            let mut model = Replay::new(&self.model, clock.0 as Version, Stamp(0));
            for (op, &found) in ReadOp::survey().zip(&state.survey) {
                let expected = model.look(op);
                ensure!(
                    found == expected,
                    Serializability,
                    "after {last:?}, {op:?} gives {found}, not {expected}"
                );
            }
            self.points.insert(position, state);
        }
        Ok(abort)
    }

    fn asks_to_commit(&self, stamp: Stamp) -> bool {
        let replayed = self.runs.get(&stamp);
        replayed
            .is_some_and(|it| it.run.ending == Ending::Commit && it.has_writes && !it.is_refused)
    }

    /// The replica's verdict shows in its clock.
    fn certify(&mut self, stamp: Stamp, clock: Clock) -> Verdict<Option<Abort>> {
        ensure!(
            self.asks_to_commit(stamp),
            Serializability,
            "{stamp:?} is broadcast, and had nothing to commit"
        );
        let (Replayed { run, end, .. }, version) = (&self.runs[&stamp], self.version());
        if let Some(reason) = self.must_abort(stamp, *end) {
            return Err(violation!(
                Certification,
                "{run:?} is broadcast despite {reason:?}"
            ));
        }
        match (self.must_abort(stamp, version), clock.0 > version as u64) {
            (None, true) => self.commit(stamp).map(|()| None),
            (abort @ Some(_), false) => Ok(abort),
            (None, false) => Err(violation!(Certification, "{run:?} aborts needlessly")),
            (Some(reason), true) => Err(violation!(
                Certification,
                "{run:?} commits despite {reason:?}"
            )),
        }
    }

    fn commit(&mut self, stamp: Stamp) -> Verdict {
        let (run, before) = (&self.runs[&stamp].run, self.version());
        // This holds the model's own conflicts to serializability, too.
        let (replay, seen) = self.replay(run, before, usize::MAX);
        ensure!(
            seen == run.seen,
            Serializability,
            "{run:?} commits on version {before}, which gives {seen:?}"
        );
        ensure!(
            !replay.is_refused,
            Serializability,
            "{run:?} commits on version {before}, where it breaks a unique index"
        );
        let updates = replay.updates();
        self.requests.committed(run.request, stamp, before + 1)?;
        self.model.commit(updates);
        Ok(())
    }

    fn fire(&mut self, firing: Firing) -> Verdict {
        let mut replay = Replay::new(&self.model, self.version(), firing.stamp).at(firing.now);
        let first = replay.first_timer();
        let is_due =
            |(due, key, value)| (key, value) == (firing.key, firing.value) && due <= firing.now;
        ensure!(
            first.is_some_and(is_due),
            Time,
            "{firing:?} runs, and the first timer is {first:?}"
        );
        replay.fire(firing);
        let updates = replay.updates();
        self.model.commit(updates);
        Ok(())
    }

    /// A caller has its answer. Returns the version that the answer comes from.
    pub fn finish(
        &mut self,
        id: RequestId,
        answer: &Result<Stamp, Error<Stamp>>,
    ) -> Verdict<Version> {
        let (stamp, ending) = match answer {
            Ok(stamp) if self.asks_to_commit(*stamp) => {
                return self.requests.acknowledged(id, *stamp);
            }
            Ok(stamp) => (stamp, Ending::Commit),
            Err(Error::RolledBack(stamp)) => (stamp, Ending::Rollback),
            Err(error) => return self.requests.failed(id, error).map(|()| 0),
        };
        let replayed = self.runs.get(stamp).filter(|it| !it.is_refused);
        let replayed = replayed.filter(|it| it.run.request == id && it.run.ending == ending);
        let unseen = || {
            violation!(
                ExactlyOnce,
                "{id:?} is told of a {ending:?} that no run had"
            )
        };
        let start = replayed.ok_or_else(unseen)?.start;
        self.requests.answered_from(id, start).map(|()| start)
    }
}
