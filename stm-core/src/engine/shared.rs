//! The root of a store: its collections, its clock and its readers.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Mutex, PoisonError};

use crossbeam_utils::CachePadded;

use super::collection::Collection;
use super::history::{History, Limits};
use super::readers::{Pin, Readers};
use crate::id::{Clock, SchemaId, StoreId};
use crate::platform::AtomicU64;

pub(crate) struct Shared {
    pub(crate) id: StoreId,
    pub(crate) schema: SchemaId,
    /// All those of the schema, in its order.
    pub(crate) collections: Box<[Collection]>,
    /// Indexes of the collections in the order of their names, which all replicas agree on.
    pub(crate) by_name: Box<[u32]>,
    pub(crate) readers: Readers,
    published: CachePadded<Published>,
    /// The writer leaves its history here, for readers that outlive it.
    final_history: Mutex<History>,
}

/// What the writer stores after each commit, in one cache line.
struct Published {
    clock: AtomicU64,
    horizon: AtomicU64,
    log_bytes: AtomicU64,
    old_bytes: AtomicU64,
}

impl Shared {
    pub(crate) fn new(schema: SchemaId, mut collections: Vec<Collection>) -> Self {
        let mut by_name: Box<[u32]> = (0..collections.len() as u32).collect();
        by_name.sort_unstable_by_key(|&index| collections[index as usize].name());
        for (rank, &index) in (0..).zip(&by_name) {
            collections[index as usize].rank = rank;
        }
        let [clock, horizon, log_bytes, old_bytes] = [0; 4].map(AtomicU64::new);
        Self {
            id: StoreId::unique(),
            schema,
            collections: collections.into(),
            by_name,
            readers: Readers::new(),
            published: CachePadded::new(Published {
                clock,
                horizon,
                log_bytes,
                old_bytes,
            }),
            final_history: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn find(&self, name: &[u8]) -> Option<u32> {
        let name_of = |&index: &u32| self.collections[index as usize].name().as_bytes();
        let rank = self.by_name.binary_search_by_key(&name, name_of).ok()?;
        Some(self.by_name[rank])
    }

    #[inline]
    pub(crate) fn clock(&self) -> Clock {
        // Acquire: whoever sees a clock sees all the words of its commit.
        Clock(self.published.clock.load(Acquire))
    }

    /// The oldest start that can still be certified.
    #[inline]
    pub(crate) fn horizon(&self) -> Clock {
        Clock(self.published.horizon.load(Relaxed))
    }

    /// Takes a snapshot, which is protected for as long as the pin lives.
    #[inline]
    pub(crate) fn snapshot(&self) -> (Clock, Pin<'_>) {
        let pin = self.readers.announce(self.clock());
        // The writer may have passed the announced clock without seeing it, but not this one.
        (self.clock(), pin)
    }

    /// Protects the records after `clock`, but not their values. `None` if it is too late.
    pub(crate) fn protect(&self, clock: Clock) -> Option<Pin<'_>> {
        let pin = self.readers.announce(clock.min(self.clock()));
        (clock >= self.horizon()).then_some(pin)
    }

    /// Ends a commit. For the writer only.
    #[inline]
    pub(crate) fn publish(&self, clock: Clock, horizon: Clock) {
        self.published.horizon.store(horizon.0, Relaxed);
        self.published.clock.store(clock.0, Release);
    }

    /// What may be freed from now on. For the writer only.
    pub(crate) fn limits(&self) -> Limits {
        let values = self.readers.oldest().unwrap_or(self.clock());
        Limits {
            values,
            records: values.min(self.horizon()),
        }
    }

    #[inline]
    pub(crate) fn publish_sizes(&self, history: &History) {
        let log_bytes = history.log().size_bytes() + history.written.size_bytes();
        self.published.log_bytes.store(log_bytes, Relaxed);
        self.published.old_bytes.store(history.old_bytes(), Relaxed);
    }

    pub(crate) fn log_bytes(&self) -> u64 {
        self.published.log_bytes.load(Relaxed)
    }

    pub(crate) fn old_bytes(&self) -> u64 {
        self.published.old_bytes.load(Relaxed)
    }

    pub(crate) fn keep_history(&self, history: History) {
        *self
            .final_history
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = history;
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // Old values and shards go back to the pools of the collections, so they go first.
        self.keep_history(History::default());
    }
}
