//! Random choices.

use std::time::Duration;

use fastrand::Rng;

pub trait RngExt {
    /// True in `percent` of a hundred calls.
    fn percent(&mut self, percent: u32) -> bool;
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T;
    /// So many of `items`, in a random order.
    fn sample<T>(&mut self, items: impl IntoIterator<Item = T>, count: usize) -> Vec<T>;
    /// Evenly between nothing and `max`.
    fn up_to(&mut self, max: Duration) -> Duration;
    /// Up to `max`, with short spans as common as long ones.
    fn spread(&mut self, max: Duration) -> Duration;
}

impl RngExt for Rng {
    fn percent(&mut self, percent: u32) -> bool {
        self.u32(..100) < percent
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.u32(..choices.len() as u32) as usize]
    }

    fn sample<T>(&mut self, items: impl IntoIterator<Item = T>, count: usize) -> Vec<T> {
        let mut left = Vec::from_iter(items);
        let draw = |_| left.swap_remove(self.u32(..left.len() as u32) as usize);
        (0..count).map(draw).collect()
    }

    fn up_to(&mut self, max: Duration) -> Duration {
        Duration::from_nanos(self.u64(..=max.as_nanos() as u64))
    }

    fn spread(&mut self, max: Duration) -> Duration {
        let divisor = self.pick(&[1, 1, 3, 10, 100]);
        self.up_to(max / divisor)
    }
}

/// Spreads `word` over a hash.
pub fn mix(hash: u64, word: u64) -> u64 {
    let mixed = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ (mixed >> 29)
}
