//! The state of the network.

use htr_paxos::Time;

use super::event::MACHINES_MAX;
use super::frame::{Frame, MessageKind};

/// A set of kinds of message.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Kinds(u8);

impl Kinds {
    pub const ALL: Self = Self(u8::MAX);

    pub fn of(kinds: impl IntoIterator<Item = MessageKind>) -> Self {
        Self(kinds.into_iter().fold(0, |set, kind| set | 1 << kind as u8))
    }

    pub fn contains(self, kind: MessageKind) -> bool {
        self.0 & 1 << kind as u8 != 0
    }
}

/// One direction between two machines.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub cut_until: Time,
    /// What the cut stops.
    pub stopped: Kinds,
    /// Frames wait for the end of the cut, as they do in a connection that outlives it. Otherwise
    /// they are lost, those under way included.
    pub holds: bool,
    pub last_arrival: Time,
}

#[derive(Default)]
pub struct Network {
    pub links: [[Link; MACHINES_MAX]; MACHINES_MAX],
    /// For each receiver, frames that may still reach it.
    pub lost: [Vec<Frame>; MACHINES_MAX],
}
