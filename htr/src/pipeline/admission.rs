//! The first stage, admission control: a new request is accepted, or refused at once.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::reply;
use super::stages::Pipeline;
use crate::api::error::{Cause, Error};
use crate::api::mailbox::Subscriber;
use crate::api::options::Options;
use crate::api::pending::Reply;
use crate::api::subscription::{self, Subscription};
use crate::api::transaction::{Kind, Query, Transaction, marker};
use crate::format::arguments;
use crate::request::Request;
use crate::request::body::Local;
use crate::request::live_query::LiveQuery;

/// Session messages may pass the limit on requests by so many. A client needs one answered to
/// learn the fate of its updates, and even to have one refused.
const SESSION_MESSAGES_EXTRA: usize = 1024;

/// Makes the request of a caller in this process, or tells `reply` why not.
pub(crate) fn local_request<S: 'static, K: 'static, T: Transaction<S, K>>(
    pipeline: &Pipeline<S>,
    transaction: T,
    options: Options,
    reply: impl Reply<T::Output, T::Error>,
) -> Option<Request<S>> {
    let registry = &pipeline.program.registry;
    let replicable = transaction
        .replicable()
        .map_err(|cause| match registry.find(T::WIRE_NAME) {
            Some(_) => cause,
            None => Cause::Unregistered(T::WIRE_NAME.to_owned()),
        });
    match replicable.and_then(|it| Ok((registry.label(&it.0)?, it))) {
        Ok((label, (transaction, arguments))) => {
            let body = Box::new(Local::new(transaction, arguments, reply));
            Some(Request::new(pipeline.cx.now(), label, options, body))
        }
        Err(cause) => {
            reply.send(Err(Error::NotApplied(cause)));
            None
        }
    }
}

/// Takes on the subscription of a caller in this process.
pub(crate) fn subscribe<S: 'static, Q: Query<S>>(
    pipeline: &Pipeline<S>,
    query: Q,
    options: Options,
) -> Subscription<Q::Output> {
    let subscriptions = &pipeline.subscriptions;
    let membership = subscriptions.membership();
    let id = membership.id;
    let (publisher, subscription) = subscription::channel(Arc::new(membership));
    match arguments::encode(query).and_then(|it| LiveQuery::new::<marker::Query, Q>(&it)) {
        Ok(query) => {
            let request = subscriptions.first_run((id, Arc::new(publisher)), query, options);
            submit(pipeline, request);
        }
        Err(cause) => publisher.offer(Err(Error::NotApplied(cause))),
    }
    subscription
}

/// Takes on a new request. It comes back if it can run now.
pub(crate) fn admit<S>(pipeline: &Pipeline<S>, request: Request<S>) -> Option<Request<S>> {
    let cx = &pipeline.cx;
    let requests_max = cx.limits.requests_max;
    let extra = match request.label.kind {
        Kind::Session => SESSION_MESSAGES_EXTRA,
        _ => 0,
    };
    let cause = if cx.unfinished.fetch_add(1, Relaxed) >= requests_max.saturating_add(extra) {
        Cause::Overloaded { requests_max }
    } else if cx.stop.is_closing() {
        cx.stop.cause()
    } else {
        return pipeline.scheduler.await_freshness(request);
    };
    reply::refuse(cx, request, cause);
    None
}

/// Takes on a new request, for a worker to run.
pub(crate) fn submit<S>(pipeline: &Pipeline<S>, request: Request<S>) {
    if let Some(request) = admit(pipeline, request) {
        pipeline.scheduler.enqueue(request);
    }
}
