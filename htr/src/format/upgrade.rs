//! The messages that change the catalogue or skip a request. Only append variants and fields.

use htr_tob::Slot;
use serde::{Deserialize, Serialize};

use super::catalogue::{Catalogue, CatalogueId, Edition};

/// The place of a message in the log: its batch's slot, and its index in that batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// The batch's slot.
    pub slot: Slot,
    /// Counted from 0.
    pub index: usize,
}

/// A replica tells the others about its program or its clock. Replicas of the first release ignore it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Announcement {
    /// A process's first message. A cluster that has no catalogue adopts this one.
    Start(Catalogue),
    /// Asks every replica for an `Answer`.
    Poll(Stance),
    Answer(Stance),
    /// Asks every replica for a `TellTime`.
    AskTime(TimeQuestion),
    /// The sender's wall clock, in microseconds since 1970.
    TellTime(TimeQuestion, u64),
}

/// Comes back in each answer, so that the asker knows how old that can be.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TimeQuestion {
    /// A random number that stands for the asking process.
    pub(crate) asker: u64,
    /// That process's monotonic clock.
    pub(crate) nanos: u64,
}

/// Where a replica stands with regard to the next switch.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stance {
    pub(crate) edition: Edition,
    /// The catalogue that its program wants.
    pub(crate) target: CatalogueId,
    pub(crate) need: Need,
    /// Absent if it has applied every message so far.
    pub(crate) stuck: Option<StuckAt>,
    /// After a clean stop: this replica has never acknowledged a message past this one.
    pub(crate) stopped_after: Option<Position>,
}

/// What a replica needs before its whole program can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Need {
    Nothing,
    /// An everyday change, which no caller is waiting for.
    Switch,
    /// The same, and a caller is waiting.
    SwitchNow,
    /// Another replica's state, or its own in other types.
    Handover,
}

/// The first message that a replica could not apply, if it still has the state just before that.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StuckAt(pub(crate) Option<Position>);

/// Tells one hand-over from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HandoverId(pub(crate) u64);

/// A step of a switch. A replica of the first release stops at one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SwitchMessage {
    /// Stops all commits, so that the sender can hand its state to the program of `target`.
    Freeze {
        edition: Edition,
        id: HandoverId,
        target: CatalogueId,
        /// That state lacks the last requests, which no replica has ever acknowledged.
        voids_tail: bool,
    },
    /// The next bytes of the state, which follow.
    Part { id: HandoverId, is_last: bool },
    /// Gives a hand-over up. Commits go on under the old catalogue.
    Thaw(HandoverId),
    /// Ends `edition`, with the state of a finished hand-over if there is one.
    Switch {
        edition: Edition,
        handover: Option<HandoverId>,
        catalogue: Catalogue,
    },
}

/// A step of `Admin::skip`. Only append variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SkipStep {
    /// Changes nothing.
    Ask,
    /// Stops the run, and keeps it from running again.
    Hold,
    /// Gives the request up for good.
    Skip,
    /// Takes a hold back.
    Release,
}

/// What has become of a request on one replica. Only append variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    /// It hangs, or is held back.
    Unfinished,
    /// It has been given up.
    Skipped,
    /// It has run to its end.
    Finished,
    /// It ran to its end in an earlier process, and is still to be replayed.
    FinishedBeforeRestart,
    /// It has not been reached. A loss of power may have erased the note that it once finished.
    Unreached,
}
