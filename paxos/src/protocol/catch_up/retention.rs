//! How much log stays in memory, and the backpressure on senders.
//!
//! Delivered entries are trimmed down to `retained_bytes_max`, except those that a live peer has
//! pinned. When pins or the local backlog reach their limit, the replica is *full* and takes no
//! more entries. A pin ends when its peer falls silent or stops getting anywhere.
//! In `memory` mode, entries that every member has learned go sooner.

use std::collections::BTreeMap;

use super::snapshots::SnapshotKeeper;
use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::log::Log;
use crate::protocol::peers::Peers;
use crate::types::{ReplicaId, Slot};

/// A peer's timeout doubles at most this often.
const DOUBLINGS_MAX: u32 = 6;
/// A log is kept whole until it has this share of `retained_bytes_max`.
const WHOLE_SHARE: usize = 32;

#[derive(Debug, Default)]
pub struct Retention {
    readers: BTreeMap<ReplicaId, Reader>,
    /// Whether this replica had no room for entries at the last flush.
    was_full: bool,
    /// The application does not want entries up to here served to peers.
    forgotten: Slot,
    /// Nothing is trimmed until this slot is delivered.
    replaying_to: Slot,
}

/// A peer that gets entries from this log.
#[derive(Debug, Default)]
struct Reader {
    pin: Option<Pin>,
    /// How often its pin was dropped since it last kept up. Each time doubles its timeout.
    drops: u32,
}

/// Keeps the log after a slot from being trimmed.
#[derive(Clone, Copy, Debug)]
struct Pin {
    after: Slot,
    renewed: Tick,
    /// Changes whenever the peer gets anywhere.
    progress: u64,
    /// For how long it has held up the senders without getting anywhere.
    stalled_ticks: u64,
}

/// Whether the application has too much left to take.
pub fn is_backlog_full(cx: &Context, log: &Log) -> bool {
    log.backlog_bytes() > cx.settings().backlog_bytes_max
}

impl Retention {
    pub fn is_full(&self, cx: &Context, log: &Log, snapshots: &SnapshotKeeper) -> bool {
        is_backlog_full(cx, log)
            || self.is_log_at_limit(cx, log, snapshots)
            || cx.journal.unsynced_bytes() > cx.settings().backlog_bytes_max
    }

    /// A transfer needs room for what is decided meanwhile, which grows with the snapshot.
    fn is_log_at_limit(&self, cx: &Context, log: &Log, snapshots: &SnapshotKeeper) -> bool {
        let snapshot_bytes = usize::try_from(snapshots.last_len_bytes()).unwrap_or(usize::MAX);
        let slack_bytes = cx.settings().backlog_bytes_max.max(snapshot_bytes);
        log.closed_bytes() > cx.settings().retained_bytes_max.saturating_add(slack_bytes)
            && log.delivered() >= self.replaying_to
    }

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

    /// A peer still needs the log after a slot. `progress` changes whenever it gets anywhere.
    pub fn pin(&mut self, cx: &Context, log: &Log, id: ReplicaId, after: Slot, progress: u64) {
        if after < log.trimmed() {
            return;
        }
        let reader = self.readers.entry(id).or_default();
        let unchanged = reader.pin.filter(|pin| pin.progress == progress);
        reader.pin = Some(Pin {
            after,
            renewed: cx.clock.tick(),
            progress,
            stalled_ticks: unchanged.map_or(0, |pin| pin.stalled_ticks),
        });
    }

    pub fn forget_through(&mut self, slot: Slot) {
        self.forgotten = slot;
    }

    pub fn unpin(&mut self, id: ReplicaId) {
        if let Some(reader) = self.readers.get_mut(&id) {
            reader.pin = None;
        }
    }

    /// In `memory` mode the entries up to `learned_by_all` go too, so that warm memory is reused.
    pub fn trim(&self, cx: &Context, log: &mut Log, learned_by_all: Slot) {
        // A replica with a disk may come back behind what it had reported. One without comes
        // back empty, and only a log that is still whole can spare it a snapshot.
        let retained_bytes_max = cx.settings().retained_bytes_max;
        let is_young =
            log.trimmed() == Slot(0) && log.closed_bytes() <= retained_bytes_max / WHOLE_SHARE;
        let obsolete = if cx.journal.is_durable() || is_young {
            Slot(0)
        } else {
            learned_by_all
        };
        let obsolete = obsolete.max(self.forgotten);
        let has_excess =
            |log: &Log| log.trimmed() < obsolete || log.closed_bytes() > retained_bytes_max;
        if !has_excess(log) || log.delivered() < self.replaying_to {
            return;
        }
        let pins = self.readers.values().filter_map(|reader| reader.pin);
        let limit = pins.map(|pin| pin.after).fold(log.delivered(), Slot::min);
        while log.trimmed() < limit && has_excess(log) {
            log.trim_one();
        }
    }

    /// Drops the pins of peers that are silent or stuck.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        log: &Log,
        snapshots: &SnapshotKeeper,
        is_fetching: impl Fn(ReplicaId) -> bool,
    ) {
        let trimmed = log.trimmed();
        let held_up = self.is_log_at_limit(cx, log, snapshots) && trimmed < log.delivered();
        for (&id, reader) in &mut self.readers {
            reader.pin.take_if(|pin| !cx.clock.is_recent(pin.renewed));
            let Some(pin) = &mut reader.pin else {
                continue;
            };
            if pin.after >= log.decided() && !is_fetching(id) {
                reader.drops = 0;
            }
            pin.stalled_ticks += u64::from(held_up && pin.after <= trimmed);
            // The timeout doubles, so that a restore of any length fits in the end.
            if pin.stalled_ticks >= cx.clock.timing().laggard_ticks << reader.drops {
                tracing::warn!(peer = %id, "it is getting nowhere; going on without it");
                cx.count(RarePath::LaggardDropped);
                reader.pin = None;
                reader.drops = DOUBLINGS_MAX.min(reader.drops + 1);
            }
        }
    }

    pub fn retain_peers(&mut self, peers: &Peers) {
        self.readers.retain(|id, _| peers.contains(*id));
    }
}
