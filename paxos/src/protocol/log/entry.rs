//! What one slot of the log holds.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::types::Ballot;

/// What an entry costs beyond its value, in memory or in a frame.
const OVERHEAD_BYTES: usize = 96;

/// On the wire and on disk, so variants may only be appended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// The application's bytes.
    Value,
    /// Fills a gap that an earlier leader left.
    Noop,
    /// An encoded `Reconfiguration`.
    Membership,
}

#[derive(Clone, Debug)]
pub struct Entry {
    /// Accepted under this ballot. Once decided: no lower than the ballot that chose it.
    pub ballot: Ballot,
    pub kind: Kind,
    pub value: Bytes,
}

impl Entry {
    /// What the entry counts against every byte limit.
    pub fn cost_bytes(&self) -> usize {
        self.value.len() + OVERHEAD_BYTES
    }
}
