//! Taking and keeping snapshots. A replica holds one at most.

use std::io;

use crate::disk::Job;
use crate::error::Fatal;
use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::event::SnapshotRequest;
use crate::protocol::log::Log;
use crate::protocol::membership::Members;
use crate::protocol::message::Fetch;
use crate::protocol::record::{self, Origin, SnapshotHead};
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::storage::{SnapshotInfo, Snapshots};
use crate::types::Slot;

#[derive(Debug)]
pub struct SnapshotKeeper {
    store: Snapshots,
    stored: Option<StoredSnapshot>,
    /// The application is writing the snapshot of this slot.
    writing: Option<Slot>,
    /// A peer or the application needs a newer one than is stored.
    wanted: bool,
    /// The application has put the last one off, and may go on doing so.
    is_put_off: bool,
    /// After an interrupted attempt, the next one waits for the timer.
    not_before: Tick,
    /// Log delivered since the stored one, and the part of it before the one being written.
    grown_bytes: u64,
    covered_bytes: u64,
    last_len_bytes: u64,
    /// When the last one was begun, and when a disk that is short of space gets the next.
    begun: Tick,
    next_for_space: Tick,
}

#[derive(Clone, Copy, Debug)]
pub struct StoredSnapshot {
    pub slot: Slot,
    pub len_bytes: u64,
    /// Tells apart two snapshots of one slot, whose bytes may differ.
    pub edition: u64,
    damaged: bool,
    used: Tick,
}

impl SnapshotKeeper {
    pub fn new(store: Snapshots) -> SnapshotKeeper {
        SnapshotKeeper {
            store,
            stored: None,
            writing: None,
            wanted: false,
            is_put_off: false,
            not_before: Tick(0),
            grown_bytes: 0,
            covered_bytes: 0,
            last_len_bytes: 0,
            begun: Tick(0),
            next_for_space: Tick(0),
        }
    }

    pub fn stored(&self) -> Option<StoredSnapshot> {
        self.stored
    }

    pub fn last_len_bytes(&self) -> u64 {
        self.last_len_bytes
    }

    /// The snapshot, if it is sound and the log behind it is still here.
    pub(super) fn servable(&self, log: &Log) -> Option<StoredSnapshot> {
        self.stored
            .filter(|it| !it.damaged && it.slot >= log.trimmed() && self.writing.is_none())
    }

    /// The snapshot and the offset at which a transfer goes on, if it can.
    pub(super) fn resumed(&self, log: &Log, fetch: &Fetch) -> Option<(StoredSnapshot, u64)> {
        let (stored, at) = self.servable(log).zip(fetch.resume)?;
        (stored.edition == at.edition && at.offset <= stored.len_bytes)
            .then_some((stored, at.offset))
    }

    /// Makes sure that a new snapshot is on its way, and returns the least slot that it can have.
    pub(super) fn demand(&mut self, log: &Log) -> Slot {
        self.wanted |= self.writing.is_none();
        self.writing.unwrap_or(log.delivered())
    }

    pub fn want(&mut self) {
        self.wanted = true;
    }

    pub(super) fn is_put_off(&self) -> bool {
        self.is_put_off
    }

    pub(super) fn replace_damaged(&mut self) {
        if let Some(stored) = &mut self.stored {
            stored.damaged = true;
            self.wanted = true;
        }
    }

    pub fn note_delivered(&mut self, cost_bytes: usize) {
        self.grown_bytes += cost_bytes as u64;
    }

    /// How far the log may grow past the stored snapshot before the next might not fit. The folder
    /// then holds the old snapshot, the log, and a new snapshot as large as both.
    fn room_bytes(&self, cx: &Context) -> Option<u64> {
        let half_bytes = cx.folder.capacity_bytes? / 2;
        let reserve_bytes = cx.settings().backlog_bytes_max as u64;
        Some(
            half_bytes
                .saturating_sub(self.last_len_bytes)
                .saturating_sub(reserve_bytes),
        )
    }

    pub fn is_short_of_space(&self, cx: &Context) -> bool {
        self.room_bytes(cx)
            .is_some_and(|room| self.grown_bytes >= room)
    }

    /// A snapshot frees the log behind it, and shows whether deletions have shrunk the state.
    fn is_due_for_space(&self, cx: &Context, is_fetched: impl Fn() -> bool) -> bool {
        let least_bytes = cx.settings().backlog_bytes_max as u64 / 8;
        self.room_bytes(cx).is_some_and(|room| {
            self.grown_bytes > (room / 2).max(least_bytes)
                || self.grown_bytes > room
                    && cx.clock.tick() >= self.next_for_space
                    && !is_fetched()
        })
    }

    /// Asks the application for its state as of the delivered slot, if it is time to.
    ///
    /// `is_fetched` says whether a peer is fetching a snapshot.
    pub fn request(
        &mut self,
        cx: &mut Context,
        log: &Log,
        members: &Members,
        is_fetched: impl Fn() -> bool,
    ) -> Option<SnapshotRequest> {
        // Waiting for the log to grow by the last snapshot's size keeps the total cost linear.
        let interval_bytes = cx.settings().snapshot_interval_bytes.max(1) as u64;
        let is_fetched = || self.servable(log).is_some() && is_fetched();
        let is_due = cx.journal.is_durable()
            && self.grown_bytes >= interval_bytes.max(self.last_len_bytes)
            && !is_fetched();
        let is_due_for_space = self.is_due_for_space(cx, is_fetched);
        if !(self.wanted || is_due || is_due_for_space)
            || self.writing.is_some()
            || cx.clock.tick() < self.not_before
            || cx.folder.loss.is_some()
            // It would name no cluster, and the next start would refuse it.
            || !members.has_joined()
        {
            return None;
        }
        // The snapshot would carry a membership from past its slot. Whoever starts from it could
        // not lead before learning the slots between, and perhaps nobody else could decide them.
        let slot = log.delivered();
        if members.is_current(log.decided()) && slot < members.latest().slot {
            return None;
        }
        cx.count(if self.wanted {
            RarePath::SnapshotOnDemand
        } else if is_due {
            RarePath::SnapshotTaken
        } else {
            RarePath::SnapshotForSpace
        });
        self.writing = Some(slot);
        self.wanted = false;
        (self.covered_bytes, self.begun) = (self.grown_bytes, cx.clock.tick());
        let head = record::encode(&SnapshotHead {
            decided_ballot: log.decided_ballot(),
            origin: Origin::Log(members.latest().clone()),
        });
        Some(SnapshotRequest::new(self.store.clone(), slot, head))
    }

    pub fn on_written(
        &mut self,
        cx: &mut Context,
        result: io::Result<SnapshotInfo>,
    ) -> Result<(), Fatal> {
        let Some(slot) = self.writing.take() else {
            return Ok(());
        };
        let rest_ticks = cx.clock.timing().election_ticks + 2 * cx.clock.ticks_since(self.begun);
        self.next_for_space = cx.clock.tick() + rest_ticks;
        match result {
            Ok(info) if info.slot == slot => {
                self.grown_bytes -= std::mem::take(&mut self.covered_bytes);
                self.keep(cx, &info);
            }
            Ok(_) => self.writing = Some(slot),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                (self.wanted, self.is_put_off) = (true, true);
                self.not_before = cx.clock.tick() + 1;
            }
            // The log still holds everything, and the state in memory may be the last copy.
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::StorageFull | io::ErrorKind::NotFound
                ) =>
            {
                tracing::debug!(id = %cx.id(), "{error}; trying again later");
                (self.wanted, self.is_put_off) = (true, true);
                self.not_before = self.next_for_space;
            }
            Err(error) => return Err(Fatal::disk("write a snapshot")(error)),
        }
        Ok(())
    }

    /// The application starts again from this snapshot.
    pub fn on_restored(&mut self, cx: &mut Context, info: &SnapshotInfo) {
        self.keep(cx, info);
        (self.grown_bytes, self.covered_bytes) = (0, 0);
    }

    /// Keeps the newer of this snapshot and the stored one, and drops what that makes needless.
    pub fn keep(&mut self, cx: &mut Context, info: &SnapshotInfo) {
        let before = self.stored.map(|stored| stored.slot);
        if before > Some(info.slot) {
            return cx.journal.push(Job::RemoveSnapshot(info.slot));
        }
        (self.last_len_bytes, self.is_put_off) = (info.len_bytes, false);
        self.stored = Some(StoredSnapshot {
            slot: info.slot,
            len_bytes: info.len_bytes,
            edition: cx.random.u64(..),
            damaged: false,
            used: cx.clock.tick(),
        });
        if cx.journal.is_durable() {
            cx.journal.push(Job::DropLog(info.slot));
        }
        if let Some(older) = before.filter(|slot| *slot < info.slot) {
            cx.journal.push(Job::RemoveSnapshot(older));
        }
    }

    /// In `memory` mode a snapshot exists only for peers, and goes when they are done.
    pub fn tick(&mut self, cx: &mut Context, log: &Log, is_fetched: bool) {
        let in_use = is_fetched && self.servable(log).is_some() || self.writing.is_some();
        let Some(stored) = &mut self.stored else {
            return;
        };
        if in_use {
            stored.used = cx.clock.tick();
        } else if !cx.journal.is_durable() && !cx.clock.is_recent(stored.used) {
            cx.journal.push(Job::RemoveSnapshot(stored.slot));
            self.stored = None;
        }
    }
}

#[cfg(feature = "testing")]
impl SnapshotKeeper {
    pub fn check_invariants(&self, log: &Log) -> Checked {
        ensure!(
            self.stored
                .is_none_or(|stored| stored.slot <= log.delivered())
        );
        ensure!(self.writing.is_none_or(|slot| slot <= log.delivered()));
        Ok(())
    }
}
