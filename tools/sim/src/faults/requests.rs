//! Who makes requests, and what they wait for.

use std::collections::BTreeMap;
use std::sync::Arc;

use htr::sans_io::ClientLogic;
use htr::{Error, Never, Options, Pending, sans_io};
use htr_paxos::Time;
use htr_tob::rpc::CallId;
use parking_lot::Mutex;

use super::check::{Verdict, ensure};
use super::event::{ConnectionId, MachineId};
use super::subscribers::Subscriber;
use super::workload::{RequestId, Stamp, Version, Work};
use crate::event_queue::Wakeup;

pub type Answer = Result<Stamp, Error<Stamp>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Update,
    /// An update in DU mode alone; a client sends it as a plain update.
    Closure,
    Irrevocable,
    Query,
    /// `Replica::read`; a client sends it as a query.
    Read,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Caller {
    Local(MachineId),
    Remote(usize),
}

#[derive(Debug)]
pub struct Request {
    pub kind: Kind,
    pub work: Work,
    pub options: Options,
    /// It may be answered from no older state.
    pub floor: Version,
}

/// A local caller's request.
pub struct Waiting {
    pub request: RequestId,
    pub pending: Handle,
}

pub enum Handle {
    Fallible(Pending<Stamp, Stamp>),
    Infallible(Pending<Stamp, Never>),
}

impl Handle {
    pub fn is_finished(&self) -> bool {
        match self {
            Self::Fallible(pending) => pending.is_finished(),
            Self::Infallible(pending) => pending.is_finished(),
        }
    }

    pub fn cancel(&self) {
        match self {
            Self::Fallible(pending) => pending.cancel(),
            Self::Infallible(pending) => pending.cancel(),
        }
    }

    pub fn take(self) -> Answer {
        match self {
            Self::Fallible(pending) => pending.wait(),
            Self::Infallible(pending) => pending.wait().map_err(|error| match error {
                Error::NotApplied(cause) => Error::NotApplied(cause),
                Error::Unknown(cause) => Error::Unknown(cause),
                Error::ResultLost(cause) => Error::ResultLost(cause),
            }),
        }
    }
}

/// Replies that the replicas have given, and the network has not taken yet.
pub type Replies = Arc<Mutex<Vec<(ConnectionId, CallId, Vec<u8>)>>>;

#[derive(Default)]
pub struct Client {
    pub logic: ClientLogic,
    /// Counts connections; an event of any but the latest is stale.
    pub serial: u32,
    pub server: Option<MachineId>,
    pub last_tried: MachineId,
    /// When the last call and the last reply arrive, since a connection keeps their order.
    pub arrivals: [Time; 2],
    pub requests: BTreeMap<sans_io::RequestId, Sent>,
    pub subscribers: BTreeMap<sans_io::RequestId, Subscriber>,
    pub wakeup: Wakeup,
    /// The newest version that an answer has shown it.
    pub seen: Version,
}

impl Client {
    /// Its clock is all that keeps its next request from reading behind its last answer.
    pub fn check_clock(&self) -> Verdict {
        let (clock, seen) = (self.logic.clock(), self.seen);
        ensure!(
            clock.0 >= seen as u64,
            RealTime,
            "a client has clock {clock} after seeing version {seen}"
        );
        Ok(())
    }
}

pub struct Sent {
    pub request: RequestId,
    /// It had committed when a connection broke.
    pub unheard: bool,
}
