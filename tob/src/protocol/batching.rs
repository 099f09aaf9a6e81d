//! When gathered messages are worth a batch of their own.

use std::time::Duration;

use htr_paxos::{Durability, Settings, Time};

/// On a long link, this many batches leave in each round trip.
const BATCHES_PER_ROUND_TRIP: u32 = 16;
/// Timers are no finer. On a shorter link, waiting for the batch in flight costs no more than this.
const GAP_MIN: Duration = Duration::from_millis(1);
/// Once nothing has left for so many round trips, the next delivery or tick is soon enough.
const ROUND_TRIPS_WATCHED: u32 = 4;

/// The rule for one sender.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Batching {
    pub bytes_max: usize,
    /// A round that waits for disks leaves the processor idle, so several should overlap.
    overlap: usize,
}

impl Batching {
    pub fn new(settings: &Settings, durability: Durability) -> Batching {
        Batching {
            bytes_max: settings.batch_bytes_max.min(i32::MAX as usize),
            overlap: 2 * usize::from(durability == Durability::Disk),
        }
    }

    /// A batch goes at once if nothing is in flight, or if waiting could gain little more.
    pub fn is_ready(self, gathered_bytes: usize, in_flight_bytes: usize) -> bool {
        gathered_bytes > 0
            && (gathered_bytes >= self.bytes_max / 16
                || gathered_bytes.saturating_mul(self.overlap) >= in_flight_bytes)
    }

    /// The same test for a sending thread, which cannot see the messages that the protocol already
    /// holds. So it accepts a quarter of the size, or half of the share of what is in flight.
    pub fn may_be_ready(self, seen_bytes: usize, in_flight_bytes: usize) -> bool {
        self.is_ready(4 * seen_bytes, 2 * in_flight_bytes)
    }
}

/// Lets batches leave at intervals on a long link, where each would otherwise wait for the last.
#[derive(Debug, Default)]
pub(super) struct Departures {
    last_batch: Time,
    last_chance: Time,
}

impl Departures {
    /// When whatever has gathered should leave, while a batch is in flight.
    pub fn next(&self, commit_delay: Duration) -> Time {
        let is_watched = self.last_chance - self.last_batch < commit_delay * ROUND_TRIPS_WATCHED;
        match commit_delay > GAP_MIN && is_watched {
            true => self.last_chance + GAP_MIN.max(commit_delay / BATCHES_PER_ROUND_TRIP),
            false => Time::NEVER,
        }
    }

    pub fn note_chance(&mut self, now: Time) {
        self.last_chance = now;
    }

    pub fn note_batch(&mut self, now: Time) {
        (self.last_batch, self.last_chance) = (now, now);
    }
}
