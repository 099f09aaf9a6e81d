//! What replicas say to each other. A frame is a postcard [`Envelope`], a postcard [`Message`]
//! and then a body of raw bytes. Postcard is positional: only append variants.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::log::{Entry, Kind};
use super::membership::{Membership, Reconfiguration};
use crate::error::BadMessage;
use crate::types::{Ballot, ClusterId, Incarnation, ReplicaId, Slot};

/// No log gets this long, so that sums of slots cannot overflow.
pub const SLOT_MAX: Slot = Slot(1 << 62);
/// No correct acceptor holds an entry this far past what it knows to be decided.
pub const REPORT_SLOTS_MAX: u64 = 1 << 16;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// `None` until the sender has joined a cluster.
    pub cluster: Option<ClusterId>,
    pub incarnation: Incarnation,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Message {
    /// "I have no state."
    Hello(Hello),
    /// The answer of a replica that has.
    Welcome {
        nonce: u64,
        membership: Membership,
    },
    /// The body holds [`Vitals`].
    Gossip(Gossip),
    /// "Would you follow me?" It binds nobody.
    PreVote {
        nonce: u64,
        decided: Slot,
    },
    PreVoteGranted {
        nonce: u64,
        promised: Ballot,
    },
    /// Phase 1a, for all slots above `after`.
    Prepare {
        ballot: Ballot,
        after: Slot,
    },
    /// Phase 1b. The body holds the values.
    Promise(Promise),
    /// Phase 2a, or a heartbeat. The body is the value, or a heartbeat's [`LeaderNote`].
    Accept(Accept),
    /// Phase 2b, for a whole prefix of the log.
    Ack(Ack),
    Reject {
        promised: Ballot,
    },
    /// The leader asks the receiver to succeed it.
    TakeOver {
        ballot: Ballot,
        decided: Slot,
    },
    Fetch(Fetch),
    /// Decided entries in answer to a fetch. The body holds the values.
    Learn {
        request: u64,
        entries: Vec<Listed>,
    },
    /// Part of a snapshot in answer to a fetch. The body holds it.
    Chunk(Chunk),
    /// "I have answered that fetch before", so the answer was lost.
    Answered {
        request: u64,
    },
    /// The note and the body are for the layer above, at the leader.
    Forward {
        origin: ReplicaId,
        note: u64,
    },
    Read {
        origin: ReplicaId,
        token: u64,
    },
    ReadIndex {
        origin: ReplicaId,
        token: u64,
        index: Slot,
    },
    /// To a removed replica: "I will remember this membership without you."
    ConfirmRemoval(Membership),
    /// "That was my last fetch", so the log need not be kept for the sender.
    Release {
        request: u64,
    },
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Hello {
    /// A checksum of the ids in the sender's cluster file.
    pub members_checksum: u32,
    /// The fingerprint of the initial snapshot that the sender holds.
    pub initial_snapshot: Option<u64>,
    /// A welcome must repeat it.
    pub nonce: u64,
    /// The bootstrap coordinator's attempt, or the last one that the sender has heard of.
    pub attempt: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Gossip {
    pub promised: Ballot,
    pub decided: Slot,
    /// The leader with which the sender is in step, both ways.
    pub leader: Option<Ballot>,
    /// The sender leads or is trying to.
    pub contending: bool,
    /// The sender hears the receiver, and would answer its fetches.
    pub serves: bool,
}

/// How a replica is doing. The first release sends none, and ignores them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Vitals {
    /// Drawn at each start.
    pub process: u64,
    /// The sender's clock in nanoseconds, to be sent back at once.
    pub probe: Option<u64>,
    /// The process and the clock of the probe that this answers.
    pub echo: Option<(u64, u64)>,
    /// Its disk or its application does not keep up.
    pub is_overloaded: bool,
    pub is_short_of_space: bool,
    /// What its data folder held when the process started.
    pub found: Watermark,
    /// What it holds now.
    pub synced: Watermark,
    /// What the receiver is known to have synced.
    pub witnessed: Option<Witnessed>,
    /// The latest that the sender knows of, the oldest first.
    pub terms: Vec<Term>,
}

/// What the phase 1 of a ballot has shown: no lower ballot decided anything past a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    pub ballot: Ballot,
    pub after: Slot,
}

/// How far a data folder has come. Neither part falls while the incarnation lasts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermark {
    pub promised: Ballot,
    pub decided: Slot,
}

impl Watermark {
    pub fn covers(self, other: Watermark) -> bool {
        self.promised >= other.promised && self.decided >= other.decided
    }
}

/// A watermark, and the process that announced it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Witnessed {
    pub incarnation: Incarnation,
    pub process: u64,
    pub synced: Watermark,
}

/// What a leader adds to a heartbeat. The first release adds none, and ignores it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct LeaderNote {
    /// The leader has voted for every entry that it sends up to this slot.
    pub vote: Slot,
}

/// Reads a body that a later version may have made longer, or an earlier one left out.
pub fn extension<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
    postcard::from_bytes(body).ok()
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Promise {
    pub ballot: Ballot,
    /// Repeats the prepare.
    pub after: Slot,
    /// Entries up to here are not reported. The candidate must learn them.
    pub decided: Slot,
    pub entries: Vec<Listed>,
    /// The frame is full. The candidate asks again from the last entry.
    pub more: bool,
}

impl Promise {
    /// The reported entries, with their values from `body`.
    pub fn unpack(&self, body: Bytes) -> Result<Vec<(Slot, Entry)>, BadMessage> {
        let is_too_far = |it: &Listed| it.slot.0.saturating_sub(self.decided.0) > REPORT_SLOTS_MAX;
        let entries = unpack(&self.entries, body)?;
        if self.entries.iter().any(is_too_far) {
            return Err(BadMessage::Malformed(
                "a promise reports an impossible slot",
            ));
        }
        Ok(entries)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Accept {
    pub ballot: Ballot,
    /// The entry's slot. In a heartbeat, the slot that will be sent next, which reveals losses.
    pub slot: Slot,
    /// `None` in a heartbeat.
    pub kind: Option<Kind>,
    pub decided: Slot,
    /// A follower that lacks a slot up to here must fetch it elsewhere.
    pub trimmed: Slot,
    /// How often the leader has gone back to resend to this follower.
    pub rewinds: u64,
    /// The latest round of confirmations for read barriers.
    pub round: u64,
    /// The leader hears this follower.
    pub hears: bool,
    pub wants_ack: bool,
    /// How saturated the leader's network is, in 255ths.
    pub load: u8,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ack {
    pub ballot: Ballot,
    /// Every slot up to here is decided, or accepted under `ballot`.
    pub received: Slot,
    /// The same, and synced. This is the vote.
    pub durable: Slot,
    pub decided: Slot,
    /// The application has taken every slot up to here.
    pub delivered: Slot,
    pub round: u64,
    /// Something was lost after the leader's rewind of this number.
    pub gap: Option<u64>,
    /// The follower wants no more entries for now.
    pub full: bool,
}

/// Asks for what follows `decided`. Repeated every tick, which keeps the log behind it pinned.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fetch {
    pub request: u64,
    pub decided: Slot,
    pub delivered: Slot,
    pub resume: Option<Resume>,
    /// False while the sender has no room for an answer.
    pub wanted: bool,
}

/// How far a snapshot has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resume {
    /// Tells apart two snapshots of one slot, whose bytes may differ.
    pub edition: u64,
    pub offset: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Chunk {
    pub request: u64,
    pub slot: Slot,
    pub len_bytes: u64,
    pub at: Resume,
}

impl Chunk {
    /// The offset at which `body` ends, if it lies within the snapshot.
    pub fn end(&self, body: &[u8]) -> Result<u64, BadMessage> {
        let end = self.at.offset.saturating_add(body.len() as u64);
        if body.is_empty() || end > self.len_bytes || self.slot > SLOT_MAX {
            return Err(BadMessage::Malformed("a chunk lies outside its snapshot"));
        }
        Ok(end)
    }
}

/// Describes one of several values in a body.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    slot: Slot,
    ballot: Ballot,
    kind: Kind,
    len_bytes: usize,
}

pub fn decode(frame: Bytes) -> Result<(Envelope, Message, Bytes), BadMessage> {
    let ((envelope, message), rest) = postcard::take_from_bytes::<(Envelope, Message)>(&frame)
        .map_err(|_| BadMessage::Malformed("it does not decode"))?;
    let body = frame.slice(frame.len() - rest.len()..);
    let sound = match &message {
        Message::Hello(_) => envelope.cluster.is_none(),
        Message::Welcome { membership, .. } | Message::ConfirmRemoval(membership) => {
            membership.is_sound() && envelope.cluster == Some(membership.cluster)
        }
        Message::Accept(Accept {
            kind: Some(kind), ..
        }) if !is_sound(*kind, &body) => false,
        _ => envelope.cluster.is_some(),
    };
    if !sound {
        return Err(BadMessage::Malformed("it contradicts itself"));
    }
    Ok((envelope, message, body))
}

fn is_sound(kind: Kind, value: &[u8]) -> bool {
    kind != Kind::Membership || Reconfiguration::decode(value).is_some()
}

/// Entries for one frame.
#[derive(Debug, Default)]
pub struct Page {
    pub entries: Vec<Listed>,
    pub body: Bytes,
    pub more: bool,
}

/// Takes at least one entry, and then as many as fit.
pub fn pack<'a>(entries: impl Iterator<Item = (Slot, &'a Entry)>, bytes_max: usize) -> Page {
    let mut page = Page::default();
    let mut body = Vec::new();
    let mut cost_bytes = 0;
    for (slot, entry) in entries {
        cost_bytes += entry.cost_bytes();
        if cost_bytes > bytes_max && !page.entries.is_empty() {
            page.more = true;
            break;
        }
        let len_bytes = entry.value.len();
        page.entries.push(Listed {
            slot,
            ballot: entry.ballot,
            kind: entry.kind,
            len_bytes,
        });
        body.extend_from_slice(&entry.value);
    }
    page.body = body.into();
    page
}

pub fn unpack(list: &[Listed], mut body: Bytes) -> Result<Vec<(Slot, Entry)>, BadMessage> {
    let unpack_one = |listed: &Listed| {
        let value = (listed.len_bytes <= body.len()).then(|| body.split_to(listed.len_bytes));
        let value = value.filter(|value| is_sound(listed.kind, value));
        let value = value.ok_or(BadMessage::Malformed("an entry is cut or does not decode"))?;
        Ok((
            listed.slot,
            Entry {
                ballot: listed.ballot,
                kind: listed.kind,
                value,
            },
        ))
    };
    list.iter().map(unpack_one).collect()
}
