//! Requests that called `retry`, each waiting for a change to something that it read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering, fence};

use htr_stm_core::{Clock, ObjectId, Store};
use htr_tob::Time;
use parking_lot::Mutex;

use crate::api::error::{Cause, Error};
use crate::api::pending::Interest;
use crate::pipeline::sweep::Sweep;
use crate::request::Request;

/// Numbers suspensions, so that the earliest is woken first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SuspensionId(u64);

pub(crate) struct Suspended<S> {
    state: Mutex<State<S>>,
    /// Spares the applier the lock while nobody waits.
    len: AtomicUsize,
}

struct State<S> {
    requests: BTreeMap<SuspensionId, (Request<S>, Vec<ObjectId>)>,
    watches: BTreeSet<(ObjectId, SuspensionId)>,
    latest: SuspensionId,
    /// Those that the applier may not have seen yet, each with the clock that it read at.
    recent: Vec<(SuspensionId, Clock)>,
}

fn due<S>(request: &Request<S>) -> Time {
    match request.body.interest() {
        Interest::Waiting => request.deadline,
        Interest::Gone | Interest::Cancelled => Time::ZERO,
    }
}

impl<S> Suspended<S> {
    pub(crate) fn new() -> Self {
        let state = State {
            requests: BTreeMap::new(),
            watches: BTreeSet::new(),
            latest: SuspensionId::default(),
            recent: Vec::new(),
        };
        Suspended {
            state: Mutex::new(state),
            len: AtomicUsize::new(0),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    /// Suspends a request and says when it is due. The caller then checks for a change that
    /// came before.
    pub(crate) fn insert(
        &self,
        request: Request<S>,
        start: Clock,
        read_set: &[ObjectId],
    ) -> (SuspensionId, Time) {
        let mut state = self.state.lock();
        let id = SuspensionId(state.latest.0 + 1);
        state.latest = id;
        state.recent.push((id, start));
        let due = due(&request);
        let watches = read_set.iter().map(|&object| (object, id));
        state.watches.extend(watches);
        state.requests.insert(id, (request, read_set.to_vec()));
        self.len.store(state.requests.len(), Ordering::Relaxed);
        // Pairs with the fence in `missed`: it sees the request, or the caller sees the commit.
        fence(Ordering::SeqCst);
        (id, due)
    }

    pub(crate) fn remove(&self, id: SuspensionId) -> Option<Request<S>> {
        self.take(&mut self.state.lock(), [id]).pop()
    }

    /// Takes out those that read one of `updates`, which have just been committed.
    ///
    /// A fence for each commit would cost more than the commit, so this can miss a request that
    /// is being suspended. [`missed`](Self::missed) must follow, once for many commits.
    #[inline]
    pub(crate) fn watching(&self, updates: &[ObjectId]) -> Vec<Request<S>> {
        if self.len() == 0 {
            return Vec::new();
        }
        let mut state = self.state.lock();
        let watches = |&object| (object, SuspensionId(0))..=(object, SuspensionId(u64::MAX));
        let watches = updates
            .iter()
            .flat_map(|it| state.watches.range(watches(it)));
        let ids: BTreeSet<_> = watches.map(|&(_, id)| id).collect();
        self.take(&mut state, ids)
    }

    /// Takes out those that were suspended while a commit changed what they read.
    pub(crate) fn missed(&self, store: &Store) -> Vec<Request<S>> {
        fence(Ordering::SeqCst);
        if self.len() == 0 {
            return Vec::new();
        }
        let mut state = self.state.lock();
        let mut recent = std::mem::take(&mut state.recent);
        recent.retain(|(id, start)| {
            let read_set = state.requests.get(id).map(|(_, read_set)| read_set);
            read_set.is_some_and(|read_set| store.changed_since(*start, read_set))
        });
        self.take(&mut state, recent.into_iter().map(|(id, _)| id))
    }

    pub(crate) fn all(&self) -> Vec<Request<S>> {
        let mut state = self.state.lock();
        let ids: Vec<_> = state.requests.keys().copied().collect();
        self.take(&mut state, ids)
    }

    pub(in crate::pipeline) fn sweep(&self, sweep: &mut Sweep<S>) {
        let mut state = self.state.lock();
        let overdue = state
            .requests
            .iter()
            .filter(|(_, it)| sweep.reached(due(&it.0)));
        let ids: Vec<_> = overdue.map(|(&id, _)| id).collect();
        for request in self.take(&mut state, ids) {
            let cause = match request.body.interest() {
                Interest::Waiting => Cause::StillWaiting,
                Interest::Gone | Interest::Cancelled => Cause::Cancelled,
            };
            sweep.fail(request, Error::NotApplied(cause));
        }
    }

    fn take(
        &self,
        state: &mut State<S>,
        ids: impl IntoIterator<Item = SuspensionId>,
    ) -> Vec<Request<S>> {
        let mut taken = Vec::new();
        for id in ids {
            if let Some((request, read_set)) = state.requests.remove(&id) {
                for object in read_set {
                    state.watches.remove(&(object, id));
                }
                taken.push(request);
            }
        }
        // With no commits to empty it, the list would grow by every request that times out.
        if state.recent.len() > 2 * state.requests.len() {
            state
                .recent
                .retain(|(id, _)| state.requests.contains_key(id));
        }
        self.len.store(state.requests.len(), Ordering::Relaxed);
        taken
    }
}
