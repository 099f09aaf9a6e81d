//! The subscriptions of one connection, on the replica's side.
//!
//! The client long-polls for changes, with one call at a time. Between its calls each subscription
//! keeps only its latest result, so a slow client has no backlog.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use htr_stm_core::Clock;
use parking_lot::{Mutex, MutexGuard};

use super::wire::{Change, Subscribed};
use crate::api::error::Cause;
use crate::api::mailbox::{Latest, News, Subscriber};
use crate::api::options::Options;
use crate::api::pending::InterestWatcher;
use crate::format::codec::to_bytes;
use crate::format::message::RequestId;
use crate::pipeline::admission;
use crate::pipeline::stages::Pipeline;
use crate::pipeline::subscriptions::{MemberId, Membership};
use crate::request::Origin;
use crate::request::body::Caller;
use crate::request::live_query::LiveQuery;

/// A reply takes no further change once its results have reached this size.
const REPLY_BYTES: usize = 1 << 20;

pub(super) struct Feed<S>(Arc<Mutex<State<S>>>);

struct State<S> {
    subscriptions: BTreeMap<RequestId, (Membership<S>, Latest)>,
    changed: BTreeSet<RequestId>,
    /// The next reply begins here, so that busy subscriptions do not starve the others.
    cursor: RequestId,
    /// The client's call for changes, while there are none.
    waiting: Option<Box<dyn Caller>>,
}

impl<S> Feed<S> {
    pub(super) fn new() -> Self {
        Feed(Arc::new(Mutex::new(State {
            subscriptions: BTreeMap::new(),
            changed: BTreeSet::new(),
            cursor: RequestId::default(),
            waiting: None,
        })))
    }

    pub(super) fn unsubscribe(&self, id: RequestId) {
        let mut state = self.0.lock();
        state.changed.remove(&id);
        let removed = state.subscriptions.remove(&id);
        drop(state);
        if let Some((membership, _)) = removed {
            membership.interest_changed();
        }
    }

    /// Answers `caller` once there is a change. It takes the place of an earlier one.
    pub(super) fn ask(&self, caller: Box<dyn Caller>) {
        let earlier = self.0.lock().waiting.replace(caller);
        if let Some(earlier) = earlier {
            earlier.refuse(Cause::Cancelled);
        }
        reply_if_due(self.0.lock());
    }
}

impl<S: 'static> Feed<S> {
    pub(super) fn subscribe(
        &self,
        pipeline: &Pipeline<S>,
        id: RequestId,
        query: LiveQuery<S>,
        options: Options,
    ) -> Subscribed {
        let subscriptions_max = pipeline.cx.limits.subscriptions_max;
        let mut state = self.0.lock();
        if state.subscriptions.contains_key(&id) {
            return Err(Cause::Encoding("the subscription's id is in use".into()));
        } else if state.subscriptions.len() >= subscriptions_max {
            // Those that have ended count here too, until the client has been told.
            return Err(Cause::TooManySubscriptions { subscriptions_max });
        }
        let membership = pipeline.subscriptions.membership();
        let member = membership.id;
        (state.subscriptions).insert(id, (membership, Latest::default()));
        drop(state);

        let state = Arc::downgrade(&self.0);
        let subscriber = Arc::new(Remote { state, id, member });
        let mut request = (pipeline.subscriptions).first_run((member, subscriber), query, options);
        request.origin = Origin::Client;
        admission::submit(pipeline, request);
        Ok(())
    }
}

impl<S> Drop for Feed<S> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.changed.clear();
        let subscriptions = std::mem::take(&mut state.subscriptions);
        drop(state);
        for (membership, _) in subscriptions.values() {
            membership.interest_changed();
        }
    }
}

impl<S> State<S> {
    /// Takes the changes for one reply.
    fn take_changes(&mut self) -> Vec<(RequestId, News)> {
        let (mut changes, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < REPLY_BYTES
            && let Some(&id) = (self.changed.range(self.cursor..).next()).or(self.changed.first())
            && let Some((_, latest)) = self.subscriptions.get_mut(&id)
            && let Some(news) = latest.take()
        {
            self.cursor = RequestId(id.0.wrapping_add(1));
            if news.is_err() || !latest.has_news() {
                self.changed.remove(&id);
            }
            match &news {
                Ok(sample) => size_bytes += sample.bytes.len(),
                Err(_) => drop(self.subscriptions.remove(&id)),
            }
            size_bytes += size_of::<Change<'_>>();
            changes.push((id, news));
        }
        changes
    }
}

fn reply_if_due<S>(mut state: MutexGuard<'_, State<S>>) {
    let has_changes = !state.changed.is_empty();
    let Some(caller) = state.waiting.take_if(|_| has_changes) else {
        return;
    };
    let taken = state.take_changes();
    drop(state);
    let changes = Vec::from_iter(taken.iter().map(|(id, news)| {
        let news = news.as_ref().map(|it| (it.clock, &*it.bytes));
        let (id, news) = (*id, news.map_err(Clone::clone));
        Change { id, news }
    }));
    let clocks = taken.iter().flat_map(|(_, news)| news).map(|it| it.clock);
    let clock: Clock = clocks.max().unwrap_or_default();
    caller.answer(Ok(to_bytes(&changes).into()), clock);
}

struct Remote<S> {
    state: Weak<Mutex<State<S>>>,
    id: RequestId,
    /// A client may use an id again, and must not get the results of its earlier query.
    member: MemberId,
}

impl<S> Remote<S> {
    fn latest<'a>(&self, state: &'a mut State<S>) -> Option<&'a mut Latest> {
        let (membership, latest) = state.subscriptions.get_mut(&self.id)?;
        (membership.id == self.member).then_some(latest)
    }
}

impl<S> Subscriber for Remote<S> {
    fn offer(&self, news: News) {
        let Some(state) = self.state.upgrade() else {
            return;
        };
        let mut state = state.lock();
        let Some(latest) = self.latest(&mut state) else {
            return;
        };
        // The result of an ended subscription counts towards no limit, so it is not kept for a
        // client that may never ask.
        if news.is_err() {
            *latest = Latest::default();
        }
        if latest.offer(news) {
            state.changed.insert(self.id);
            reply_if_due(state);
        }
    }

    fn is_gone(&self) -> bool {
        let state = self.state.upgrade();
        state.is_none_or(|it| self.latest(&mut it.lock()).is_none())
    }
}
