//! What a client and a replica say to each other. Only append variants.

use htr_stm_core::Clock;
use htr_stm_core::shape::Shape;
use serde::{Deserialize, Serialize};

use crate::api::error::{Cause, Error};
use crate::api::options::{Options, WireOptions};
use crate::api::pending::Interest;
use crate::format::message::{Epoch, Lane, RequestId, SessionId, Ticket};

/// The highest limit on results under which every reply fits a frame.
pub(crate) const RESULT_BYTES_CEILING: usize = 512 << 20;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Call<'a> {
    Execute {
        name: &'a str,
        arguments: &'a [u8],
        #[serde(with = "WireOptions")]
        options: Options,
        /// A query has none.
        ticket: Option<Ticket>,
    },
    /// Is answered at once; the request's own reply tells what became of it.
    Interest(Lane, RequestId, Interest),
    /// Is answered once the replica has heard from a majority.
    Probe,
    Open,
    Resume {
        session: SessionId,
        epoch: Epoch,
        unanswered: Vec<(Lane, RequestId)>,
    },
    Close(SessionId),
    /// Gives the shape that the client's arguments for a transaction have from now on.
    Describe {
        name: &'a str,
        arguments: Shape,
    },
    /// Is answered at once. The results come by [`Call::Changes`], until the connection closes.
    Subscribe {
        id: RequestId,
        name: &'a str,
        arguments: &'a [u8],
        #[serde(with = "WireOptions")]
        options: Options,
    },
    Unsubscribe(RequestId),
    /// Is answered with a list of [`Change`]s, once one of the connection's subscriptions has any.
    Changes,
}

/// The answer to [`Call::Subscribe`]. A refusal is within it, so that an error outside it shows
/// that the replica does not know the call.
pub(crate) type Subscribed = Result<(), Cause>;

/// A subscription's latest result with its clock, or the error that has ended it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change<'a> {
    pub(crate) id: RequestId,
    #[serde(borrow)]
    pub(crate) news: Result<(Clock, &'a [u8]), Error>,
}

/// The answer to [`Call::Describe`]: the shape of the replica's results, or why it will refuse.
pub(crate) type Described = Result<Shape, Cause>;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reply<'a> {
    /// The replica's clock, at or past whatever the request saw or wrote.
    pub(crate) clock: Clock,
    #[serde(borrow)]
    pub(crate) answer: Result<&'a [u8], Error>,
}
