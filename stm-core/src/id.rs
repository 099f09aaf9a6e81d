//! Names for moments, objects and runs.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

/// The number of commits so far: the paper's `LC`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Clock(pub u64);

impl fmt::Display for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Tells one run of a transaction from all others, and seeds the links of what it creates.
///
/// Replicas that run the same transaction on their writers must give it the same id.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct RunId(pub u128);

/// The unit of conflict: a variable, an array element, a map key, a map's length, and so on.
///
/// Ids are comparable among the stores of one [`Schema`](crate::Schema), restored ones included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId {
    pub(crate) collection: u32,
    pub(crate) space: Space,
    pub(crate) key: u64,
}

/// Tells a schema from all others in the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SchemaId(u64);

impl SchemaId {
    pub(crate) fn unique() -> Self {
        Self(unique_number())
    }
}

/// Tells a store from all others in the process, even those that have been freed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct StoreId(u64);

impl StoreId {
    pub(crate) fn unique() -> Self {
        Self(unique_number())
    }
}

fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// The two sets of objects in a collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Space {
    /// Numbered from zero and always there: an array's elements, a map's or queue's counters.
    Dense = 0,
    /// Any 64-bit key, present or absent: a map's entries, a queue's items.
    Sparse = 1,
}

impl Space {
    pub(crate) const BOTH: [Self; 2] = [Self::Dense, Self::Sparse];
}
