//! A client's logic, with no socket or clock: pipelining, fail-over and exactly-once execution.

mod requests;
mod shapes;
mod subscriptions;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::sync::Arc;

use htr_stm_core::Clock;
use htr_tob::Time;
use htr_tob::rpc::CallId;
use rustc_hash::FxHashMap;

use super::link::Link;
use super::submission::{Submission, Types};
use super::wire::{Call, Reply};
use crate::api::error::{Cause, Error};
use crate::api::pending::Interest;
use crate::format::arguments::{Converter, Encoded};
use crate::format::codec::decode;
use crate::format::message::{Epoch, Lane, RequestId, SessionId};
use crate::replicated::sessions::Answer;

const ANOTHER_VERSION: &str = "the replica sent a reply of another version";

/// What the driver must do.
#[derive(Debug)]
pub enum Action {
    /// Drop the connection, if there is one, and connect to the next address.
    Connect,
    /// Send this on the connection.
    Send(CallId, Vec<u8>),
    /// A request has finished.
    Finish(RequestId, Answer),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum RequestState {
    /// No replica has it, or ever will from an earlier attempt.
    Unsent,
    /// On the present connection; an update in this session.
    Sent(Option<SessionId>),
    /// It was sent on a connection that is gone. Resuming the session tells its fate.
    InDoubt,
}

struct Outstanding {
    submission: Submission,
    began: Time,
    /// An update keeps its lane, so that a lane's request ids only rise.
    lane: Option<Lane>,
    state: RequestState,
    interest: Interest,
    /// Reads its result, if the replica that it was sent to has another shape for that.
    converter: Option<Converter>,
}

enum Purpose {
    Request(RequestId),
    Probe,
    Session,
    Describe(Arc<Types>),
    Subscribe(RequestId),
    Changes,
}

/// Call `handle_*`, `submit`, `subscribe` and the like in any order, then `poll_action` and
/// `poll_change` until they are empty, then `handle_timeout` at `poll_timeout`.
#[derive(Default)]
pub struct ClientLogic {
    link: Link,
    clock: Clock,
    session: Option<(SessionId, Epoch)>,
    /// Whether the session must be resumed before it takes requests.
    stale: bool,
    /// Whether an `Open` or a `Resume` is on its way.
    negotiating: bool,
    requests: FxHashMap<RequestId, Outstanding>,
    /// Unsent ones, oldest first.
    updates: BTreeSet<RequestId>,
    queries: BTreeSet<RequestId>,
    queries_sent: usize,
    /// Lanes that were used and are free; the lowest goes first, to keep the session small.
    free_lanes: BinaryHeap<Reverse<Lane>>,
    lanes_used: u16,
    calls: FxHashMap<CallId, Purpose>,
    shapes: shapes::Comparisons,
    subscriptions: subscriptions::Subscriptions,
    last_call: u64,
    last_request: RequestId,
    /// No request is overdue before this.
    sweep_due: Option<Time>,
    actions: VecDeque<Action>,
}

impl ClientLogic {
    /// A client with no connection and no session.
    #[cfg(feature = "testing")]
    pub fn new() -> Self {
        ClientLogic::default()
    }

    /// The highest clock that it has seen. None of its later requests reads behind it.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// Takes a request, which ends in one [`Action::Finish`].
    pub fn submit(&mut self, now: Time, submission: Submission) -> RequestId {
        let id = self.take_on(now, now + submission.options.time_limit());
        let request = Outstanding {
            submission,
            began: now,
            lane: None,
            state: RequestState::Unsent,
            interest: Interest::Waiting,
            converter: None,
        };
        self.requests.insert(id, request);
        self.requeue(id);
        self.advance(now);
        id
    }

    /// Names a new request or subscription, which is not overdue before `due`.
    fn take_on(&mut self, now: Time, due: Time) -> RequestId {
        if self.is_idle() {
            self.link.become_busy(now);
        }
        self.sweep_due = Some(self.sweep_due.map_or(due, |other| other.min(due)));
        self.last_request.0 += 1;
        self.last_request
    }

    fn is_idle(&self) -> bool {
        self.requests.is_empty() && self.subscriptions.is_empty()
    }

    /// Asks to stop a request. It still ends in a `Finish` that tells what happened.
    #[cfg(feature = "testing")]
    pub fn cancel(&mut self, id: RequestId) {
        self.set_interest(id, Interest::Cancelled);
    }

    pub(crate) fn set_interest(&mut self, id: RequestId, interest: Interest) {
        let Some(request) = self.requests.get_mut(&id) else {
            return;
        };
        if std::mem::replace(&mut request.interest, interest) == interest {
            return;
        }
        let harmless = request.submission.types.is_query || request.state == RequestState::Unsent;
        match (request.state, request.lane) {
            _ if harmless && interest == Interest::Cancelled => self.give_up(id, Cause::Cancelled),
            (RequestState::Sent(_), Some(lane)) => {
                self.send(&Call::Interest(lane, id, interest), None)
            }
            _ => {}
        }
    }

    /// The connection that [`Action::Connect`] asked for is up.
    pub fn handle_connected(&mut self, now: Time) {
        self.link.connected(now);
        self.advance(now);
    }

    /// The connection has failed or ended. No reply from it may follow.
    pub fn handle_closed(&mut self, now: Time, reason: &str) {
        self.link.closed(now, reason);
        self.calls.clear();
        self.shapes = shapes::Comparisons::default();
        self.subscriptions.connection_lost();
        self.negotiating = false;
        self.queries_sent = 0;
        let present = self.session.map(|(session, _)| session);
        for id in self.ids(|it| matches!(it.state, RequestState::Sent(_))) {
            let Some(request) = self.requests.get_mut(&id) else {
                continue;
            };
            match request.state {
                RequestState::Sent(None) => self.requeue(id),
                RequestState::Sent(session) if session == present => {
                    request.state = RequestState::InDoubt;
                    self.stale = true;
                }
                _ => self.give_up(id, Cause::SessionEvicted),
            }
        }
        self.advance(now);
    }

    /// A call was answered on the present connection.
    pub fn handle_reply(&mut self, now: Time, call: CallId, reply: &[u8]) {
        let Some(purpose) = self.calls.remove(&call) else {
            return;
        };
        let Ok(Reply { clock, answer }) = postcard::from_bytes(reply) else {
            return self.handle_closed(now, ANOTHER_VERSION);
        };
        self.clock = self.clock.max(clock);
        match (purpose, answer) {
            // The session may be refused next, and then nothing has got better.
            (Purpose::Probe, Err(Error::NotApplied(Cause::Overloaded { .. })))
                if self.negotiating =>
            {
                self.link.probe_later(now);
            }
            (Purpose::Probe, Ok(_) | Err(Error::NotApplied(Cause::Overloaded { .. }))) => {
                self.link.confirmed(now);
                self.subscriptions.probe_answered();
            }
            (Purpose::Subscribe(id), answer) => {
                if let Err(reason) = self.subscribed(id, answer) {
                    self.handle_closed(now, &reason);
                }
            }
            (Purpose::Changes, answer) => {
                if let Err(reason) = self.changed(answer) {
                    self.handle_closed(now, &reason);
                }
            }
            (Purpose::Session, Ok(resumed)) => match decode(resumed) {
                Ok(resumed) => self.resumed(now, resumed),
                Err(_) => self.handle_closed(now, ANOTHER_VERSION),
            },
            (Purpose::Session, Err(Error::NotApplied(Cause::SessionEvicted))) => {
                (self.session, self.stale, self.negotiating) = (None, false, false);
                for id in self.ids(|it| it.state == RequestState::InDoubt) {
                    self.give_up(id, Cause::SessionEvicted);
                }
            }
            (Purpose::Describe(types), answer) if self.shapes.answered(&types, &answer) => {}
            (Purpose::Request(id), answer) if !calls_for_another_replica(&answer) => {
                self.answered(id, answer.map(Encoded::from_slice).map_err(Box::new));
            }
            (_, answer) => {
                let reason = answer.err().map(|error| error.to_string());
                self.handle_closed(now, &reason.unwrap_or_default());
            }
        }
        self.advance(now);
    }

    /// A call was not sent, because the replica takes none so large.
    pub fn handle_too_large(&mut self, now: Time, call: CallId, max_bytes: usize) {
        if let Some(&Purpose::Request(id)) = self.calls.get(&call) {
            let len_bytes = self
                .requests
                .get(&id)
                .map_or(0, |it| it.submission.arguments.len());
            let cause = Cause::TransactionTooLarge {
                len_bytes,
                max_bytes,
            };
            self.calls.remove(&call);
            self.answered(id, Err(Box::new(Error::NotApplied(cause))));
            self.advance(now);
        } else if let Some(&Purpose::Subscribe(id)) = self.calls.get(&call) {
            self.calls.remove(&call);
            self.subscription_too_large(id, max_bytes);
        }
    }

    /// Gives up overdue requests, probes the replica, and fails over.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.sweep_due.is_some_and(|due| due <= now) {
            for id in self.ids(|it| self.deadline(it) <= now) {
                self.give_up(id, self.link.trouble());
            }
            self.give_up_subscriptions(now, &self.link.trouble());
            let deadlines = self.requests.values().map(|it| self.deadline(it));
            self.sweep_due = deadlines.chain(self.subscriptions.next_deadline()).min();
        }
        self.advance(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Time {
        match self.is_idle() {
            true => Time::NEVER,
            false => self.sweep_due.unwrap_or(Time::NEVER).min(self.link.due()),
        }
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Fails every request and gives the session back, by the call that it returns.
    pub(crate) fn close(&mut self) -> Option<CallId> {
        let cause = Cause::Stopped("the client was closed".to_owned());
        for id in self.ids(|_| true) {
            self.give_up(id, cause.clone());
        }
        self.give_up_subscriptions(Time::NEVER, &cause);
        let (session, _) = self.session.take().filter(|_| self.link.is_up())?;
        self.send(&Call::Close(session), None);
        Some(CallId(self.last_call))
    }
}

/// Whether the fault lies with this replica, so that resuming elsewhere gives a better answer.
fn calls_for_another_replica(answer: &Result<&[u8], Error>) -> bool {
    matches!(
        answer,
        Err(Error::NotApplied(Cause::Stopped(_) | Cause::SessionMoved)
            | Error::Unknown(Cause::Stopped(_) | Cause::Overtaken))
    )
}
