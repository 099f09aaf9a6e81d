//! What replicas broadcast to each other. These are stored in the log: only append variants.

use std::collections::BTreeSet;

use htr_tob::ReplicaId;
use serde::{Deserialize, Serialize};

use crate::format::codec::encode;

/// Names a client's session. It is random, so a session of a former cluster matches none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SessionId(#[serde(with = "postcard::fixint::le")] pub(crate) u64);

/// Counts a session's connections. A message of an earlier epoch is void.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch(pub(crate) u64);

/// One of a session's places for a request in flight. It keeps its latest request's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Lane(pub(crate) u16);

/// Numbers a client's requests, rising.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId(pub u64);

/// Makes a remote request take effect at most once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) session: SessionId,
    pub(crate) epoch: Epoch,
    pub(crate) lane: Lane,
    pub(crate) request: RequestId,
}

/// Numbers the comparisons of digests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Round(pub(crate) u64);

impl Round {
    pub(crate) fn next(self) -> Round {
        Round(self.0.saturating_add(1))
    }
}

/// The head of an SM request, which the arguments follow.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Invocation<'a> {
    pub(crate) name: &'a str,
    /// Which of the transaction's own classes.
    pub(crate) subclass: usize,
    #[serde(with = "postcard::fixint::le")]
    pub(crate) run: u128,
    #[serde(with = "postcard::fixint::le")]
    pub(crate) unix_micros: u64,
    /// A remote request's ticket, and the limit on its result in bytes.
    pub(crate) session: Option<(Ticket, usize)>,
}

/// A message about a session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SessionMessage {
    /// The limits come with the message, so that eviction follows from the log alone.
    Open {
        session: SessionId,
        sessions_max: usize,
        bytes_max: usize,
    },
    /// Begins an epoch, and asks which of these requests were executed in earlier ones.
    Resume {
        session: SessionId,
        epoch: Epoch,
        unanswered: Vec<(Lane, RequestId)>,
    },
    Close(SessionId),
}

/// The head of every broadcast message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Header<'a> {
    /// A DU run, with a remote request's ticket and result. Its descriptor follows.
    Descriptor(#[serde(borrow)] Option<(Ticket, &'a [u8])>),
    Request(Invocation<'a>),
    Session(SessionMessage),
    /// Every replica notes its digest at this point, and reports it. The voters come with the
    /// message, so that a replay judges the reports as they were judged the first time.
    Compare {
        round: Round,
        voters: BTreeSet<ReplicaId>,
    },
    Report {
        round: Round,
        digest: u64,
    },
    /// From one oracle to all. It changes no state.
    Note(u64),
}

/// How postcard begins the commonest header.
const DESCRIPTOR: u8 = 0;
const NO_SESSION: u8 = 0;

impl<'a> Header<'a> {
    /// Replaces what `buffer` holds.
    pub(crate) fn encode(&self, buffer: &mut Vec<u8>) {
        buffer.clear();
        encode(self, buffer).expect("a header holds plain data");
    }

    /// The header and what follows it.
    #[inline]
    pub(crate) fn decode(message: &'a [u8]) -> postcard::Result<(Header<'a>, &'a [u8])> {
        match message {
            [DESCRIPTOR, NO_SESSION, rest @ ..] => Ok((Header::Descriptor(None), rest)),
            _ => postcard::take_from_bytes(message),
        }
    }

    /// The descriptor of a DU run's message.
    #[inline]
    pub(crate) fn descriptor_in(message: &'a [u8]) -> Option<&'a [u8]> {
        let header = (message.first() == Some(&DESCRIPTOR)).then(|| Header::decode(message));
        Some(header?.ok()?.1)
    }
}
