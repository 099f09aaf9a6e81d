//! What replicas broadcast to each other. These are stored in the log: only append variants.

use std::collections::BTreeSet;

use htr_tob::ReplicaId;
use serde::{Deserialize, Serialize};

use super::catalogue::Edition;
use super::codec::{encode, to_bytes};
use super::upgrade::{Announcement, SwitchMessage};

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
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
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
    /// The slot of its `Compare` follows, except from the first release.
    Report {
        round: Round,
        digest: u64,
    },
    /// From one oracle to all. It changes no state.
    Note(u64),
    /// Comes before a descriptor or a request that was made after a switch, and names its edition.
    Edition(Edition),
    Switch(SwitchMessage),
}

/// How postcard begins the commonest headers.
const DESCRIPTOR: u8 = 0;
const REQUEST: u8 = 1;
const NO_SESSION: u8 = 0;
const SESSION: u8 = 1;
const EDITION: u8 = 6;

/// An announcement follows a report on this round, which never begins. So a replica of the first
/// release passes over it.
pub(crate) const ANNOUNCEMENT_ROUND: Round = Round(0);

pub(crate) fn announce(announcement: &Announcement) -> Vec<u8> {
    let (round, digest) = (ANNOUNCEMENT_ROUND, 0);
    to_bytes(&(Header::Report { round, digest }, announcement))
}

/// Reads the headers of transactions, which serde would take byte by byte. Where it gives `None`,
/// serde has the last word.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    fn fixed<const N: usize>(&mut self) -> Option<[u8; N]> {
        let bytes;
        (bytes, self.0) = self.0.split_first_chunk()?;
        Some(*bytes)
    }

    /// Takes no varint of as many bytes as postcard allows for a `T`, since that needs checks.
    #[inline]
    fn varint<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut value = 0;
        for shift in (0..size_of::<T>()).map(|byte| 7 * byte) {
            let [byte] = self.fixed()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return value.try_into().ok();
            }
        }
        None
    }

    #[inline]
    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.varint()?;
        self.0.split_off(..len)
    }

    /// A ticket, if there is one, and what goes with it.
    #[inline]
    fn session<T>(&mut self, rest: fn(&mut Self) -> Option<T>) -> Option<Option<(Ticket, T)>> {
        let ticket = match self.fixed()? {
            [NO_SESSION] => return Some(None),
            [SESSION] => Ticket {
                session: SessionId(u64::from_le_bytes(self.fixed()?)),
                epoch: Epoch(self.varint()?),
                lane: Lane(self.varint()?),
                request: RequestId(self.varint()?),
            },
            _ => return None,
        };
        Some(Some((ticket, rest(self)?)))
    }

    #[inline]
    fn header(&mut self) -> Option<Header<'a>> {
        match self.fixed()? {
            [DESCRIPTOR] => Some(Header::Descriptor(self.session(Self::bytes)?)),
            [REQUEST] => Some(Header::Request(Invocation {
                name: str::from_utf8(self.bytes()?).ok()?,
                subclass: self.varint()?,
                run: u128::from_le_bytes(self.fixed()?),
                unix_micros: u64::from_le_bytes(self.fixed()?),
                session: self.session(Self::varint)?,
            })),
            _ => None,
        }
    }
}

impl<'a> Header<'a> {
    /// Replaces what `buffer` holds.
    pub(crate) fn encode(&self, edition: Edition, buffer: &mut Vec<u8>) {
        buffer.clear();
        let mut put = |header| encode(header, buffer).expect("a header holds plain data");
        let prefix = Header::Edition(edition);
        if edition != Edition(0) {
            put(&prefix);
        }
        match self {
            Header::Descriptor(None) => buffer.extend([DESCRIPTOR, NO_SESSION]),
            header => put(header),
        }
    }

    /// The edition, the header and what follows it.
    #[inline]
    pub(crate) fn decode(message: &'a [u8]) -> postcard::Result<(Edition, Header<'a>, &'a [u8])> {
        let (edition, message) = split_edition(message)?;
        let mut fields = Fields(message);
        let (header, rest) = match fields.header() {
            Some(header) => (header, fields.0),
            None => postcard::take_from_bytes(message)?,
        };
        Ok((edition, header, rest))
    }

    /// The descriptor of a DU run's message.
    #[inline]
    pub(crate) fn descriptor_in(message: &'a [u8]) -> Option<&'a [u8]> {
        match split_edition(message).ok()?.1 {
            message @ [DESCRIPTOR, ..] => Some(Header::decode(message).ok()?.2),
            _ => None,
        }
    }
}

#[inline]
fn split_edition(message: &[u8]) -> postcard::Result<(Edition, &[u8])> {
    match message {
        [EDITION, rest @ ..] => postcard::take_from_bytes(rest),
        _ => Ok((Edition(0), message)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_cuts_decode_what_postcard_does() {
        let long = "n".repeat(128);
        for number in [0, 127, 128, 1 << 14, (1 << 56) - 1, 1 << 56, u64::MAX] {
            let ticket = Ticket {
                session: SessionId(!number),
                epoch: Epoch(number),
                lane: Lane(number as u16),
                request: RequestId(number / 2),
            };
            for (name, ticket) in [("", None), ("é", Some(ticket)), (&long, Some(ticket))] {
                let request = Header::Request(Invocation {
                    name,
                    subclass: number as usize / 3,
                    run: u128::MAX / 3 - 1,
                    unix_micros: u64::MAX / 5 - 1,
                    session: ticket.map(|it| (it, number as usize)),
                });
                let descriptor = Header::Descriptor(ticket.map(|it| (it, name.as_bytes())));
                for header in [request, descriptor] {
                    let message = to_bytes(&(&header, 7_u8));
                    assert_eq!(Header::decode(&message), Ok((Edition(0), header, &[7][..])));
                    assert!(
                        (0..message.len() - 1).all(|it| Header::decode(&message[..it]).is_err())
                    );
                }
            }
        }
    }
}
