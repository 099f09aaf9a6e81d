//! Which requests are made, and which keys each one touches.

use std::ops::Range;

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

    /// The keys that it reads.
    #[inline]
    pub fn reads(&self, class: &Class) -> Keys {
        Keys::new(self.seed, class, 0, class.reads)
    }

    /// The keys that it updates afterwards. Contiguous ones follow those that it has read.
    #[inline]
    pub fn updates(&self, class: &Class) -> Keys {
        Keys::new(self.seed, class, class.reads, class.updates)
    }
}

/// A number under `bound`. Its bias is under `bound` in 2⁶⁴, so it need not reject any draw.
#[inline]
fn below(rng: &mut Rng, bound: usize) -> usize {
    ((u128::from(rng.u64(..)) * bound as u128) >> 64) as usize
}

/// Keys of a [`Request`].
#[derive(Clone, Debug)]
pub struct Keys {
    rng: Rng,
    offset: usize,
    range: usize,
    pattern: Pattern,
    /// Where the last key was in the range.
    place: usize,
    left: usize,
}

impl Keys {
    /// `count` keys, for a request that has drawn `earlier` ones.
    #[inline]
    fn new(seed: u64, class: &Class, earlier: usize, count: usize) -> Keys {
        let mut rng = Rng::with_seed(seed);
        let first = below(&mut rng, class.range);
        if earlier > 0 {
            rng = rng.fork();
        }
        Keys {
            rng,
            offset: class.offset,
            range: class.range,
            pattern: class.pattern,
            place: (first + earlier) % class.range,
            left: count,
        }
    }

    /// The keys that they are drawn from.
    #[inline]
    pub fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.range
    }
}

impl Iterator for Keys {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        self.left = self.left.checked_sub(1)?;
        self.place = match self.pattern {
            Pattern::Random => below(&mut self.rng, self.range),
            Pattern::Contiguous if self.place + 1 == self.range => 0,
            Pattern::Contiguous => self.place + 1,
        };
        Some(self.offset + self.place)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }

    /// Works on a copy, so that its state stays in registers as that of a plain loop does.
    #[inline(always)]
    fn fold<B, F: FnMut(B, usize) -> B>(self, mut folded: B, mut step: F) -> B {
        let rng = Rng::with_seed(self.rng.get_seed());
        for key in (Keys { rng, ..self }) {
            folded = step(folded, key);
        }
        folded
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
