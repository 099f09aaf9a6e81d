//! Subscriptions: queries that run again when a commit changes something in their read set.
//!
//! The applier only marks the queries that its commits affect. Each run is an ordinary read-only
//! request, so it waits for a worker, and during an upgrade, as any other request does.
//!
//! No commit is missed. A worker stores a read set under the table's lock, and then asks the store
//! whether anything in it has changed since the run began. The applier commits, and then looks its
//! updates up under the same lock. Whichever takes the lock second sees the other's work.
//!
//! A subscriber's code may call back into the replica, so no result is delivered and no request is
//! enqueued under that lock.

mod run;
mod table;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering, fence};
use std::sync::{Arc, Weak};
use std::time::Duration;

use htr_stm_core::{ReadSet, WriteSet};
use parking_lot::Mutex;
use run::{Purpose, Run};
pub(crate) use table::MemberId;
use table::{Evaluation, GroupId, Joined, Table};

use super::context::Context;
use super::scheduling::Scheduler;
use crate::api::error::{Cause, Error};
use crate::api::mailbox::{News, Subscriber};
use crate::api::options::Options;
use crate::api::pending::InterestWatcher;
use crate::api::transaction::Kind;
use crate::panic::catch_panic;
use crate::request::body::Body;
use crate::request::live_query::LiveQuery;
use crate::request::{Label, Request};

pub(crate) struct Subscriptions<S> {
    cx: Arc<Context>,
    scheduler: Arc<Scheduler<S>>,
    this: Weak<Self>,
    /// Boxing a body needs `S: 'static`, which the applier's code does not know.
    boxed: fn(Run<S>) -> Box<dyn Body<S>>,
    table: Mutex<Table<S>>,
    /// Spares the applier the lock while nobody has subscribed.
    len: AtomicUsize,
    ids_taken: AtomicU64,
}

impl<S: 'static> Subscriptions<S> {
    pub(super) fn new(cx: Arc<Context>, scheduler: Arc<Scheduler<S>>) -> Arc<Self> {
        Arc::new_cyclic(|this| Subscriptions {
            table: Mutex::new(Table::new(cx.limits.clone())),
            cx,
            scheduler,
            this: this.clone(),
            boxed: |run| Box::new(run),
            len: AtomicUsize::new(0),
            ids_taken: AtomicU64::new(0),
        })
    }
}

impl<S> Subscriptions<S> {
    pub(crate) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    /// Names a subscription that is about to be made.
    pub(crate) fn membership(&self) -> Membership<S> {
        Membership {
            id: MemberId(self.ids_taken.fetch_add(1, Ordering::Relaxed)),
            subscriptions: self.this.clone(),
        }
    }

    /// The request that gives a subscriber its first result, and then enters it in the table.
    pub(crate) fn first_run(
        &self,
        (id, subscriber): (MemberId, Arc<dyn Subscriber>),
        query: LiveQuery<S>,
        options: Options,
    ) -> Request<S> {
        self.request(query, Purpose::Join(id, subscriber), options)
    }

    /// The applier calls it with the updates of its latest commits.
    pub(super) fn committed(&self, updates: &WriteSet) {
        if updates.is_empty() {
            return;
        }
        // Pairs with the fence in `recheck`: this sees the member, or that sees the commits.
        fence(Ordering::SeqCst);
        if self.len() > 0 && self.table.lock().mark_readers_of(updates) {
            self.dispatch();
        }
    }

    /// The applier calls it once it has published a state that no commit led to.
    pub(super) fn state_replaced(&self) {
        self.table.lock().mark_all();
        self.dispatch();
    }

    /// Hands the queries that are due to the workers, and sets the alarm for those that rest.
    pub(super) fn dispatch(&self) {
        if self.len() == 0 || self.cx.stop.is_closing() {
            return;
        }
        let (now, mut table) = (self.cx.now(), self.table.lock());
        let due = Vec::from_iter(std::iter::from_fn(|| table.begin_run(now)));
        let next_due = table.next_due();
        drop(table);
        self.cx.alarm.lower(next_due);
        for (id, query) in due {
            let options = Options::new().timeout(Duration::MAX);
            // It is not refused for overload, since it stands for subscriptions that were admitted.
            self.cx.unfinished.fetch_add(1, Ordering::Relaxed);
            (self.scheduler).enqueue(self.request(query, Purpose::Refresh(id), options));
        }
    }

    /// Ends every subscription, once the replica has stopped.
    pub(super) fn stop(&self) {
        let audience = self.change(Table::end_all);
        announce(&audience, &Err(Error::NotApplied(self.cx.stop.cause())));
    }

    fn request(&self, query: LiveQuery<S>, purpose: Purpose, options: Options) -> Request<S> {
        let body = (self.boxed)(Run {
            subscriptions: self.this.clone(),
            query,
            purpose,
            result_bytes_max: self.cx.limits.result_bytes_max,
            evaluation: None,
        });
        Request::new(self.cx.now(), Label::unnamed(Kind::Query), options, body)
    }

    fn join(
        &self,
        member: (MemberId, &Arc<dyn Subscriber>),
        query: LiveQuery<S>,
        first: Evaluation,
    ) -> Result<(), Error> {
        let (subscriber, mut sample) = (member.1, first.sample.clone());
        let read_set = first.read_set.clone();
        // Checked under the lock, which a stop and a departure take after they have set their flags.
        let joined = self.change(|table| match self.cx.stop.failure() {
            Some(_) => Err(self.cx.stop.cause()),
            None if subscriber.is_gone() => Err(Cause::Cancelled),
            None => table.join(member, query, first),
        });
        match joined.map_err(Error::NotApplied)? {
            Joined::New(id) => self.recheck(id, &read_set),
            // The group may have run since, and would not tell of that again.
            Joined::Existing(last) if last.clock >= sample.clock => sample = last,
            Joined::Existing(last) if last.has_same_result(&sample) => sample.bytes = last.bytes,
            Joined::Existing(_) => {}
        }
        subscriber.offer(Ok(sample));
        Ok(())
    }

    fn refreshed(&self, id: GroupId, outcome: Result<Evaluation, Error>) {
        let published = outcome.and_then(|new| {
            let (sample, read_set) = (new.sample.clone(), new.read_set.clone());
            let audience = self.table.lock().end_run(id, new, self.cx.now());
            let audience = audience.map_err(Error::NotApplied)?;
            self.recheck(id, &read_set);
            // An unchanged result is offered too, since a newcomer may have had another meanwhile.
            announce(&audience, &Ok(sample));
            Ok(())
        });
        if let Err(error) = published {
            announce(&self.change(|table| table.fail_run(id)), &Err(error));
        }
    }

    /// Marks a group for what happened between the start of its run and the storing of its read set.
    fn recheck(&self, id: GroupId, read_set: &ReadSet) {
        fence(Ordering::SeqCst);
        if read_set.has_changed(&self.cx.store.load()) {
            self.table.lock().mark(id);
        }
    }

    /// For whatever may change the number of members.
    fn change<T>(&self, change: impl FnOnce(&mut Table<S>) -> T) -> T {
        let mut table = self.table.lock();
        let result = change(&mut table);
        self.len.store(table.len(), Ordering::Relaxed);
        result
    }
}

fn announce(audience: &[Arc<dyn Subscriber>], news: &News) {
    for subscriber in audience {
        if let Err(panic) = catch_panic(|| subscriber.offer(news.clone())) {
            tracing::error!(panic, "a subscriber's waker panicked");
        }
    }
}

/// Ends one subscription, when it is told that the subscriber has gone.
pub(crate) struct Membership<S> {
    pub(crate) id: MemberId,
    subscriptions: Weak<Subscriptions<S>>,
}

impl<S> InterestWatcher for Membership<S> {
    fn interest_changed(&self) {
        if let Some(subscriptions) = self.subscriptions.upgrade()
            && subscriptions.change(|table| table.leave(self.id)).is_none()
        {
            // Its first run may still be waiting.
            subscriptions.cx.alarm.interest_changed();
        }
    }
}
