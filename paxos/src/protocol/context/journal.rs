//! Queues the jobs for the disk, and tracks which writes have been synced.

use std::collections::VecDeque;

use super::clock::Tick;
use crate::disk::{Job, WriteId};
use crate::protocol::log::Entry;
use crate::protocol::message::Watermark;
use crate::protocol::record::{self, EntryHead, HardState};
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Durability, Slot};

#[derive(Debug)]
struct Group {
    id: WriteId,
    len_bytes: usize,
    started: Tick,
    watermark: Watermark,
}

/// In `memory` mode nothing is written, so everything counts as synced at once.
#[derive(Debug)]
pub struct Journal {
    durability: Durability,
    jobs: VecDeque<Job>,
    /// The group of the most recent write.
    latest: WriteId,
    synced: WriteId,
    /// The size of the group that is being gathered, if one is.
    gathering_bytes: Option<usize>,
    unsynced: VecDeque<Group>,
    unsynced_bytes: usize,
    /// What a restart would find once everything is synced, and what it would find now.
    written: Watermark,
    durable: Watermark,
}

impl Journal {
    pub fn new(durability: Durability) -> Journal {
        Journal {
            durability,
            jobs: VecDeque::new(),
            latest: WriteId(0),
            synced: WriteId(0),
            gathering_bytes: None,
            unsynced: VecDeque::new(),
            unsynced_bytes: 0,
            written: Watermark::default(),
            durable: Watermark::default(),
        }
    }

    pub fn is_durable(&self) -> bool {
        self.durability == Durability::Disk
    }

    /// Once this is synced, so is everything written so far.
    pub fn latest(&self) -> WriteId {
        self.latest
    }

    pub fn is_synced(&self, id: WriteId) -> bool {
        id <= self.synced
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.unsynced_bytes
    }

    pub fn noted(&self) -> Slot {
        self.written.decided
    }

    pub fn watermark(&self) -> Watermark {
        self.durable
    }

    /// Goes on from what the data folder holds.
    pub fn resume(&mut self, found: Watermark) {
        self.written.promised = self.written.promised.max(found.promised);
        self.durable = found;
    }

    /// Since when the oldest write has been waiting for its sync.
    pub fn waiting_since(&self) -> Option<Tick> {
        self.unsynced.front().map(|group| group.started)
    }

    pub fn append(&mut self, slot: Slot, entry: &Entry, decided: Slot) {
        if self.is_durable() {
            let head = record::encode(&EntryHead {
                ballot: entry.ballot,
                kind: entry.kind,
                decided,
            });
            let job = Job::Append {
                slot,
                head,
                value: entry.value.clone(),
            };
            self.write(job, entry.cost_bytes(), decided);
        }
    }

    pub fn set_state(&mut self, state: &HardState) {
        let bytes = record::encode(state);
        let len_bytes = bytes.len();
        self.written.promised = state.promised;
        self.write(Job::SetState(bytes), len_bytes, state.decided);
    }

    fn write(&mut self, job: Job, len_bytes: usize, decided: Slot) {
        if self.gathering_bytes.is_none() {
            self.latest.0 += 1;
        }
        *self.gathering_bytes.get_or_insert(0) += len_bytes;
        self.unsynced_bytes += len_bytes;
        self.written.decided = decided;
        self.jobs.push_back(job);
    }

    /// Asks for a sync of what has been gathered.
    pub fn end_group(&mut self, now: Tick) {
        if let Some(len_bytes) = self.gathering_bytes.take() {
            self.unsynced.push_back(Group {
                id: self.latest,
                len_bytes,
                started: now,
                watermark: self.written,
            });
            self.jobs.push_back(Job::Sync(self.latest));
        }
    }

    pub fn mark_synced(&mut self, id: WriteId) {
        debug_assert!(id <= self.latest, "the disk syncs only what it was given");
        self.synced = self.synced.max(id);
        while let Some(group) = self.unsynced.pop_front_if(|group| group.id <= id) {
            self.unsynced_bytes -= group.len_bytes;
            self.durable = group.watermark;
        }
    }

    /// Queues a job that is no write to the log.
    pub fn push(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    pub fn pop(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }
}

#[cfg(feature = "testing")]
impl Journal {
    pub fn check_invariants(&self, decided: Slot) -> Checked {
        ensure!(self.synced <= self.latest && self.noted() <= decided);
        ensure!(self.is_durable() || self.latest == WriteId(0));
        ensure!(
            self.unsynced
                .front()
                .is_none_or(|group| group.id > self.synced)
        );
        let is_idle = self.unsynced.is_empty() && self.gathering_bytes.is_none();
        ensure!(is_idle == (self.unsynced_bytes == 0) && is_idle == self.is_synced(self.latest));
        Ok(())
    }
}
