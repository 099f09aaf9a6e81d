//! What the protocol stores. Each record starts with its version, as an enum's tag.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::log::Kind;
use super::membership::Membership;
use crate::error::Fatal;
use crate::storage::SnapshotReader;
use crate::types::{Ballot, Incarnation, Slot};

#[derive(Serialize, Deserialize)]
enum Versioned<T> {
    V1(T),
}

/// Precedes an entry's value in the log.
#[derive(Debug, Serialize, Deserialize)]
pub struct EntryHead {
    pub ballot: Ballot,
    pub kind: Kind,
    /// The records so far hold the decided values up to here.
    pub decided: Slot,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HardState {
    pub incarnation: Incarnation,
    pub promised: Ballot,
    /// As in [`EntryHead`].
    pub decided: Slot,
    /// `None` until the replica has joined a cluster.
    pub membership: Option<Membership>,
}

/// Precedes the application's part of a snapshot's meta data.
#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotHead {
    pub decided_ballot: Ballot,
    pub origin: Origin,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Origin {
    /// The membership as of the snapshot's slot, or a later one if the writer knew no other.
    Log(Membership),
    /// The first state of any cluster that is bootstrapped on this fingerprint.
    Initial(u64),
}

impl Origin {
    /// Whether a snapshot of this origin is one of the cluster that has the membership `ours`.
    pub fn belongs_to(&self, ours: &Membership) -> bool {
        match self {
            Origin::Log(theirs) => theirs.is_sound() && theirs.cluster == ours.cluster,
            Origin::Initial(fingerprint) => Some(*fingerprint) == ours.initial_snapshot,
        }
    }
}

/// The fingerprint of a snapshot that is an initial one.
pub fn initial_fingerprint(reader: &SnapshotReader) -> Option<u64> {
    match decode::<SnapshotHead>(&reader.info().meta, "an initial snapshot")
        .ok()?
        .0
        .origin
    {
        Origin::Initial(fingerprint) => Some(fingerprint),
        Origin::Log(_) => None,
    }
}

pub fn encode_into(value: &impl Serialize, buffer: &mut Vec<u8>) {
    *buffer = postcard::to_extend(value, std::mem::take(buffer))
        .expect("plain data always encodes into a vector");
}

pub fn encode(record: &impl Serialize) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(48);
    encode_into(&Versioned::V1(record), &mut buffer);
    buffer
}

/// Returns the record and the bytes after it.
pub fn decode<T: DeserializeOwned>(bytes: &Bytes, what: &'static str) -> Result<(T, Bytes), Fatal> {
    let (Versioned::V1(record), rest) =
        postcard::take_from_bytes(bytes).map_err(|_| Fatal::Undecodable(what))?;
    Ok((record, bytes.slice(bytes.len() - rest.len()..)))
}
