//! A client's subscriptions, which it registers again on each new connection.
//!
//! It asks the new replica for results no older than its own clock, so results never go back in
//! time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use htr_stm_core::Clock;
use htr_tob::Time;

use super::requests::GRACE;
use super::{ClientLogic, Purpose, calls_for_another_replica};
use crate::api::error::{Cause, Error};
use crate::format::arguments::Converter;
use crate::format::codec::{decode, to_bytes};
use crate::format::message::RequestId;
use crate::remote::submission::{Submission, result_lost};
use crate::remote::wire::{Call, Change, Subscribed};
use crate::replicated::sessions::Answer;

#[derive(Default)]
pub(super) struct Subscriptions {
    all: BTreeMap<RequestId, Subscription>,
    unsent: BTreeSet<RequestId>,
    /// Those that the replica was too busy to take back. They are sent again after the next probe.
    deferred: BTreeSet<RequestId>,
    /// Whether the call for changes is on its way.
    is_asking: bool,
    changes: VecDeque<(RequestId, Clock, Answer)>,
}

struct Subscription {
    submission: Submission,
    /// When it is given up, unless it has had its first result. After that it waits for ever.
    deadline: Option<Time>,
    converter: Option<Converter>,
}

impl Subscriptions {
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.all.values().filter_map(|it| it.deadline).min()
    }

    pub(super) fn connection_lost(&mut self) {
        self.unsent = self.all.keys().copied().collect();
        self.deferred.clear();
        self.is_asking = false;
    }

    pub(super) fn probe_answered(&mut self) {
        self.unsent.append(&mut self.deferred);
    }
}

impl ClientLogic {
    /// Takes a query, whose results come from [`poll_change`](Self::poll_change).
    pub fn subscribe(&mut self, now: Time, submission: Submission) -> RequestId {
        let deadline = now + submission.options.time_limit() + GRACE;
        let id = self.take_on(now, deadline);
        let subscription = Subscription {
            submission,
            deadline: Some(deadline),
            converter: None,
        };
        self.subscriptions.all.insert(id, subscription);
        self.subscriptions.unsent.insert(id);
        self.advance(now);
        id
    }

    /// Ends a subscription, with `Cancelled` as its last change.
    pub fn unsubscribe(&mut self, id: RequestId) {
        self.end_subscription(id, Error::NotApplied(Cause::Cancelled));
    }

    /// A subscription's next result with its clock, or the error that has ended it. After a
    /// fail-over, a result may repeat the one before.
    pub fn poll_change(&mut self) -> Option<(RequestId, Clock, Answer)> {
        self.subscriptions.changes.pop_front()
    }

    pub(super) fn send_subscriptions(&mut self) {
        while let Some(&id) = self.subscriptions.unsent.first() {
            let types = Arc::clone(&self.subscriptions.all[&id].submission.types);
            match self.agreement(&types) {
                None => return,
                Some(Err(cause)) => self.end_subscription(id, Error::NotApplied(cause)),
                Some(Ok(converter)) => self.send_subscription(id, converter),
            }
        }
    }

    fn send_subscription(&mut self, id: RequestId, converter: Option<Converter>) {
        self.subscriptions.unsent.remove(&id);
        let Some(subscription) = self.subscriptions.all.get_mut(&id) else {
            return;
        };
        subscription.converter = converter;
        let submission = &subscription.submission;
        let call = to_bytes(&Call::Subscribe {
            id,
            name: submission.types.name,
            arguments: &submission.arguments,
            options: submission.options.after(self.clock),
        });
        self.send_bytes(call, Some(Purpose::Subscribe(id)));
    }

    /// Takes the answer to a subscription. An error is the reason to leave this replica.
    pub(super) fn subscribed(
        &mut self,
        id: RequestId,
        answer: Result<&[u8], Error>,
    ) -> Result<(), String> {
        let subscribed = match answer {
            Ok(bytes) => decode::<Subscribed>(bytes).map_err(|_| super::ANOTHER_VERSION)?,
            Err(Error::NotApplied(Cause::Encoding(_))) => Err(Cause::SubscriptionsUnsupported),
            Err(error) => return Err(error.to_string()),
        };
        match subscribed {
            Ok(()) => self.ask_for_changes(),
            Err(cause) => self.end_subscription(id, Error::NotApplied(cause)),
        }
        Ok(())
    }

    /// Takes the answer to the call for changes. An error is the reason to leave this replica.
    pub(super) fn changed(&mut self, answer: Result<&[u8], Error>) -> Result<(), String> {
        let bytes = answer.map_err(|error| error.to_string())?;
        let changes: Vec<Change<'_>> =
            postcard::from_bytes(bytes).map_err(|_| super::ANOTHER_VERSION)?;
        for Change { id, news } in changes {
            let Some(subscription) = self.subscriptions.all.get_mut(&id) else {
                continue;
            };
            let result = match (news, &subscription.converter) {
                (Ok((clock, bytes)), None) => Ok((clock, bytes.to_vec())),
                (Ok((clock, bytes)), Some(convert)) => {
                    convert(bytes).map(|it| (clock, it)).map_err(result_lost)
                }
                (Err(error), _) => Err(error),
            };
            match result {
                Ok((clock, bytes)) => {
                    subscription.deadline = None;
                    (self.subscriptions.changes).push_back((id, clock, Ok(bytes.into())));
                }
                Err(error) if calls_for_another_replica(&Err(error.clone())) => {
                    return Err(error.to_string());
                }
                Err(Error::NotApplied(Cause::TimedOut | Cause::Overloaded { .. }))
                    if subscription.deadline.is_none() =>
                {
                    self.subscriptions.deferred.insert(id);
                }
                Err(error) => self.end_subscription(id, error),
            }
        }
        self.subscriptions.is_asking = false;
        self.ask_for_changes();
        Ok(())
    }

    fn ask_for_changes(&mut self) {
        if !std::mem::replace(&mut self.subscriptions.is_asking, true) {
            self.send(&Call::Changes, Some(Purpose::Changes));
        }
    }

    pub(super) fn subscription_too_large(&mut self, id: RequestId, max_bytes: usize) {
        let subscription = self.subscriptions.all.get(&id);
        let cause = Cause::TransactionTooLarge {
            len_bytes: subscription.map_or(0, |it| it.submission.arguments.len()),
            max_bytes,
        };
        self.end_subscription(id, Error::NotApplied(cause));
    }

    /// Ends those that have had no first result by `now`, or all of them at `Time::NEVER`.
    pub(super) fn give_up_subscriptions(&mut self, now: Time, cause: &Cause) {
        let all = self.subscriptions.all.iter();
        let overdue = all.filter(|(_, it)| it.deadline.unwrap_or(Time::NEVER) <= now);
        for id in Vec::from_iter(overdue.map(|(&id, _)| id)) {
            self.end_subscription(id, Error::NotApplied(cause.clone()));
        }
    }

    fn end_subscription(&mut self, id: RequestId, error: Error) {
        let subscriptions = &mut self.subscriptions;
        if subscriptions.all.remove(&id).is_none() {
            return;
        }
        (subscriptions.changes).push_back((id, self.clock, Err(Box::new(error))));
        if !subscriptions.unsent.remove(&id) && !subscriptions.deferred.remove(&id) {
            self.send(&Call::Unsubscribe(id), None);
        }
    }
}
