//! Checks update-real-time opacity, from what transactions read and callers were told.
//!
//! Every run writes a stamp of its own. The first replica to apply a message reads the whole
//! state afterwards, so a changed value names the run that committed. That gives one sequence of
//! states. Each run is then replayed on a plain array, and must have seen one of them.
//!
//! The sequence only grows, and a commit must be in it between its request and its answer. So the
//! serial order agrees with real time.

use std::collections::{BTreeSet, HashMap};

use htr::{Cause, Clock, Error, ReplicaId};

use super::{Position, Verdict, ensure, violation};
use crate::faults::work::{Ending, PLANNED_PANIC, RequestId, Stamp, State, Work};

/// How many commits lie behind a state.
pub type Version = usize;

/// What one execution of a transaction's code observed.
#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    pub request: RequestId,
    pub stamp: Stamp,
    /// What each step returned.
    pub seen: Vec<u64>,
    pub ending: Ending,
}

struct Request {
    work: Work,
    /// It may be answered from no older state.
    floor: Version,
    committed: Option<(Stamp, Version)>,
    /// Its caller was told that it has no effect.
    denied: bool,
    retried: bool,
    /// An irrevocable request's only run, and the replicas that had it.
    effect: Option<(Stamp, Vec<ReplicaId>)>,
}

pub struct History {
    states: Vec<State>,
    /// The version and the digest at each position of the stream.
    points: Vec<(Version, u64)>,
    requests: Vec<Request>,
    unfinished: BTreeSet<RequestId>,
    /// Never iterated, so its order cannot reach the trace.
    runs: HashMap<Stamp, (Run, Version)>,
}

impl History {
    pub fn new() -> Self {
        Self {
            states: vec![State::default()],
            points: Vec::new(),
            requests: Vec::new(),
            unfinished: BTreeSet::new(),
            runs: HashMap::new(),
        }
    }

    pub fn version(&self) -> Version {
        self.states.len() - 1
    }

    pub fn latest(&self) -> &State {
        &self.states[self.version()]
    }

    /// Whether any replica has reported its state at `position`.
    pub fn knows(&self, position: Position) -> bool {
        position < self.points.len()
    }

    pub fn next_request(&self) -> RequestId {
        RequestId(self.requests.len())
    }

    pub fn begin(&mut self, work: Work, floor: Version) {
        self.unfinished.insert(work.request);
        self.requests.push(Request {
            work,
            floor,
            committed: None,
            denied: false,
            retried: false,
            effect: None,
        });
    }

    pub fn unfinished(&self) -> impl Iterator<Item = &Work> {
        self.unfinished.iter().map(|id| &self.requests[id.0].work)
    }

    pub fn is_finished(&self, request: RequestId) -> bool {
        !self.unfinished.contains(&request)
    }

    pub fn has_committed(&self, request: RequestId) -> bool {
        self.requests[request.0].committed.is_some()
    }

    pub fn has_retried(&self, request: RequestId) -> bool {
        self.requests[request.0].retried
    }

    /// Whether only a promise of freshness keeps the request from reading the first state.
    pub fn is_fresh_read(&self, request: RequestId) -> bool {
        let Request { work, floor, .. } = &self.requests[request.0];
        *floor > 0 && !work.updates()
    }

    /// The caller has crashed, and will never hear.
    pub fn abandon(&mut self, request: RequestId) {
        self.unfinished.remove(&request);
    }

    /// A run has ended on a replica that was at version `oldest` when it began.
    pub fn ran(&mut self, run: Run, oldest: Version) -> Verdict {
        if let Some((first, _)) = self.runs.get(&run.stamp) {
            ensure!(
                *first == run,
                EqualReplicas,
                "one replica has {run:?}, another {first:?}"
            );
            return Ok(());
        }
        let torn = || violation!(Opacity, "{run:?} fits no state from version {oldest} on");
        let version = self.first_fit(&run, oldest).ok_or_else(torn)?;
        self.requests[run.request.0].retried |= run.ending == Ending::Retry;
        self.runs.insert(run.stamp, (run, version));
        Ok(())
    }

    /// An irrevocable transaction has had its effect on a replica.
    pub fn effect(
        &mut self,
        id: RequestId,
        stamp: Stamp,
        on: ReplicaId,
        replayed: bool,
    ) -> Verdict {
        let effect = &mut self.requests[id.0].effect;
        let (first, replicas) = effect.get_or_insert((stamp, Vec::new()));
        ensure!(
            *first == stamp,
            ExactlyOnce,
            "irrevocable {id:?} has two different runs"
        );
        let warned = replayed || !replicas.contains(&on);
        ensure!(
            warned,
            ExactlyOnce,
            "irrevocable {id:?} cannot tell that replica {on} replays it"
        );
        replicas.push(on);
        Ok(())
    }

    fn first_fit(&self, run: &Run, oldest: Version) -> Option<Version> {
        (oldest..self.states.len()).find(|version| self.replay(run, *version).is_some())
    }

    /// The state that the run leaves, if it could have seen what it did at `version`.
    fn replay(&self, run: &Run, version: Version) -> Option<State> {
        let (mut state, mut seen) = (self.states[version].clone(), Vec::new());
        let work = &self.requests[run.request.0].work;
        work.perform(&mut state, run.stamp, &mut seen, || {});
        // A conflict ends a run early, so only a prefix is compared.
        seen.starts_with(&run.seen).then_some(state)
    }

    /// A replica has applied the stream up to `position`, and read everything.
    pub fn reached(
        &mut self,
        position: Position,
        state: State,
        clock: Clock,
        digest: u64,
    ) -> Verdict<Version> {
        if position == self.points.len() {
            if state != *self.latest() {
                self.commit(state.clone())?;
            }
            self.points.push((self.version(), digest));
        }
        let (version, known_digest) = self.points[position];
        let known = &self.states[version];
        ensure!(
            state == *known,
            EqualReplicas,
            "at {position} one has {state:?}, another {known:?}"
        );
        ensure!(
            clock.0 == version as u64,
            EqualReplicas,
            "clock {clock} after {version} commits"
        );
        ensure!(
            digest == known_digest,
            EqualReplicas,
            "the digests differ at {position}"
        );
        Ok(version)
    }

    fn commit(&mut self, state: State) -> Verdict {
        let before = self.version();
        let writer = state.writer_since(self.latest());
        let run = writer.and_then(|stamp| self.runs.get(&stamp));
        let run = run.filter(|(run, _)| run.ending == Ending::Commit);
        let unwritten = || {
            violation!(
                Serializability,
                "no run that asked to commit wrote {state:?}"
            )
        };
        let (run, _) = run.ok_or_else(unwritten)?;
        let stale = || {
            violation!(
                Serializability,
                "{run:?} commits on {before}, which it did not read"
            )
        };
        let expected = self.replay(run, before).ok_or_else(stale)?;
        ensure!(
            state == expected,
            Serializability,
            "{run:?} left {state:?}, not {expected:?}"
        );

        let request = &mut self.requests[run.request.0];
        ensure!(
            !request.denied,
            ExactlyOnce,
            "{run:?} commits, and was reported not to"
        );
        let earlier = request.committed.replace((run.stamp, before + 1));
        ensure!(
            earlier.is_none(),
            ExactlyOnce,
            "{run:?} commits after {earlier:?} did"
        );
        self.states.push(state);
        Ok(())
    }

    /// A caller has its answer. Returns the oldest version that the answer can come from.
    pub fn finish(
        &mut self,
        id: RequestId,
        result: &Result<Stamp, Error<Stamp>>,
    ) -> Verdict<Version> {
        ensure!(
            self.unfinished.remove(&id),
            ExactlyOnce,
            "{id:?} is answered twice"
        );
        let Request {
            work, committed, ..
        } = &self.requests[id.0];
        let lie = || {
            violation!(
                ExactlyOnce,
                "{id:?} is told {result:?}; its commit is {committed:?}"
            )
        };
        let version = match result {
            Ok(stamp) if work.updates() => {
                let own = committed.filter(|(committed, _)| committed == stamp);
                return own.map(|(_, version)| version).ok_or_else(lie);
            }
            Ok(stamp) => self.answered_from(id, *stamp, Ending::Commit)?,
            Err(Error::RolledBack(stamp)) => self.answered_from(id, *stamp, Ending::Rollback)?,
            Err(Error::NotApplied(cause)) => check_cause(work, cause).map(|()| 0)?,
            Err(Error::Unknown(cause)) => return check_cause(work, cause).map(|()| 0),
            Err(Error::ResultLost(_)) if work.updates() && committed.is_none() => return Err(lie()),
            Err(Error::ResultLost(cause)) => return check_cause(work, cause).map(|()| 0),
        };
        if committed.is_some() {
            return Err(lie());
        }
        self.requests[id.0].denied = true;
        Ok(version)
    }

    fn answered_from(&self, id: RequestId, stamp: Stamp, ending: Ending) -> Verdict<Version> {
        let run = self.runs.get(&stamp);
        let run = run.filter(|(run, _)| run.request == id && run.ending == ending);
        let unseen = || {
            violation!(
                ExactlyOnce,
                "{id:?} is told of a {ending:?} that no run had"
            )
        };
        let (run, version) = run.ok_or_else(unseen)?;
        let floor = self.requests[id.0].floor;
        let stale = || {
            violation!(
                RealTime,
                "{run:?} read version {version}, and was promised {floor}"
            )
        };
        self.first_fit(run, floor.max(*version)).ok_or_else(stale)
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
