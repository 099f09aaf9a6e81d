//! Who chooses the modes, and how the replicas tell each other.

use htr::{Mode, Note};

/// Tells these notes from those of other oracles.
const TAG: u64 = 0xADA0_0000_0000_0000;

pub(super) const DU: Regime = Regime::Only(Mode::Du);
pub(super) const SM: Regime = Regime::Only(Mode::Sm);

/// Who chooses the modes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Regime {
    #[default]
    Prices,
    Only(Mode),
}

impl Regime {
    /// In the order of trial. DU mode is slow to recover from the queue that SM mode leaves.
    pub(super) const ALL: [Regime; 3] = [Regime::Prices, DU, SM];

    pub(super) fn index(self) -> usize {
        match self {
            Regime::Prices => 0,
            Regime::Only(Mode::Du) => 1,
            Regime::Only(Mode::Sm) => 2,
        }
    }
}

/// What all replicas do. The two regimes differ during a trial.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Ruling {
    pub(super) regime: Regime,
    pub(super) incumbent: Regime,
}

impl Ruling {
    pub(super) fn encode(self) -> Note {
        Note(TAG | (self.incumbent.index() << 2 | self.regime.index()) as u64)
    }

    /// `None` for the note of another oracle.
    pub(super) fn decode(note: Note) -> Option<Ruling> {
        let regime = |shift: u32| Regime::ALL.get((note.0 >> shift & 3) as usize).copied();
        let ruling = Ruling {
            regime: regime(0)?,
            incumbent: regime(2)?,
        };
        (ruling.encode() == note).then_some(ruling)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_rulings_are_taken_for_rulings() {
        let rulings = |tag: u64| (0..256).filter_map(move |bits| Ruling::decode(Note(tag | bits)));
        assert_eq!(rulings(TAG).count(), Regime::ALL.len().pow(2));
        assert_eq!(rulings(0).count(), 0);
    }
}
