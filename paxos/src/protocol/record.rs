//! What the protocol stores. Each record starts with its version, as an enum's tag.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::entry::Kind;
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
pub(super) struct EntryHead {
    pub ballot: Ballot,
    pub kind: Kind,
    /// The records so far hold the decided values up to here.
    pub decided: Slot,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct HardState {
    pub incarnation: Incarnation,
    pub promised: Ballot,
    /// As in [`EntryHead`].
    pub decided: Slot,
    /// `None` until the replica has joined a cluster.
    pub membership: Option<Membership>,
}

/// Precedes the application's part of a snapshot's meta data.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct SnapshotHead {
    pub decided_ballot: Ballot,
    pub origin: Origin,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Origin {
    /// The membership as of the snapshot's slot, or a later one if the writer knew no other.
    Log(Membership),
    /// The first state of any cluster that is founded on this fingerprint.
    Seed(u64),
}

/// The fingerprint of a snapshot that is a seed.
pub(super) fn seed_of(reader: &SnapshotReader) -> Option<u64> {
    match decode::<SnapshotHead>(&reader.info().meta, "a seed")
        .ok()?
        .0
        .origin
    {
        Origin::Seed(fingerprint) => Some(fingerprint),
        Origin::Log(_) => None,
    }
}

pub(super) fn encode_into(value: &impl Serialize, buffer: &mut Vec<u8>) {
    *buffer = postcard::to_extend(value, std::mem::take(buffer))
        .expect("plain data always encodes into a vector");
}

pub(super) fn encode(record: &impl Serialize) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(48);
    encode_into(&Versioned::V1(record), &mut buffer);
    buffer
}

/// Returns the record and the bytes after it.
pub(super) fn decode<T: DeserializeOwned>(
    bytes: &Bytes,
    what: &'static str,
) -> Result<(T, Bytes), Fatal> {
    let (Versioned::V1(record), rest) =
        postcard::take_from_bytes(bytes).map_err(|_| Fatal::Undecodable(what))?;
    Ok((record, bytes.slice(bytes.len() - rest.len()..)))
}
