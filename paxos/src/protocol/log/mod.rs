//! The log in memory.
//!
//! ```text
//!   forgotten | kept for peers | backlog | open: accepted, perhaps with holes
//!          trimmed        delivered   decided
//! ```

mod entry;

use std::collections::{BTreeMap, VecDeque};

pub use entry::{Entry, Kind};

#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, Slot};

#[derive(Debug, Default)]
pub struct Log {
    trimmed: Slot,
    delivered: Slot,
    /// The decided entries after `trimmed`.
    closed: VecDeque<Entry>,
    open: BTreeMap<Slot, Entry>,
    closed_bytes: usize,
    backlog_bytes: usize,
    open_bytes: usize,
    appended_bytes: u64,
    decided_ballot: Ballot,
}

impl Log {
    pub fn trimmed(&self) -> Slot {
        self.trimmed
    }

    pub fn delivered(&self) -> Slot {
        self.delivered
    }

    pub fn decided(&self) -> Slot {
        Slot(self.trimmed.0 + self.closed.len() as u64)
    }

    /// No decided slot was first chosen under a higher ballot than this.
    pub fn decided_ballot(&self) -> Ballot {
        self.decided_ballot
    }

    pub fn closed_bytes(&self) -> usize {
        self.closed_bytes
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    pub fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    /// The cost of all entries ever put here.
    pub fn appended_bytes(&self) -> u64 {
        self.appended_bytes
    }

    pub fn get(&self, slot: Slot) -> Option<&Entry> {
        let index = usize::try_from(slot.0.checked_sub(self.trimmed.0 + 1)?).ok()?;
        self.closed.get(index).or_else(|| self.open.get(&slot))
    }

    pub fn open_after(&self, slot: Slot) -> impl Iterator<Item = (Slot, &Entry)> {
        self.open
            .range(slot.next()..)
            .map(|(slot, entry)| (*slot, entry))
    }

    /// Nothing, unless the slot after `slot` is still held.
    pub fn closed_after(&self, slot: Slot) -> impl Iterator<Item = (Slot, &Entry)> {
        (slot.next().0..=self.decided().0)
            .map_while(|slot| Some((Slot(slot), self.get(Slot(slot))?)))
    }

    pub fn put(&mut self, slot: Slot, entry: Entry) {
        debug_assert!(slot > self.decided(), "a decided slot never changes");
        self.open_bytes += entry.cost_bytes();
        self.appended_bytes += entry.cost_bytes() as u64;
        if let Some(old) = self.open.insert(slot, entry) {
            self.open_bytes -= old.cost_bytes();
        }
    }

    /// Marks the entry after `decided` as decided, if there is one.
    pub fn decide_next(&mut self) -> Option<&Entry> {
        let entry = self.open.remove(&self.decided().next())?;
        self.open_bytes -= entry.cost_bytes();
        self.closed_bytes += entry.cost_bytes();
        self.backlog_bytes += entry.cost_bytes();
        self.decided_ballot = self.decided_ballot.max(entry.ballot);
        self.closed.push_back(entry);
        self.closed.back()
    }

    pub fn deliver_next(&mut self) -> Option<(Slot, &Entry)> {
        let entry = self
            .closed
            .get((self.delivered.0 - self.trimmed.0) as usize)?;
        self.backlog_bytes -= entry.cost_bytes();
        self.delivered = self.delivered.next();
        Some((self.delivered, entry))
    }

    /// Forgets the oldest entry, which must have been delivered.
    pub fn trim_one(&mut self) {
        debug_assert!(self.trimmed < self.delivered);
        if let Some(entry) = self.closed.pop_front() {
            self.closed_bytes -= entry.cost_bytes();
            self.trimmed = self.trimmed.next();
        }
    }

    /// Lets a snapshot stand in for everything up to `slot`, which is not yet delivered.
    pub fn skip_to(&mut self, slot: Slot, decided_ballot: Ballot) {
        debug_assert!(slot >= self.delivered, "a snapshot only moves forward");
        while self.delivered < slot && self.deliver_next().is_some() {}
        while self.trimmed < self.delivered {
            self.trim_one();
        }
        self.trimmed = slot;
        self.delivered = slot;
        self.open = self.open.split_off(&slot.next());
        self.open_bytes = self.open.values().map(Entry::cost_bytes).sum();
        self.decided_ballot = self.decided_ballot.max(decided_ballot);
    }
}

#[cfg(feature = "testing")]
impl Log {
    pub fn check_invariants(&self) -> Checked {
        ensure!(self.trimmed <= self.delivered && self.delivered <= self.decided());
        ensure!(
            self.open
                .keys()
                .next()
                .is_none_or(|first| *first > self.decided())
        );
        ensure!(
            self.closed
                .back()
                .is_none_or(|last| last.ballot <= self.decided_ballot)
        );
        // Adding up a long log at every step would be slow.
        if self.closed.len() + self.open.len() <= 64 {
            let backlog = self.closed_after(self.delivered).map(|(_, entry)| entry);
            ensure!(self.backlog_bytes == backlog.map(Entry::cost_bytes).sum());
            ensure!(self.closed_bytes == self.closed.iter().map(Entry::cost_bytes).sum());
            ensure!(self.open_bytes == self.open.values().map(Entry::cost_bytes).sum());
        }
        Ok(())
    }
}
