//! Requests that called `retry`, each waiting for a change to something that it read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering, fence};

use htr_stm_core::{ReadSet, Store, Watches, WriteSet, Writer};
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
    requests: BTreeMap<SuspensionId, (Request<S>, Arc<ReadSet>)>,
    watches: Watches<SuspensionId>,
    /// A buffer for the commit that is being looked up.
    writes: WriteSet,
    latest: SuspensionId,
    /// Those that the applier may not have seen yet.
    recent: Vec<SuspensionId>,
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
            watches: Watches::default(),
            writes: WriteSet::default(),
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
        read_set: Arc<ReadSet>,
    ) -> (SuspensionId, Time) {
        let mut state = self.state.lock();
        let id = SuspensionId(state.latest.0 + 1);
        state.latest = id;
        state.recent.push(id);
        let due = due(&request);
        state.watches.insert(id, &read_set);
        state.requests.insert(id, (request, read_set));
        self.len.store(state.requests.len(), Ordering::Relaxed);
        // Pairs with the fence in `missed`: it sees the request, or the caller sees the commit.
        fence(Ordering::SeqCst);
        (id, due)
    }

    pub(crate) fn remove(&self, id: SuspensionId) -> Option<Request<S>> {
        self.take(&mut self.state.lock(), [id]).pop()
    }

    /// Takes out those that read something that the writer's last commit wrote.
    ///
    /// A fence for each commit would cost more than the commit, so this can miss a request that
    /// is being suspended. [`missed`](Self::missed) must follow, once for many commits.
    #[inline]
    pub(crate) fn watching(&self, writer: &Writer) -> Vec<Request<S>> {
        if self.len() == 0 {
            return Vec::new();
        }
        let state = &mut *self.state.lock();
        state.writes.add_last_commit(writer);
        let ids = state.watches.take_touched(&state.writes);
        state.writes.clear();
        self.take(state, ids)
    }

    /// Takes out those that were suspended while a commit changed what they read.
    pub(crate) fn missed(&self, store: &Store) -> Vec<Request<S>> {
        fence(Ordering::SeqCst);
        if self.len() == 0 {
            return Vec::new();
        }
        let mut state = self.state.lock();
        let mut recent = std::mem::take(&mut state.recent);
        recent.retain(|id| {
            let read_set = state.requests.get(id).map(|(_, read_set)| read_set);
            read_set.is_some_and(|read_set| read_set.has_changed(store))
        });
        self.take(&mut state, recent)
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
                state.watches.remove(id, &read_set);
                taken.push(request);
            }
        }
        // With no commits to empty it, the list would grow by every request that times out.
        if state.recent.len() > 2 * state.requests.len() {
            state.recent.retain(|id| state.requests.contains_key(id));
        }
        self.len.store(state.requests.len(), Ordering::Relaxed);
        taken
    }
}
