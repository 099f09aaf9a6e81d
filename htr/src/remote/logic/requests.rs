//! The states of a client's request: it gets a lane of the session, is sent, is in doubt if the
//! connection breaks, and ends.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use htr_tob::Time;
use htr_tob::rpc::CallId;

use super::shapes::Agreement;
use super::{Action, ClientLogic, Outstanding, Purpose, RequestState};
use crate::api::error::{Cause, Error};
use crate::api::pending::Interest;
use crate::format::codec::to_bytes;
use crate::format::message::{Epoch, Lane, RequestId, SessionId, Ticket};
use crate::remote::link::{PROBE_GAP, Step};
use crate::remote::submission::{Types, result_lost};
use crate::remote::wire::Call;
use crate::replicated::sessions::{Answer, LANES, Resumed};

/// The replica's own answer at a deadline says more than the client can, so it gets this long.
pub(super) const GRACE: Duration = Duration::from_millis(250);

impl ClientLogic {
    /// Oldest first.
    pub(super) fn ids(&self, wanted: impl Fn(&Outstanding) -> bool) -> Vec<RequestId> {
        let requests = self.requests.iter().filter(|(_, request)| wanted(request));
        let mut ids = Vec::from_iter(requests.map(|(&id, _)| id));
        ids.sort_unstable();
        ids
    }

    pub(super) fn deadline(&self, request: &Outstanding) -> Time {
        let options = &request.submission.options;
        if request.lane.is_some() && options.allowance().is_some() {
            // It may be suspended, which only the replica knows: wait while that is in touch.
            let heard = request.began.max(self.link.confirmed_at());
            heard + options.time_limit() + PROBE_GAP + GRACE
        } else if request.state == RequestState::Unsent {
            request.began + options.time_limit()
        } else {
            request.began + options.time_limit() + GRACE
        }
    }

    pub(super) fn advance(&mut self, now: Time) {
        if self.is_idle() {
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
        self.send_subscriptions();
        while self.queries_sent < LANES.into()
            && let Some(id) = self.first_agreed(|it| &it.queries)
        {
            self.queries.remove(&id);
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
                // Both questions share one round trip.
                self.first_agreed(|it| &it.updates);
            }
        }
    }

    /// The oldest of some unsent requests, once the replica is known to understand its type.
    fn first_agreed(&mut self, unsent: fn(&Self) -> &BTreeSet<RequestId>) -> Option<RequestId> {
        loop {
            let id = *unsent(self).first()?;
            let request = self.requests.get_mut(&id)?;
            match self.shapes.get(&request.submission.types) {
                Ok(Ok(converter)) => {
                    request.converter = converter;
                    return Some(id);
                }
                Ok(Err(cause)) => self.give_up(id, cause),
                Err(question) => {
                    let purpose = Purpose::Describe(Arc::clone(&request.submission.types));
                    self.send(&question?, Some(purpose));
                    return None;
                }
            }
        }
    }

    /// What the replica makes of a type. If that is not known yet, it is asked.
    pub(super) fn agreement(&mut self, types: &Arc<Types>) -> Option<Agreement> {
        match self.shapes.get(types) {
            Ok(agreement) => Some(agreement),
            Err(question) => {
                self.send(&question?, Some(Purpose::Describe(Arc::clone(types))));
                None
            }
        }
    }

    fn next_update(&mut self) -> Option<(RequestId, Lane)> {
        let id = self.first_agreed(|it| &it.updates)?;
        let request = self.requests.get_mut(&id)?;
        request.lane = request
            .lane
            .or_else(|| self.free_lanes.pop().map(|it| it.0))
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
        request.state = RequestState::Sent(ticket.map(|ticket| ticket.session));
        let (submission, interest) = (&request.submission, request.interest);
        let call = to_bytes(&Call::Execute {
            name: submission.types.name,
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
        let doubted = self.ids(|it| it.state == RequestState::InDoubt).into_iter();
        let unanswered = (doubted.filter_map(|id| Some((self.requests[&id].lane?, id)))).collect();
        self.send(
            &Call::Resume {
                session,
                epoch,
                unanswered,
            },
            Some(Purpose::Session),
        );
    }

    pub(super) fn resumed(&mut self, now: Time, resumed: Resumed) {
        self.link.confirmed(now);
        self.session
            .get_or_insert((resumed.session, Epoch::default()));
        (self.negotiating, self.stale) = (false, !resumed.complete);
        for (id, answer) in resumed.executed {
            self.finish(id, answer);
        }
        if resumed.complete {
            for id in self.ids(|it| it.state == RequestState::InDoubt) {
                self.requeue(id);
            }
        }
    }

    pub(super) fn requeue(&mut self, id: RequestId) {
        let Some(request) = self.requests.get_mut(&id) else {
            return;
        };
        request.state = RequestState::Unsent;
        if request.interest == Interest::Cancelled {
            self.give_up(id, Cause::Cancelled);
        } else if request.submission.types.is_query {
            self.queries.insert(id);
        } else {
            self.updates.insert(id);
        }
    }

    pub(super) fn answered(&mut self, id: RequestId, answer: Answer) {
        let present = RequestState::Sent(self.session.map(|(session, _)| session));
        if answer
            .as_ref()
            .is_err_and(|it| **it == Error::NotApplied(Cause::SessionEvicted))
            && self.requests.get(&id).is_some_and(|it| it.state == present)
        {
            self.session = None;
        }
        self.finish(id, answer);
    }

    pub(super) fn give_up(&mut self, id: RequestId, cause: Cause) {
        let Some(request) = self.requests.get(&id) else {
            return;
        };
        let error = match (request.state, request.lane) {
            (RequestState::Unsent, _) | (_, None) => Error::NotApplied(cause),
            (RequestState::InDoubt, _) => Error::Unknown(cause),
            (RequestState::Sent(_), Some(lane)) => {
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
        match request.state {
            RequestState::Unsent => drop((self.queries.remove(&id), self.updates.remove(&id))),
            RequestState::Sent(None) => self.queries_sent -= 1,
            RequestState::Sent(Some(_)) | RequestState::InDoubt => {}
        }
        self.free_lanes.extend(request.lane.map(Reverse));
        let answer = match (answer, request.converter) {
            (Ok(result), Some(convert)) => convert(&result)
                .map(Into::into)
                .map_err(|it| Box::new(result_lost(it))),
            (answer, _) => answer,
        };
        self.actions.push_back(Action::Finish(id, answer));
    }

    pub(super) fn send(&mut self, call: &Call<'_>, purpose: Option<Purpose>) {
        self.send_bytes(to_bytes(call), purpose);
    }

    pub(super) fn send_bytes(&mut self, call: Vec<u8>, purpose: Option<Purpose>) {
        self.last_call += 1;
        let id = CallId(self.last_call);
        self.calls.extend(purpose.map(|purpose| (id, purpose)));
        self.actions.push_back(Action::Send(id, call));
    }
}
