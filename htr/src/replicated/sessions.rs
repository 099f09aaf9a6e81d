//! The replicated session table, which deduplicates client requests for exactly-once execution.
//!
//! A client that loses its connection resumes its session with a message in the log, which starts a
//! new epoch. From then on every replica ignores the attempts of earlier epochs, and the table says
//! which of them had already been executed. The client takes their results, and sends the other
//! requests again.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::api::error::{Cause, Error};
use crate::format::arguments::Encoded;
use crate::format::message::{Epoch, Lane, RequestId, SessionId, SessionMessage, Ticket};

/// The requests that one session can have in flight.
pub(crate) const LANES: u16 = 1024;

/// An answer to `Resume` takes no further result once it holds this much.
const RESUMED_BYTES_MAX: usize = 1 << 20;

/// What a client is told: the encoded output or rollback error, or why there is neither.
pub(crate) type Answer = Result<Encoded, Box<Error>>;

/// The answer to a [`SessionMessage`] message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Resumed {
    pub(crate) session: SessionId,
    pub(crate) executed: Vec<(RequestId, Answer)>,
    /// If not, the client resumes again for the rest.
    pub(crate) complete: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Session {
    epoch: Epoch,
    used: u64,
    bytes: usize,
    lanes: Vec<Option<(RequestId, Answer)>>,
}

impl Session {
    fn latest(&self, lane: Lane) -> Option<&(RequestId, Answer)> {
        self.lanes.get(usize::from(lane.0))?.as_ref()
    }
}

/// Sessions are shared with a snapshot that is being written, and copied when they change.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Sessions {
    table: BTreeMap<SessionId, Arc<Session>>,
    /// Stands in for time, so that eviction needs no clock.
    uses: u64,
    bytes: usize,
    bytes_max: usize,
}

impl Sessions {
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    /// Whether a table from a snapshot adds up, so that its counters can go on.
    pub(crate) fn is_sound(&self) -> bool {
        let adds_up = |session: &Arc<Session>| {
            let sizes = session.lanes.iter().flatten().map(|(_, it)| size(it));
            session.lanes.len() <= LANES.into() && session.bytes == sizes.sum()
        };
        self.uses < u64::MAX / 2
            && self.table.values().all(adds_up)
            && self.bytes == self.table.values().map(|session| session.bytes).sum()
    }

    /// `Ok` if the request may run now; else what its client is told instead.
    pub(crate) fn admit(&self, ticket: Ticket) -> Result<(), Answer> {
        let refuse = |cause| Err(Err(Box::new(Error::NotApplied(cause))));
        let Some(session) = self.table.get(&ticket.session) else {
            return refuse(Cause::SessionEvicted);
        };
        if ticket.epoch != session.epoch || ticket.lane.0 >= LANES {
            return refuse(Cause::SessionMoved);
        }
        match session.latest(ticket.lane) {
            Some((request, answer)) if *request == ticket.request => Err(answer.clone()),
            // The client gave this request up and has used its lane again.
            Some((request, _)) if *request > ticket.request => refuse(Cause::TimedOut),
            _ => Ok(()),
        }
    }

    /// Keeps the answer to a request that [`admit`](Self::admit) let through.
    pub(crate) fn record(&mut self, ticket: Ticket, answer: Answer) {
        let Some(session) = self.table.get_mut(&ticket.session).map(Arc::make_mut) else {
            return;
        };
        self.uses += 1;
        session.used = self.uses;
        let lane = usize::from(ticket.lane.0);
        if session.lanes.len() <= lane {
            session.lanes.resize(lane + 1, None);
        }
        let added = size(&answer);
        let former = session.lanes[lane].replace((ticket.request, answer));
        let removed = former.map_or(0, |(_, answer)| size(&answer));
        session.bytes = session.bytes + added - removed;
        self.bytes = self.bytes + added - removed;
        while self.bytes > self.bytes_max && self.drop_most_results() {}
    }

    pub(crate) fn apply(&mut self, message: SessionMessage) -> Result<Resumed, Cause> {
        self.uses += 1;
        let session = match message {
            SessionMessage::Open {
                session,
                sessions_max,
                bytes_max,
            } => {
                self.bytes_max = bytes_max;
                self.open(session, sessions_max)?;
                session
            }
            SessionMessage::Resume {
                session,
                epoch,
                unanswered,
            } => return self.resume(session, epoch, &unanswered),
            SessionMessage::Close(session) => {
                self.remove(session);
                session
            }
        };
        Ok(Resumed {
            session,
            executed: Vec::new(),
            complete: true,
        })
    }

    fn open(&mut self, id: SessionId, sessions_max: usize) -> Result<(), Cause> {
        if self.table.contains_key(&id) {
            return Err(Cause::SessionMoved);
        }
        while self.table.len() >= sessions_max {
            let oldest = self.table.iter().min_by_key(|(_, session)| session.used);
            let Some((&oldest, _)) = oldest else { break };
            self.remove(oldest);
        }
        let session = Session {
            used: self.uses,
            ..Session::default()
        };
        self.table.insert(id, Arc::new(session));
        Ok(())
    }

    fn resume(
        &mut self,
        id: SessionId,
        epoch: Epoch,
        unanswered: &[(Lane, RequestId)],
    ) -> Result<Resumed, Cause> {
        let session = self.table.get_mut(&id).ok_or(Cause::SessionEvicted)?;
        if epoch <= session.epoch {
            return Err(Cause::SessionMoved);
        }
        let session = Arc::make_mut(session);
        session.epoch = epoch;
        session.used = self.uses;

        let mut found = unanswered
            .iter()
            .filter_map(|&(lane, request)| session.latest(lane).filter(|(id, _)| *id == request));
        let (mut executed, mut bytes) = (Vec::new(), 0);
        while bytes < RESUMED_BYTES_MAX
            && let Some(entry) = found.next()
        {
            bytes += size(&entry.1);
            executed.push(entry.clone());
        }
        Ok(Resumed {
            session: id,
            executed,
            complete: found.next().is_none(),
        })
    }

    fn remove(&mut self, id: SessionId) {
        if let Some(session) = self.table.remove(&id) {
            self.bytes -= session.bytes;
        }
    }

    /// The session that holds most pays, so that one client cannot push out the others.
    fn drop_most_results(&mut self) -> bool {
        let holders = self.table.values_mut().filter(|session| session.bytes > 0);
        let Some(session) = holders.max_by_key(|session| session.bytes) else {
            return false;
        };
        let session = Arc::make_mut(session);
        for (_, answer) in session.lanes.iter_mut().flatten() {
            if answer.is_ok() {
                *answer = Err(Box::new(Error::ResultLost(Cause::ResultDropped)));
            }
        }
        self.bytes -= std::mem::take(&mut session.bytes);
        true
    }
}

/// Errors count for nothing: a panic's text may differ between replicas.
fn size(answer: &Answer) -> usize {
    answer.as_ref().map_or(0, Encoded::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(sessions: &mut Sessions, id: u64, sessions_max: usize, bytes_max: usize) {
        let session = SessionId(id);
        let open = SessionMessage::Open {
            session,
            sessions_max,
            bytes_max,
        };
        assert_eq!(sessions.apply(open).unwrap().session, session);
    }

    fn ticket(session: u64, epoch: u64, lane: u16, request: u64) -> Ticket {
        Ticket {
            session: SessionId(session),
            epoch: Epoch(epoch),
            lane: Lane(lane),
            request: RequestId(request),
        }
    }

    fn resume(sessions: &mut Sessions, epoch: u64, lanes: &[u16]) -> Result<Resumed, Cause> {
        let unanswered = lanes.iter().map(|&l| (Lane(l), RequestId(l.into())));
        sessions.apply(SessionMessage::Resume {
            session: SessionId(1),
            epoch: Epoch(epoch),
            unanswered: unanswered.collect(),
        })
    }

    fn refused(cause: Cause) -> Result<(), Answer> {
        Err(Err(Box::new(Error::NotApplied(cause))))
    }

    #[test]
    fn resuming_returns_what_ran_and_voids_what_did_not() {
        let mut sessions = Sessions::default();
        open(&mut sessions, 1, 8, 100);
        sessions.record(ticket(1, 0, 0, 0), Ok(vec![7].into()));
        let resumed = resume(&mut sessions, 1, &[0, 1]).unwrap();
        assert_eq!(resumed.executed, [(RequestId(0), Ok(vec![7].into()))]);
        assert_eq!(
            sessions.admit(ticket(1, 0, 1, 1)),
            refused(Cause::SessionMoved)
        );
        assert_eq!(sessions.admit(ticket(1, 1, 1, 1)), Ok(()));
        assert_eq!(sessions.admit(ticket(1, 1, 0, 0)), Err(Ok(vec![7].into())));
        assert_eq!(resume(&mut sessions, 1, &[]), Err(Cause::SessionMoved));
    }

    #[test]
    fn a_table_whose_counters_do_not_add_up_is_unsound() {
        let mut sessions = Sessions::default();
        open(&mut sessions, 1, 8, 100);
        sessions.record(ticket(1, 0, 0, 0), Ok(vec![0; 95].into()));
        sessions.record(ticket(1, 0, 1, 1), Ok(vec![0; 10].into()));
        sessions.record(ticket(1, 0, 2, 2), Ok(vec![0; 10].into()));
        assert!(sessions.is_sound());
        let changes: [fn(&mut Sessions); 3] = [
            |it| it.uses = u64::MAX,
            |it| it.bytes -= 1,
            |it| {
                drop(
                    it.table
                        .values_mut()
                        .map(Arc::make_mut)
                        .next()
                        .unwrap()
                        .lanes
                        .pop(),
                )
            },
        ];
        for change in changes {
            let mut changed = sessions.clone();
            change(&mut changed);
            assert!(!changed.is_sound());
        }
    }

    #[test]
    fn a_request_behind_its_lane_is_void() {
        let mut sessions = Sessions::default();
        open(&mut sessions, 1, 8, 100);
        sessions.record(ticket(1, 0, 0, 5), Ok(vec![].into()));
        assert_eq!(sessions.admit(ticket(1, 0, 0, 4)), refused(Cause::TimedOut));
    }

    #[test]
    fn a_full_table_evicts_the_session_used_longest_ago() {
        let mut sessions = Sessions::default();
        open(&mut sessions, 1, 2, 100);
        open(&mut sessions, 2, 2, 100);
        sessions.record(ticket(1, 0, 0, 0), Ok(vec![].into()));
        open(&mut sessions, 3, 2, 100);
        assert_eq!(
            sessions.admit(ticket(2, 0, 0, 0)),
            refused(Cause::SessionEvicted)
        );
        assert_eq!(sessions.admit(ticket(1, 0, 0, 1)), Ok(()));
    }

    #[test]
    fn too_many_bytes_cost_the_largest_session_its_results_but_not_its_record() {
        let mut sessions = Sessions::default();
        open(&mut sessions, 1, 8, 100);
        open(&mut sessions, 2, 8, 100);
        sessions.record(ticket(1, 0, 0, 0), Ok(vec![0; 95].into()));
        sessions.record(ticket(2, 0, 0, 0), Ok(vec![0; 10].into()));
        let lost = Box::new(Error::ResultLost(Cause::ResultDropped));
        assert_eq!(sessions.admit(ticket(1, 0, 0, 0)), Err(Err(lost)));
        assert_eq!(
            sessions.admit(ticket(2, 0, 0, 0)),
            Err(Ok(vec![0; 10].into()))
        );
    }

    #[test]
    fn large_results_come_back_in_several_answers() {
        let mut sessions = Sessions::default();
        open(&mut sessions, 1, 8, usize::MAX);
        sessions.record(ticket(1, 0, 0, 0), Ok(vec![0; RESUMED_BYTES_MAX].into()));
        sessions.record(ticket(1, 0, 1, 1), Ok(vec![1].into()));
        let first = resume(&mut sessions, 1, &[0, 1]).unwrap();
        assert_eq!((first.executed.len(), first.complete), (1, false));
        let second = resume(&mut sessions, 2, &[1]).unwrap();
        assert_eq!(second.executed, [(RequestId(1), Ok(vec![1].into()))]);
        assert!(second.complete);
    }
}
