//! When gathered messages are worth a batch of their own.

use htr_paxos::{Durability, Settings};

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
