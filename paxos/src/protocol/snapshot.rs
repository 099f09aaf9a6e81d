//! Taking, keeping and installing snapshots. A replica holds one at most.

use std::io;

use super::event::{Event, SnapshotRequest};
use super::leadership::Duty;
use super::marks::Mark;
use super::message::SLOT_MAX;
use super::record::{self, Origin, SnapshotHead};
use super::state::{Held, Paxos};
use crate::disk::Job;
use crate::error::Fatal;
use crate::storage::{SnapshotInfo, SnapshotReader};

impl Paxos {
    /// Waiting for the log to grow by the last snapshot's size keeps the total cost linear.
    fn is_snapshot_due(&self) -> bool {
        let interval_bytes = self.settings.snapshot_interval_bytes.max(1) as u64;
        self.journal.is_durable()
            && self.snapshot.grown_bytes >= interval_bytes.max(self.snapshot.last_len_bytes)
            && !self.is_serving_snapshot()
    }

    /// A snapshot taken now would carry a membership from past its slot. Whoever starts from it
    /// could not lead before learning the slots between, and perhaps nobody else could decide them.
    fn is_change_undelivered(&self) -> bool {
        self.is_membership_current() && self.log.delivered() < self.membership.slot
    }

    /// Asks the application for its state as of the delivered slot, if it is time to.
    pub(super) fn request_snapshot(&mut self) -> Option<SnapshotRequest> {
        let snapshot = &self.snapshot;
        if snapshot.writing.is_some()
            || self.tick < snapshot.not_before
            || !(snapshot.wanted || self.is_snapshot_due())
            || self.is_change_undelivered()
        {
            return None;
        }
        self.marks.hit(if snapshot.wanted {
            Mark::SnapshotOnDemand
        } else {
            Mark::SnapshotTaken
        });
        let slot = self.log.delivered();
        self.snapshot.writing = Some(slot);
        self.snapshot.wanted = false;
        self.snapshot.grown_bytes = 0;
        let head = record::encode(&SnapshotHead {
            decided_ballot: self.log.decided_ballot(),
            origin: Origin::Log(self.membership.clone()),
        });
        Some(SnapshotRequest {
            snapshots: self.snapshot.store.clone(),
            slot,
            head,
        })
    }

    pub(super) fn on_snapshot_written(&mut self, result: io::Result<SnapshotInfo>) {
        let Some(slot) = self.snapshot.writing.take() else {
            return;
        };
        match result {
            Ok(info) if info.slot == slot => self.keep(&info),
            Ok(_) => self.snapshot.writing = Some(slot),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                self.snapshot.wanted = true;
                self.snapshot.not_before = self.tick + 1;
            }
            Err(error) => self.stop(Fatal::disk("write a snapshot")(error)),
        }
    }

    /// Keeps the newer of this snapshot and the one held, and drops what that makes needless.
    fn keep(&mut self, info: &SnapshotInfo) {
        let before = self.snapshot.held.map(|held| held.slot);
        if before > Some(info.slot) {
            return self.journal.push(Job::RemoveSnapshot(info.slot));
        }
        self.snapshot.last_len_bytes = info.len_bytes;
        self.snapshot.held = Some(Held {
            slot: info.slot,
            len_bytes: info.len_bytes,
            edition: self.random.u64(..),
            damaged: false,
            used: self.tick,
        });
        if self.journal.is_durable() {
            self.journal.push(Job::DropLog(info.slot));
        }
        if let Some(older) = before.filter(|slot| *slot < info.slot) {
            self.journal.push(Job::RemoveSnapshot(older));
        }
    }

    /// A peer's snapshot has arrived and is durable.
    pub(super) fn install(&mut self, reader: SnapshotReader) {
        if reader.info().slot <= self.log.delivered() {
            return self.keep(reader.info());
        }
        if reader.info().slot > self.log.decided() && matches!(self.duty, Duty::Lead(_)) {
            self.step_down();
        }
        self.marks.hit(Mark::SnapshotInstalled);
        if let Err(fatal) = self.restore(reader) {
            return self.stop(fatal);
        }
        // As with a learned entry: no leader below the ballot that chose these may count us.
        self.promise(self.log.decided_ballot());
        self.extend_received();
        self.membership_write = self.persist();
    }

    /// Starts from the snapshot in the folder, unless it is a seed that this cluster never had.
    pub(super) fn restore_own(&mut self, reader: SnapshotReader) -> Result<(), Fatal> {
        if record::seed_of(&reader).is_none_or(|seed| Some(seed) == self.membership.seed) {
            return self.restore(reader);
        }
        tracing::warn!(id = %self.me.id, "the cluster is running already; dropping the seed");
        self.journal.push(Job::RemoveSnapshot(reader.info().slot));
        Ok(())
    }

    /// Lets a snapshot stand in for the log up to its slot, and hands it to the application.
    pub(super) fn restore(&mut self, reader: SnapshotReader) -> Result<(), Fatal> {
        let info = reader.info();
        let (head, meta) = record::decode::<SnapshotHead>(&info.meta, "a snapshot's meta data")?;
        let belongs = match &head.origin {
            Origin::Log(it) => it.is_sound() && it.cluster == self.membership.cluster,
            Origin::Seed(fingerprint) => Some(*fingerprint) == self.membership.seed,
        };
        if !belongs || info.slot > SLOT_MAX {
            return Err(Fatal::Undecodable("a snapshot's origin"));
        }
        tracing::info!(id = %self.me.id, slot = %info.slot, "restoring a snapshot");
        self.delivery.before_restore = Some(self.handed_over());
        self.log.skip_to(info.slot, head.decided_ballot);
        if let Origin::Log(membership) = head.origin {
            self.adopt(membership);
        }
        self.keep(info);
        self.snapshot.grown_bytes = 0;
        self.delivery.urgent = Some(Event::Restore {
            slot: info.slot,
            meta,
            reader,
        });
        Ok(())
    }

    /// In `memory` mode a snapshot exists only for peers, and goes when they are done.
    pub(super) fn tick_snapshot(&mut self) {
        let in_use = self.is_serving_snapshot() || self.snapshot.writing.is_some();
        let Some(held) = &mut self.snapshot.held else {
            return;
        };
        if in_use {
            held.used = self.tick;
        } else if !self.journal.is_durable() && !self.timing.is_recent(Some(held.used), self.tick) {
            self.journal.push(Job::RemoveSnapshot(held.slot));
            self.snapshot.held = None;
        }
    }
}
