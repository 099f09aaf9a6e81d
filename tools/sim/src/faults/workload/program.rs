//! The programs that a cluster is upgraded through. All keep the same numbers, each in its own way.

use htr::{Map, Schema};
use serde::{Deserialize, Serialize};

/// Each has the changes of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Program {
    First,
    /// Everyday changes: a new collection, and fields that are new, renamed, wider and reordered.
    NewTypes,
    /// The transactions have another rule.
    NewRule,
    /// A migration that keeps the type, a renamed collection and a dropped one.
    NewMeaning,
}

impl Program {
    pub const ALL: [Self; 4] = [Self::First, Self::NewTypes, Self::NewRule, Self::NewMeaning];

    pub fn needs_handover(self, from: Self) -> bool {
        self > from && self > Self::NewTypes
    }

    /// Declares what differs between the programs. Returns the name of the map of strings too.
    pub(super) fn declare(self, schema: &mut Schema) -> (Numbers, &'static str) {
        let name = "numbers";
        match self {
            Self::First => (Numbers::Narrow(schema.map(name)), "strings"),
            Self::NewTypes | Self::NewRule => {
                schema.var("added", 7_u8);
                (Numbers::Wide(schema.map(name)), "strings")
            }
            Self::NewMeaning => {
                schema.migrate(name, 2, |old: Wide<0>| Wide::<SHIFT>::from(u64::from(old)));
                schema.rename("strings", "texts").remove("added");
                (Numbers::Shifted(schema.map(name)), "texts")
            }
        }
    }
}

/// What the migration adds to each stored number, so it shows if that is not done exactly once.
const SHIFT: u64 = 1000;
const LOW_BITS: u32 = 11;

pub(super) enum Numbers {
    Narrow(Map<u64, Narrow>),
    Wide(Map<u64, Wide<0>>),
    Shifted(Map<u64, Wide<SHIFT>>),
}

/// Evaluates `$body` with the map, whichever type its values have.
macro_rules! with_map {
    ($numbers:expr, $map:ident => $body:expr) => {
        match $numbers {
            Numbers::Narrow($map) => $body,
            Numbers::Wide($map) => $body,
            Numbers::Shifted($map) => $body,
        }
    };
}
pub(super) use with_map;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Narrow {
    low: u16,
    high: u16,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Wide<const SHIFT: u64> {
    high: u64,
    /// Set for a few numbers, so that a DU run which writes one needs the switch.
    #[serde(default)]
    extra: u8,
    #[serde(alias = "low")]
    rest: u32,
}

impl From<u64> for Narrow {
    fn from(number: u64) -> Self {
        let (low, high) = (
            (number % (1 << LOW_BITS)) as u16,
            (number >> LOW_BITS) as u16,
        );
        Self { low, high }
    }
}

impl From<Narrow> for u64 {
    fn from(it: Narrow) -> Self {
        (u64::from(it.high) << LOW_BITS) + u64::from(it.low)
    }
}

impl<const SHIFT: u64> From<u64> for Wide<SHIFT> {
    fn from(number: u64) -> Self {
        let (Narrow { low, high }, extra) = (number.into(), u8::from(number % 32 == 3));
        let (high, rest) = (u64::from(high) + SHIFT, u32::from(low));
        Self { high, extra, rest }
    }
}

impl<const SHIFT: u64> From<Wide<SHIFT>> for u64 {
    fn from(it: Wide<SHIFT>) -> Self {
        (it.high.wrapping_sub(SHIFT) << LOW_BITS) + u64::from(it.rest)
    }
}
