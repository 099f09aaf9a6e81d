//! Which requests are made, and which keys each one touches.

use std::convert::Infallible;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::scenario::{Class, Pattern, Scenario};

/// One transaction. It is small whatever its class, as its keys follow from a seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    phase: u16,
    class: u16,
    label: u16,
    seed: u64,
}

impl Request {
    /// The class that says what it does, in the scenario that it was drawn from.
    pub fn class<'a>(&self, scenario: &'a Scenario) -> &'a Class {
        &scenario.phases[usize::from(self.phase)].classes[usize::from(self.class)]
    }

    /// The position of the class that the oracle is told, and that counts it.
    pub fn label(&self) -> usize {
        self.label.into()
    }

    /// The keys that it reads and then those that it updates, without end.
    pub fn keys(&self, class: &Class) -> Keys {
        let mut rng = Rng::with_seed(self.seed);
        let place = below(&mut rng, class.range);
        Keys {
            rng,
            offset: class.offset,
            range: class.range,
            pattern: class.pattern,
            place,
        }
    }
}

/// A number under `bound`. Its bias is under `bound` in 2⁶⁴, so it need not reject any draw.
#[inline]
fn below(rng: &mut Rng, bound: usize) -> usize {
    ((u128::from(rng.u64(..)) * bound as u128) >> 64) as usize
}

/// The keys of a [`Request`].
#[derive(Clone, Debug)]
pub struct Keys {
    rng: Rng,
    offset: usize,
    range: usize,
    pattern: Pattern,
    /// Where the last key was in the range.
    place: usize,
}

impl Keys {
    /// The next key.
    #[inline]
    pub fn draw(&mut self) -> usize {
        self.place = match self.pattern {
            Pattern::Random => below(&mut self.rng, self.range),
            Pattern::Contiguous if self.place + 1 == self.range => 0,
            Pattern::Contiguous => self.place + 1,
        };
        self.offset + self.place
    }

    /// Folds over the next `count` keys, in a loop so tight that the reads of many keys overlap.
    #[inline(always)]
    pub fn try_fold<T, E>(
        &mut self,
        count: usize,
        mut so_far: T,
        mut step: impl FnMut(T, usize) -> Result<T, E>,
    ) -> Result<T, E> {
        // A copy stays in registers across the atomic loads of a read.
        let mut keys = self.clone();
        for _ in 0..count {
            so_far = step(so_far, keys.draw())?;
        }
        *self = keys;
        Ok(so_far)
    }

    /// As [`try_fold`](Self::try_fold), for a step that cannot fail.
    #[inline(always)]
    pub fn fold<T>(&mut self, count: usize, first: T, mut step: impl FnMut(T, usize) -> T) -> T {
        let Ok(last) = self.try_fold(count, first, |so_far, key| {
            Ok::<T, Infallible>(step(so_far, key))
        });
        last
    }
}

/// Draws requests by the weights of a scenario's classes.
#[derive(Clone, Debug)]
pub struct Mix {
    /// For each phase, the share of requests in each class and those before it.
    thresholds: Vec<Vec<f64>>,
    updating: Vec<usize>,
    mislabel: f64,
}

impl Mix {
    /// `mislabel` is the share of updates that are labelled as another updating class.
    pub fn new(scenario: &Scenario, mislabel: f64) -> Self {
        let thresholds = scenario.phases.iter().map(|phase| {
            let total: f64 = phase.classes.iter().map(|class| class.weight).sum();
            let shares = phase.classes.iter().scan(0.0, |sum, class| {
                *sum += class.weight / total;
                Some(*sum)
            });
            shares.collect()
        });
        let classes = scenario.classes();
        let updating = (0..classes.len())
            .filter(|&at| !classes[at].is_read_only())
            .collect();
        Mix {
            thresholds: thresholds.collect(),
            updating,
            mislabel,
        }
    }

    /// A request of the phase at this position.
    pub fn draw(&self, phase: usize, rng: &mut Rng) -> Request {
        let (thresholds, roll) = (&self.thresholds[phase], rng.f64());
        let class = thresholds
            .iter()
            .position(|&at| roll < at)
            .unwrap_or(thresholds.len() - 1);
        let wrong = self.mislabel > 0.0 && rng.f64() < self.mislabel;
        let label = if wrong {
            self.other_label(class, rng)
        } else {
            class
        };
        // A scenario has at most 256 phases and classes.
        Request {
            phase: phase as u16,
            class: class as u16,
            label: label as u16,
            seed: rng.u64(..),
        }
    }

    fn other_label(&self, class: usize, rng: &mut Rng) -> usize {
        let count = self.updating.len();
        match self.updating.binary_search(&class) {
            Ok(own) => self.updating[(own + 1 + below(rng, count - 1)) % count],
            Err(_) => class,
        }
    }
}
