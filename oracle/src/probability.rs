//! Probabilities that are tested with one integer comparison.

/// A probability, in units of 2⁻³².
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probability(pub(crate) u32);

impl Probability {
    pub(crate) const fn new(probability: f64) -> Self {
        Probability((probability * u32::MAX as f64) as u32)
    }

    /// Whether the event happens for these uniformly random bits.
    pub(crate) fn hits(self, random: u64) -> bool {
        // Counted from the top, so that the zero of a hand-made `Question` never explores.
        !((random >> 32) as u32) < self.0
    }
}
