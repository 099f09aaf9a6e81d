//! Checking a replica's state, by itself and against what the clients were told.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::iter::Sum;
use std::ops::{Add, AddAssign};

use htr::{Query, View};
use serde::{Deserialize, Serialize};

/// A state that can check itself.
pub trait Audited {
    fn audit(&self, view: &View) -> Findings;
}

/// Checks the whole state of the replica that runs it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Audit;

impl<S: Audited> Query<S> for Audit {
    const NAME: &str = "audit";
    type Output = Findings;

    fn run(&self, state: &S, view: &mut View) -> Findings {
        state.audit(view)
    }
}

/// What an audit found in one snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Findings {
    pub clock: u64,
    /// A hash of all rows, which does not rely on the store's own digest.
    pub digest: u64,
    /// The first breach of each condition that does not hold.
    pub violations: Vec<Violation>,
    /// For each class, the sum of the receipts of the effects that the state holds.
    pub ledger: Vec<Receipt>,
}

impl Findings {
    pub(crate) fn new(view: &View, classes: usize) -> Findings {
        Findings {
            clock: view.clock().0,
            digest: 0,
            violations: Vec::new(),
            ledger: vec![Receipt::default(); classes],
        }
    }

    pub(crate) fn digest(&mut self, row: impl Hash) {
        self.digest = self.digest.wrapping_add(hash(row));
    }

    /// Records a breach of `condition` at `place` unless its two sides are equal.
    pub(crate) fn require<T: PartialEq + fmt::Debug>(
        &mut self,
        condition: &str,
        place: impl fmt::Debug,
        left: T,
        right: T,
    ) {
        if left != right && self.violations.iter().all(|it| it.condition != condition) {
            self.violations.push(Violation {
                condition: condition.to_owned(),
                evidence: format!("{left:?} against {right:?} in {place:?}"),
            });
        }
    }
}

/// A consistency condition that does not hold.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Violation {
    pub condition: String,
    pub evidence: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "condition \"{}\" fails: {}",
            self.condition, self.evidence
        )
    }
}

/// A set of effects, such as orders placed, in a form that adds up in any order. The checksum
/// shows a lost effect even if a doubled one makes up the count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub count: u64,
    checksum: u64,
}

impl Receipt {
    pub fn of(effect: impl Hash) -> Receipt {
        Receipt {
            count: 1,
            checksum: hash(effect),
        }
    }
}

impl Add for Receipt {
    type Output = Receipt;

    fn add(self, other: Receipt) -> Receipt {
        Receipt {
            count: self.count + other.count,
            checksum: self.checksum.wrapping_add(other.checksum),
        }
    }
}

impl AddAssign for Receipt {
    fn add_assign(&mut self, other: Receipt) {
        *self = *self + other;
    }
}

impl Sum for Receipt {
    fn sum<I: Iterator<Item = Receipt>>(receipts: I) -> Receipt {
        receipts.fold(Receipt::default(), Add::add)
    }
}

/// The same in every process of one build.
pub(crate) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
