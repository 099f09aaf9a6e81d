//! Holds the events that wait for the application. A decision stays in the log until it is taken.

mod barriers;

use bytes::Bytes;

use super::context::Context;
use super::event::Event;
use super::log::{Entry, Kind, Log};
use crate::error::Fatal;
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::storage::SnapshotReader;
use crate::types::{ReplicaId, Slot};
use barriers::Barriers;

/// Bytes that another replica has sent to the leader.
#[derive(Debug)]
pub struct Forwarded {
    /// Who sent them.
    pub origin: ReplicaId,
    /// Who handed them over, and should hear of their decision at once.
    pub via: ReplicaId,
    /// A number that came with them.
    pub note: u64,
    /// The bytes.
    pub payload: Bytes,
}

#[derive(Debug, Default)]
pub struct Delivery {
    /// A restore, or the end. It goes before everything else.
    urgent: Option<Event>,
    stopped: bool,
    /// Where the application stands while a restore waits for it.
    before_restore: Option<Slot>,
    /// Where it stands while events that it has been given wait in the driver's queue.
    before_queue: Option<Slot>,
    /// No slot above this one was decided before this process started.
    replay_end: Option<Slot>,
    /// For how many ticks the backlog has been full with nothing taken from it.
    stuck_ticks: u64,
    /// Whether this process has given the application a value.
    has_delivered_value: bool,
    barriers: Barriers,
    forwarded: Option<Forwarded>,
}

impl Delivery {
    pub fn is_stopped(&self) -> bool {
        self.stopped
    }

    pub fn has_delivered_value(&self) -> bool {
        self.has_delivered_value
    }

    pub fn discount_values(&mut self) {
        self.has_delivered_value = false;
    }

    pub fn is_application_stuck(&self, cx: &Context) -> bool {
        self.stuck_ticks >= cx.clock.timing().laggard_ticks
    }

    /// The last slot that the application has been given.
    pub fn delivered(&self, log: &Log) -> Slot {
        self.before_restore.unwrap_or(log.delivered())
    }

    /// The last slot that the application has taken.
    pub fn taken(&self, log: &Log) -> Slot {
        let delivered = self.delivered(log);
        self.before_queue
            .map_or(delivered, |slot| slot.min(delivered))
    }

    pub fn set_first_queued(&mut self, slot: Option<Slot>) {
        self.before_queue = slot.map(Slot::previous);
    }

    pub fn stop(&mut self, fatal: Fatal) {
        self.stopped = true;
        self.urgent = Some(Event::Stopped(fatal));
    }

    /// Queues a restore. The log must not have skipped to the snapshot yet.
    pub fn restore(&mut self, log: &Log, meta: Bytes, reader: SnapshotReader) {
        self.before_restore = Some(self.delivered(log));
        let slot = reader.info().slot;
        self.urgent = Some(Event::Restore { slot, meta, reader });
    }

    /// Whether the log must wait, for a restore or for ever.
    pub fn is_interrupted(&self) -> bool {
        self.stopped || self.urgent.is_some()
    }

    pub fn take_urgent(&mut self) -> Option<Event> {
        self.before_restore = None;
        self.urgent.take()
    }

    /// Nothing above `slot` was decided before this process started. The first such bound stays.
    pub fn bound_replay(&mut self, slot: Slot) {
        self.replay_end.get_or_insert(slot);
    }

    pub fn knows_replay_end(&self) -> bool {
        self.replay_end.is_some()
    }

    /// The event for the next decided entry, unless the protocol used the slot for itself.
    pub fn deliver(&mut self, slot: Slot, entry: &Entry) -> Option<Event> {
        self.stuck_ticks = 0;
        self.has_delivered_value |= entry.kind == Kind::Value;
        (entry.kind == Kind::Value).then(|| Event::Decided {
            slot,
            value: entry.value.clone(),
            replayed: self.replay_end.is_none_or(|end| slot <= end),
        })
    }

    pub fn put_forwarded(&mut self, forwarded: Forwarded) {
        self.forwarded = Some(forwarded);
    }

    pub fn take_forwarded(&mut self) -> Option<Forwarded> {
        self.forwarded.take()
    }

    pub fn tick(&mut self, is_backlog_full: bool) {
        self.stuck_ticks = if is_backlog_full {
            self.stuck_ticks + 1
        } else {
            0
        };
    }
}

#[cfg(feature = "testing")]
impl Delivery {
    pub fn check_invariants(&self, log: &Log) -> Checked {
        ensure!(self.before_restore.is_some() == self.urgent.is_some());
        ensure!(self.delivered(log) <= log.delivered());
        Ok(())
    }
}
