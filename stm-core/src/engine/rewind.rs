//! Finds the word that an object held at an earlier snapshot.
//!
//! A reader with a recent snapshot walks a short list of undo records, and allocates nothing. One
//! that is far behind would walk the same long lists for every read, so it starts to index them.
//! From then on it visits each record once, and its cost is linear in its reads plus the updates
//! that it has missed.

use std::collections::hash_map::Entry;

use super::stripes::Stripes;
use crate::hash::KeyMap;
use crate::id::Clock;

/// A walk this long costs no more than the index would.
const SHORT_WALK_RECORDS: u64 = 8;
/// How far long walks may add up before indexing begins.
const LONG_WALK_RECORDS_MAX: u64 = 1 << 16;

#[derive(Default)]
pub(crate) struct Rewind {
    long_walk_records: u64,
    /// By the address of the stripes that they index.
    indexes: KeyMap<Index>,
}

struct Index {
    /// For each stripe, the newest record that has been indexed.
    seen: Vec<u64>,
    /// For each key, its word at the snapshot, and the walk that found it.
    old: KeyMap<(Option<u64>, u64)>,
    walks: u64,
}

impl Rewind {
    #[inline]
    pub(crate) fn is_far_behind(&self) -> bool {
        self.long_walk_records > LONG_WALK_RECORDS_MAX
    }

    /// What `key` held at `clock`, present or absent, if it has been updated since.
    ///
    /// # Safety
    /// `clock` is protected, and has been since the first call, which had the same clock.
    pub(crate) unsafe fn old_word(
        &mut self,
        stripes: &Stripes,
        key: u64,
        clock: Clock,
    ) -> Option<Option<u64>> {
        if self.is_far_behind() {
            let index = self
                .indexes
                .entry(std::ptr::from_ref(stripes).addr() as u64);
            let index = index.or_insert_with(|| Index::new(stripes));
            // SAFETY: the same contract.
            unsafe { index.catch_up(stripes, stripes.stripe_of(key), clock) };
            return index.old.get(&key).map(|&(old, _)| old);
        }
        let (mut word, mut walked) = (None, 0_u64);
        // SAFETY: the same contract.
        for record in unsafe { stripes.walk(stripes.stripe_of(key), clock) } {
            walked += 1;
            if record.key == key {
                word = Some(record.old());
            }
        }
        self.long_walk_records += walked.saturating_sub(SHORT_WALK_RECORDS);
        word
    }
}

impl Index {
    fn new(stripes: &Stripes) -> Self {
        Self {
            seen: vec![0; stripes.len()],
            old: KeyMap::default(),
            walks: 0,
        }
    }

    /// # Safety
    /// `clock` is protected.
    #[inline]
    unsafe fn catch_up(&mut self, stripes: &Stripes, stripe: usize, clock: Clock) {
        // SAFETY: the same contract.
        let mut walk = unsafe { stripes.walk(stripe, clock) };
        let Some(newest) = walk.next_address() else {
            return;
        };
        let seen = std::mem::replace(&mut self.seen[stripe], newest);
        self.walks += 1;
        while walk.next_address() != Some(seen)
            && let Some(record) = walk.next()
        {
            // The oldest record wins: the last of this walk, unless an earlier walk found one.
            match self.old.entry(record.key) {
                Entry::Occupied(found) if found.get().1 != self.walks => {}
                entry => drop(entry.insert_entry((record.old(), self.walks))),
            }
        }
    }
}
