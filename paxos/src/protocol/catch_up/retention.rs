//! Decides how much of the log stays in memory.
//!
//! Delivered entries are trimmed down to `retained_bytes_max`. A live peer that still needs older
//! entries *pins* them, up to a larger limit. Past that limit they are trimmed all the same, and
//! the peer needs a snapshot. In `memory` mode, entries that every member has learned are trimmed
//! sooner.

use std::collections::BTreeMap;

use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::log::Log;
use crate::protocol::peers::Peers;
use crate::types::{ReplicaId, Slot};

/// A log is kept whole until it has this share of `retained_bytes_max`.
const WHOLE_SHARE: usize = 32;
/// Pins may hold this many times the snapshot's size. While a peer whose link carries the write
/// rate fetches a snapshot, the log grows by less than one. The other is for writing and loading it.
const PINNED_SNAPSHOTS: usize = 2;
/// A small state under heavy writes needs more, so the least room doubles when a pin is dropped.
const DOUBLINGS_MAX: u32 = 3;

#[derive(Debug, Default)]
pub struct Retention {
    pins: BTreeMap<ReplicaId, Pin>,
    /// How many have been dropped since every peer last kept up.
    drops: u32,
    /// Whether this replica had no room for entries at the last flush.
    was_full: bool,
    /// The application does not want entries up to here served to peers.
    forgotten: Slot,
    /// The slot of the stored snapshot.
    snapshot: Slot,
    /// Nothing is trimmed until this slot is delivered.
    replaying_to: Slot,
}

/// Keeps the log after a slot from being trimmed.
#[derive(Clone, Copy, Debug)]
struct Pin {
    after: Slot,
    renewed: Tick,
}

/// Whether the application has too much left to take.
pub fn is_backlog_full(cx: &Context, log: &Log) -> bool {
    log.backlog_bytes() > cx.settings().backlog_bytes_max
}

/// Whether the application or the disk has so much left that the replica takes no more entries.
pub fn is_full(cx: &Context, log: &Log) -> bool {
    is_backlog_full(cx, log) || cx.journal.unsynced_bytes() > cx.settings().backlog_bytes_max
}

impl Retention {
    /// Keeps the log that a restart has read, until `last` is delivered. The application may put
    /// off snapshots until its replay is complete, and that may take the vote of a peer that lags.
    pub fn keep_replay(&mut self, last: Slot) {
        self.replaying_to = last;
    }

    pub fn was_full(&self) -> bool {
        self.was_full
    }

    /// Notes whether the replica is full at this flush, and returns whether that has changed.
    pub fn note_full(&mut self, cx: &mut Context, is_full: bool) -> bool {
        let has_changed = std::mem::replace(&mut self.was_full, is_full) != is_full;
        if has_changed && is_full {
            cx.count(RarePath::Throttled);
        }
        has_changed
    }

    /// A peer still needs the log after a slot.
    pub fn pin(&mut self, cx: &Context, log: &Log, id: ReplicaId, after: Slot) {
        if after >= log.trimmed() {
            let renewed = cx.clock.tick();
            self.pins.insert(id, Pin { after, renewed });
        }
    }

    pub fn forget_through(&mut self, slot: Slot) {
        self.forgotten = slot;
    }

    pub fn note_snapshot(&mut self, slot: Slot) {
        self.snapshot = slot;
    }

    pub fn unpin(&mut self, id: ReplicaId) {
        self.pins.remove(&id);
    }

    /// In `memory` mode the entries up to `learned_by_all` go too, so that warm memory is reused.
    pub fn trim(
        &mut self,
        cx: &mut Context,
        log: &mut Log,
        learned_by_all: Slot,
        snapshot_bytes: u64,
    ) {
        let retained_bytes_max = cx.settings().retained_bytes_max;
        let is_young =
            log.trimmed() == Slot(0) && log.closed_bytes() <= retained_bytes_max / WHOLE_SHARE;
        let obsolete = if cx.journal.is_durable() {
            // A replica with a disk may come back behind what it had reported. And the application
            // may put the snapshot off until it has the vote of a peer that lags.
            self.forgotten.min(self.snapshot)
        } else if is_young {
            // One without comes back empty, and only a whole log can spare it a snapshot.
            self.forgotten
        } else {
            self.forgotten.max(learned_by_all)
        };
        let has_excess =
            |log: &Log| log.trimmed() < obsolete || log.closed_bytes() > retained_bytes_max;
        if !has_excess(log) || log.delivered() < self.replaying_to {
            return;
        }
        let snapshot_bytes = usize::try_from(snapshot_bytes).unwrap_or(usize::MAX);
        let least_bytes = cx
            .settings()
            .backlog_bytes_max
            .saturating_mul(1 << self.drops);
        let pinned_bytes_max = (least_bytes.max(snapshot_bytes))
            .saturating_mul(PINNED_SNAPSHOTS)
            .saturating_add(retained_bytes_max);
        loop {
            let oldest = self.pins.iter().map(|(id, pin)| (pin.after, *id)).min();
            let limit = oldest.map_or(log.delivered(), |(after, _)| after.min(log.delivered()));
            while log.trimmed() < limit && has_excess(log) {
                log.trim_one();
            }
            let is_past_limit = log.closed_bytes() - log.backlog_bytes() > pinned_bytes_max;
            let Some((_, laggard)) = oldest.filter(|_| is_past_limit) else {
                return;
            };
            tracing::debug!(peer = %laggard, "it is too far behind, and will need a snapshot");
            cx.count(RarePath::LaggardDropped);
            self.unpin(laggard);
            self.drops = DOUBLINGS_MAX.min(self.drops + 1);
        }
    }

    /// Drops the pins of peers that are silent or gone.
    pub fn tick(&mut self, cx: &Context, log: &Log, peers: &Peers) {
        self.drops *= u32::from(!peers.have_all_decided(cx, log.trimmed()));
        self.pins
            .retain(|id, pin| peers.contains(*id) && cx.clock.is_recent(pin.renewed));
    }
}
