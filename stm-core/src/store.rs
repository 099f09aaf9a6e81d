//! The readers' side of a store.

use std::fmt;

use crate::engine::shared::Shared;
use crate::id::{Clock, ObjectId, RunId};
use crate::platform::Arc;
use crate::run::tx::Tx;
use crate::run::view::View;
use crate::scratch::Scratch;

/// Starts runs, on any number of threads. Clones share the same store.
#[derive(Clone)]
pub struct Store {
    pub(crate) shared: Arc<Shared>,
}

/// Who is reading a store, and how much memory its past holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreStats {
    /// The last commit.
    pub clock: Clock,
    /// The oldest start that can still be certified.
    pub horizon: Clock,
    /// Open runs and checkpoints.
    pub readers: usize,
    /// The snapshot of the oldest of them.
    pub oldest_reader: Option<Clock>,
    /// Undo records: those within the horizon, and older ones that a reader needs.
    pub log_bytes: u64,
    /// Replaced values and table shards that are not freed yet, by estimate.
    pub old_value_bytes: u64,
}

impl Store {
    /// Whether both are handles of one store. A restore or a migration makes a new one.
    pub fn is_same(&self, other: &Store) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    /// The last commit.
    #[inline]
    pub fn clock(&self) -> Clock {
        self.shared.clock()
    }

    /// Begins a read-only run at the last commit.
    #[inline]
    pub fn view(&self) -> View<'_> {
        View::new(&self.shared)
    }

    /// Begins an optimistic run at the last commit.
    #[inline]
    pub fn begin<'a>(&'a self, scratch: &'a mut Scratch, run: RunId) -> Tx<'a> {
        Tx::new(&self.shared, scratch, run)
    }

    /// Whether any of `objects` was updated after `clock`. True if `clock` is behind the horizon.
    ///
    /// The clock and the objects may come from the store that this one replaced by a restore.
    pub fn changed_since(&self, clock: Clock, objects: &[ObjectId]) -> bool {
        let Some(_pin) = self.shared.protect(clock) else {
            return true;
        };
        let mut lists = objects.chunk_by(|a, b| (a.collection, a.space) == (b.collection, b.space));
        lists.any(|ids| {
            let stripes = self.shared.collections[ids[0].collection as usize].stripes(ids[0].space);
            // SAFETY: the pin protects the clock.
            unsafe { stripes.any_changed(ids.iter().map(|id| id.key), clock) }
        })
    }

    /// Takes the figures one by one, without stopping anybody.
    pub fn stats(&self) -> StoreStats {
        let shared = &*self.shared;
        StoreStats {
            readers: shared.readers.announced().count(),
            oldest_reader: shared.readers.announced().min(),
            horizon: shared.horizon(),
            clock: shared.clock(),
            log_bytes: shared.log_bytes(),
            old_value_bytes: shared.old_bytes(),
        }
    }
}

impl StoreStats {
    /// All the memory that the past holds.
    pub fn held_bytes(&self) -> u64 {
        self.log_bytes + self.old_value_bytes
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store")
            .field("clock", &self.clock())
            .finish_non_exhaustive()
    }
}
