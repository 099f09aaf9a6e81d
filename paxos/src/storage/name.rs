//! The names of our files. Any other name in the folder is left alone.

use std::fmt;

use crate::types::Slot;

/// A folder that holds a log has a file of this name.
pub const MANIFEST: &str = "manifest.htr";

/// Counts a folder's log segments from 1.
pub(super) type SegmentNumber = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    Manifest,
    Segment(SegmentNumber),
    Snapshot(Slot),
    /// A manifest or snapshot that is still being written.
    Partial(u64),
    /// Exists while files are being quarantined.
    QuarantineFlag,
}

impl Name {
    pub fn parse(text: &str) -> Option<Self> {
        let stem = text.strip_suffix(".htr")?;
        let name = match stem.split_once('-') {
            None => Self::Manifest,
            Some(("log", number)) => Self::Segment(number.parse().ok()?),
            Some(("snapshot", slot)) => Self::Snapshot(Slot(slot.parse().ok()?)),
            Some(("partial", number)) => Self::Partial(number.parse().ok()?),
            Some(_) => Self::QuarantineFlag,
        };
        (name.to_string() == text).then_some(name)
    }

    /// The name that the file gets when it is quarantined.
    pub fn quarantined(self) -> String {
        format!("{self}.aside")
    }

    pub fn is_quarantined(text: &str) -> bool {
        text.strip_suffix(".aside").and_then(Self::parse).is_some()
    }

    /// Whether the file may hold something that the replica has acknowledged.
    pub fn holds_data(self) -> bool {
        matches!(self, Self::Manifest | Self::Segment(_) | Self::Snapshot(_))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest => f.write_str(MANIFEST),
            Self::Segment(number) => write!(f, "log-{number:012}.htr"),
            Self::Snapshot(slot) => write!(f, "snapshot-{:012}.htr", slot.0),
            Self::Partial(number) => write!(f, "partial-{number}.htr"),
            Self::QuarantineFlag => write!(f, "setting-aside.htr"),
        }
    }
}
