//! A client's logic, with no socket or clock: pipelining, fail-over and exactly-once execution.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use htr_stm_core::Clock;
use htr_tob::Time;
use htr_tob::rpc::CallId;

use super::link::{Link, PROBE_GAP, Step};
use super::submission::Submission;
use super::wire::{Call, Reply, to_bytes};
use crate::api::pending::Interest;
use crate::api::transaction::decode;
use crate::error::{Cause, Error};
use crate::message::{Epoch, Lane, RequestId, SessionId, Ticket};
use crate::sessions::{Answer, LANES, Resumed};

/// The replica's own answer at a deadline says more than the client can, so it gets this long.
const GRACE: Duration = Duration::from_millis(250);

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
enum Whereabouts {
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
    whereabouts: Whereabouts,
    interest: Interest,
}

enum Purpose {
    Request(RequestId),
    Probe,
    Session,
}

/// Call `handle_*`, `submit` and `cancel` in any order, then `poll_action` until it is empty,
/// then `handle_timeout` at `poll_timeout`.
#[derive(Default)]
pub struct ClientLogic {
    link: Link,
    clock: Clock,
    session: Option<(SessionId, Epoch)>,
    /// Whether the session must be resumed before it takes requests.
    stale: bool,
    /// Whether an `Open` or a `Resume` is on its way.
    negotiating: bool,
    requests: BTreeMap<RequestId, Outstanding>,
    /// Unsent ones, oldest first.
    updates: BTreeSet<RequestId>,
    queries: BTreeSet<RequestId>,
    queries_sent: usize,
    /// Lanes that were used and are free; the lowest goes first, to keep the session small.
    free_lanes: BTreeSet<Lane>,
    lanes_used: u16,
    calls: BTreeMap<CallId, Purpose>,
    last_call: u64,
    last_request: RequestId,
    /// No request is overdue before this.
    sweep_due: Option<Time>,
    actions: VecDeque<Action>,
}

impl ClientLogic {
    /// A client with no connection and no session.
    pub fn new() -> Self {
        ClientLogic::default()
    }

    /// The highest clock that it has seen. None of its later requests reads behind it.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// Takes a request, which ends in one [`Action::Finish`].
    pub fn submit(&mut self, now: Time, submission: Submission) -> RequestId {
        if self.requests.is_empty() {
            self.link.become_busy(now);
        }
        self.last_request.0 += 1;
        let id = self.last_request;
        let due = now + submission.options.patience();
        self.sweep_due = Some(self.sweep_due.map_or(due, |other| other.min(due)));
        let request = Outstanding {
            submission,
            began: now,
            lane: None,
            whereabouts: Whereabouts::Unsent,
            interest: Interest::Waiting,
        };
        self.requests.insert(id, request);
        self.requeue(id);
        self.advance(now);
        id
    }

    /// Asks to stop a request. It still ends in a `Finish` that tells what happened.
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
        let harmless = request.submission.query || request.whereabouts == Whereabouts::Unsent;
        match (request.whereabouts, request.lane) {
            _ if harmless && interest == Interest::Cancelled => self.give_up(id, Cause::Cancelled),
            (Whereabouts::Sent(_), Some(lane)) => {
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
        self.negotiating = false;
        self.queries_sent = 0;
        let present = self.session.map(|(session, _)| session);
        for id in self.ids(|it| matches!(it.whereabouts, Whereabouts::Sent(_))) {
            let Some(request) = self.requests.get_mut(&id) else {
                continue;
            };
            match request.whereabouts {
                Whereabouts::Sent(None) => self.requeue(id),
                Whereabouts::Sent(session) if session == present => {
                    request.whereabouts = Whereabouts::InDoubt;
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
            return self.handle_closed(now, "the replica sent a reply of another version");
        };
        self.clock = self.clock.max(clock);
        match (purpose, answer) {
            (Purpose::Probe, Ok(_) | Err(Error::NotApplied(Cause::Overloaded { .. }))) => {
                self.link.confirmed(now);
            }
            (Purpose::Session, Ok(resumed)) => match decode(resumed) {
                Ok(resumed) => self.resumed(now, resumed),
                Err(_) => self.handle_closed(now, "the replica sent a reply of another version"),
            },
            (Purpose::Session, Err(Error::NotApplied(Cause::SessionEvicted))) => {
                (self.session, self.stale, self.negotiating) = (None, false, false);
                for id in self.ids(|it| it.whereabouts == Whereabouts::InDoubt) {
                    self.give_up(id, Cause::SessionEvicted);
                }
            }
            (Purpose::Request(id), answer) if !calls_for_another_replica(&answer) => {
                self.answered(id, answer.map(<[u8]>::to_vec).map_err(Box::new));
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
        }
    }

    /// Gives up overdue requests, probes the replica, and fails over.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.sweep_due.is_some_and(|due| due <= now) {
            for id in self.ids(|it| self.deadline(it) <= now) {
                self.give_up(id, self.link.trouble());
            }
            self.sweep_due = self.requests.values().map(|it| self.deadline(it)).min();
        }
        self.advance(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Time {
        match self.sweep_due {
            Some(due) if !self.requests.is_empty() => due.min(self.link.due()),
            _ => Time::NEVER,
        }
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Fails every request and gives the session back, by the call that it returns.
    pub(crate) fn close(&mut self) -> Option<CallId> {
        for id in self.ids(|_| true) {
            self.give_up(id, Cause::Stopped("the client was closed".to_owned()));
        }
        let (session, _) = self.session.take().filter(|_| self.link.is_up())?;
        self.send(&Call::Close(session), None);
        Some(CallId(self.last_call))
    }

    fn ids(&self, wanted: impl Fn(&Outstanding) -> bool) -> Vec<RequestId> {
        let requests = self.requests.iter().filter(|(_, request)| wanted(request));
        requests.map(|(&id, _)| id).collect()
    }

    fn deadline(&self, request: &Outstanding) -> Time {
        let options = &request.submission.options;
        if request.lane.is_some() && options.allowance().is_some() {
            // It may be suspended, which only the replica knows: wait while that is in touch.
            let heard = request.began.max(self.link.confirmed_at());
            heard + options.patience() + PROBE_GAP + GRACE
        } else if request.whereabouts == Whereabouts::Unsent {
            request.began + options.patience()
        } else {
            request.began + options.patience() + GRACE
        }
    }

    fn advance(&mut self, now: Time) {
        if self.requests.is_empty() {
            return;
        }
        match self.link.step(now) {
            Some(Step::Connect) => self.actions.push_back(Action::Connect),
            Some(Step::Probe) => self.send(&Call::Probe, Some(Purpose::Probe)),
            Some(Step::GiveUp) => {
                return self.handle_closed(now, "the replica reaches no majority");
            }
            None => {}
        }
        if !self.link.is_up() {
            return;
        }
        while self.queries_sent < LANES.into()
            && let Some(id) = self.queries.pop_first()
        {
            self.queries_sent += 1;
            self.transmit(now, id, None);
        }
        match self.session {
            _ if self.negotiating => {}
            Some((session, epoch)) if self.stale => self.resume(session, Epoch(epoch.0 + 1)),
            Some((session, epoch)) => {
                while let Some((request, lane)) = self.next_update() {
                    self.transmit(
                        now,
                        request,
                        Some(Ticket {
                            session,
                            epoch,
                            lane,
                            request,
                        }),
                    );
                }
            }
            None if self.updates.is_empty() => {}
            None => {
                self.negotiating = true;
                self.send(&Call::Open, Some(Purpose::Session));
            }
        }
    }

    fn next_update(&mut self) -> Option<(RequestId, Lane)> {
        let id = *self.updates.first()?;
        let request = self.requests.get_mut(&id)?;
        request.lane = request
            .lane
            .or_else(|| self.free_lanes.pop_first())
            .or_else(|| {
                let lane = (self.lanes_used < LANES).then_some(Lane(self.lanes_used))?;
                self.lanes_used += 1;
                Some(lane)
            });
        let lane = request.lane?;
        self.updates.pop_first();
        Some((id, lane))
    }

    fn transmit(&mut self, now: Time, id: RequestId, ticket: Option<Ticket>) {
        let Some(request) = self.requests.get_mut(&id) else {
            return;
        };
        request.whereabouts = Whereabouts::Sent(ticket.map(|ticket| ticket.session));
        let (submission, interest) = (&request.submission, request.interest);
        let call = to_bytes(&Call::Execute {
            name: submission.name,
            arguments: &submission.arguments,
            options: submission
                .options
                .remainder(now - request.began)
                .after(self.clock),
            ticket,
        });
        self.send_bytes(call, Some(Purpose::Request(id)));
        if let Some(ticket) = ticket.filter(|_| interest != Interest::Waiting) {
            self.send(&Call::Interest(ticket.lane, id, interest), None);
        }
    }

    fn resume(&mut self, session: SessionId, epoch: Epoch) {
        (self.session, self.negotiating) = (Some((session, epoch)), true);
        let doubted = self
            .requests
            .iter()
            .filter(|(_, it)| it.whereabouts == Whereabouts::InDoubt);
        let unanswered = doubted
            .filter_map(|(&id, it)| Some((it.lane?, id)))
            .collect();
        self.send(
            &Call::Resume {
                session,
                epoch,
                unanswered,
            },
            Some(Purpose::Session),
        );
    }

    fn resumed(&mut self, now: Time, resumed: Resumed) {
        self.link.confirmed(now);
        self.session
            .get_or_insert((resumed.session, Epoch::default()));
        (self.negotiating, self.stale) = (false, !resumed.complete);
        for (id, answer) in resumed.executed {
            self.finish(id, answer);
        }
        if resumed.complete {
            for id in self.ids(|it| it.whereabouts == Whereabouts::InDoubt) {
                self.requeue(id);
            }
        }
    }

    fn requeue(&mut self, id: RequestId) {
        let Some(request) = self.requests.get_mut(&id) else {
            return;
        };
        request.whereabouts = Whereabouts::Unsent;
        if request.interest == Interest::Cancelled {
            self.give_up(id, Cause::Cancelled);
        } else if request.submission.query {
            self.queries.insert(id);
        } else {
            self.updates.insert(id);
        }
    }

    fn answered(&mut self, id: RequestId, answer: Answer) {
        let present = Whereabouts::Sent(self.session.map(|(session, _)| session));
        if answer
            .as_ref()
            .is_err_and(|it| **it == Error::NotApplied(Cause::SessionEvicted))
            && self
                .requests
                .get(&id)
                .is_some_and(|it| it.whereabouts == present)
        {
            self.session = None;
        }
        self.finish(id, answer);
    }

    fn give_up(&mut self, id: RequestId, cause: Cause) {
        let Some(request) = self.requests.get(&id) else {
            return;
        };
        let error = match (request.whereabouts, request.lane) {
            (Whereabouts::Unsent, _) | (_, None) => Error::NotApplied(cause),
            (Whereabouts::InDoubt, _) => Error::Unknown(cause),
            (Whereabouts::Sent(_), Some(lane)) => {
                if self.link.is_up() {
                    self.send(&Call::Interest(lane, id, Interest::Cancelled), None);
                }
                Error::Unknown(cause)
            }
        };
        self.finish(id, Err(Box::new(error)));
    }

    fn finish(&mut self, id: RequestId, answer: Answer) {
        let Some(request) = self.requests.remove(&id) else {
            return;
        };
        match request.whereabouts {
            Whereabouts::Unsent => drop((self.queries.remove(&id), self.updates.remove(&id))),
            Whereabouts::Sent(None) => self.queries_sent -= 1,
            Whereabouts::Sent(Some(_)) | Whereabouts::InDoubt => {}
        }
        self.free_lanes.extend(request.lane);
        self.actions.push_back(Action::Finish(id, answer));
    }

    fn send(&mut self, call: &Call<'_>, purpose: Option<Purpose>) {
        self.send_bytes(to_bytes(call), purpose);
    }

    fn send_bytes(&mut self, call: Vec<u8>, purpose: Option<Purpose>) {
        self.last_call += 1;
        let id = CallId(self.last_call);
        self.calls.extend(purpose.map(|purpose| (id, purpose)));
        self.actions.push_back(Action::Send(id, call));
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
