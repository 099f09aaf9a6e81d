//! What surrounds every message and record, so that damaged and stray bytes are refused.
//!
//! ```text
//! format (1) | kind (1) | CRC-32 of the cluster's name (4) | replica (8) | payload | CRC-32 (4)
//! ```
//!
//! Numbers are little-endian. A later format must keep the first byte and the last four.

use bytes::BufMut;

use super::error::DecodeError;
use crate::types::ReplicaId;

const FORMAT: u8 = 1;
const ENVELOPE_BYTES: usize = 18;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Message = 1,
    Record = 2,
}

/// The replica that a message goes to, or whose log a record belongs to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Addressee {
    cluster: u32,
    pub id: ReplicaId,
}

impl Addressee {
    pub fn new(cluster_name: &str, id: ReplicaId) -> Addressee {
        let cluster = crc32fast::hash(cluster_name.as_bytes());
        Addressee { cluster, id }
    }

    pub fn peer(self, id: ReplicaId) -> Addressee {
        Addressee { id, ..self }
    }

    /// Encloses the payload that `fill` appends, which has about `len_bytes`.
    pub fn seal(self, kind: Kind, len_bytes: usize, fill: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(ENVELOPE_BYTES + len_bytes);
        bytes.put_slice(&[FORMAT, kind as u8]);
        bytes.put_u32_le(self.cluster);
        bytes.put_u64_le(self.id.0);
        fill(&mut bytes);
        bytes.put_u32_le(crc32fast::hash(&bytes));
        bytes
    }

    /// Returns the payload.
    pub fn open(self, kind: Kind, bytes: &[u8]) -> Result<&[u8], DecodeError> {
        let (contents, checksum) = bytes.split_last_chunk().ok_or(DecodeError::Damaged)?;
        if crc32fast::hash(contents) != u32::from_le_bytes(*checksum) {
            return Err(DecodeError::Damaged);
        }
        if let Some(&format) = contents.first().filter(|it| **it > FORMAT) {
            return Err(DecodeError::NewerFormat(format));
        }
        let Some((&[FORMAT, found, c0, c1, c2, c3, id @ ..], payload)) =
            contents.split_first_chunk::<14>()
        else {
            return Err(DecodeError::Damaged);
        };
        let id = ReplicaId(u64::from_le_bytes(id));
        if found != kind as u8 {
            Err(DecodeError::Malformed(match kind {
                Kind::Message => "they are not a message",
                Kind::Record => "they are not a record",
            }))
        } else if u32::from_le_bytes([c0, c1, c2, c3]) != self.cluster {
            Err(DecodeError::OtherCluster)
        } else if id != self.id {
            Err(DecodeError::OtherReplica(id))
        } else {
            Ok(payload)
        }
    }
}
