//! The strategies for choosing modes, and the notes that tell the replicas which one to follow.

use htr::{Mode, Note};

/// Tells these notes from those of other oracles.
const TAG: u64 = 0xADA0_0000_0000_0000;

pub(super) const DU: Strategy = Strategy::Only(Mode::Du);
pub(super) const SM: Strategy = Strategy::Only(Mode::Sm);

/// How the modes are chosen: by the prices, or one mode for all classes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Strategy {
    #[default]
    Prices,
    Only(Mode),
}

impl Strategy {
    /// In the order of trial. DU mode is slow to recover from the queue that SM mode leaves.
    pub(super) const ALL: [Strategy; 3] = [Strategy::Prices, DU, SM];

    pub(super) fn index(self) -> usize {
        match self {
            Strategy::Prices => 0,
            Strategy::Only(Mode::Du) => 1,
            Strategy::Only(Mode::Sm) => 2,
        }
    }
}

/// What all replicas do. The two strategies differ during a trial.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Decision {
    pub(super) strategy: Strategy,
    pub(super) incumbent: Strategy,
}

impl Decision {
    pub(super) fn encode(self) -> Note {
        Note(TAG | (self.incumbent.index() << 2 | self.strategy.index()) as u64)
    }

    /// `None` for the note of another oracle.
    pub(super) fn decode(note: Note) -> Option<Decision> {
        let strategy = |shift: u32| Strategy::ALL.get((note.0 >> shift & 3) as usize).copied();
        let decision = Decision {
            strategy: strategy(0)?,
            incumbent: strategy(2)?,
        };
        (decision.encode() == note).then_some(decision)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_notes_of_this_oracle_decode_to_decisions() {
        let decisions =
            |tag: u64| (0..256).filter_map(move |bits| Decision::decode(Note(tag | bits)));
        assert_eq!(decisions(TAG).count(), Strategy::ALL.len().pow(2));
        assert_eq!(decisions(0).count(), 0);
    }
}
