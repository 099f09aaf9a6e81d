//! Links that delay, and on request lose, double, reorder and hold back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use crate::protocol::Transmit;
use crate::{ReplicaId, Time};

/// Ids above this are not used in tests.
const IDS_MAX: u64 = 32;

/// All links between the replicas.
pub struct Network {
    /// The delay of every frame.
    pub latency: Duration,
    /// The share of frames that is lost. As many are doubled, and as many delayed.
    pub chaos: f64,
    /// How many frames have been sent.
    pub frames: u64,
    /// The size of the largest.
    pub frame_bytes_max: usize,
    /// If present, gets a copy of every frame with its sender and receiver.
    pub tap: Option<Vec<(ReplicaId, ReplicaId, Bytes)>>,
    cuts: BTreeSet<(u64, u64)>,
    holds: BTreeSet<(u64, u64)>,
    /// By time of arrival, which is never for a frame that is held back.
    flights: BTreeMap<(Time, u64), (ReplicaId, ReplicaId, Bytes)>,
    random: fastrand::Rng,
}

impl Network {
    pub(super) fn new(random: fastrand::Rng) -> Network {
        Network {
            latency: Duration::from_micros(100),
            chaos: 0.0,
            frames: 0,
            frame_bytes_max: 0,
            tap: None,
            cuts: BTreeSet::new(),
            holds: BTreeSet::new(),
            flights: BTreeMap::new(),
            random,
        }
    }

    /// Loses all further frames from one replica to another.
    pub fn cut_one_way(&mut self, from: u64, to: u64) {
        self.cuts.insert((from, to));
    }

    /// Cuts a link both ways.
    pub fn cut(&mut self, a: u64, b: u64) {
        self.cuts.extend([(a, b), (b, a)]);
    }

    /// Cuts all links of a replica.
    pub fn isolate(&mut self, id: u64) {
        (0..IDS_MAX).for_each(|other| self.cut(id, other));
    }

    /// Keeps all further frames from one replica to another until they are released.
    pub fn hold(&mut self, from: u64, to: u64) {
        self.holds.insert((from, to));
    }

    /// Lets the frames that were held back for a replica arrive now.
    pub fn release(&mut self, now: Time, to: u64) {
        for ((at, number), flight) in self.flights.split_off(&(Time::NEVER, 0)) {
            let at = if flight.1.0 == to { now } else { at };
            self.flights.insert((at, number), flight);
        }
    }

    /// Mends all links. Frames that were held back stay so.
    pub fn heal(&mut self) {
        self.cuts.clear();
        self.holds.clear();
    }

    pub(super) fn lose_from(&mut self, id: ReplicaId) {
        self.flights.retain(|_, (from, ..)| *from != id);
    }

    pub(super) fn send(&mut self, now: Time, from: ReplicaId, transmit: &Transmit) {
        let frame = Bytes::from([&transmit.head[..], &transmit.body[..]].concat());
        self.frames += 1;
        self.frame_bytes_max = self.frame_bytes_max.max(frame.len());
        let flight = (from, transmit.to, frame);
        if let Some(tap) = &mut self.tap {
            tap.push(flight.clone());
        }
        if self.cuts.contains(&(from.0, transmit.to.0)) || self.is_unlucky() {
            return;
        }
        for copy in 0..=u64::from(self.is_unlucky()) {
            let mut at = now + self.latency;
            if self.holds.contains(&(from.0, transmit.to.0)) {
                at = Time::NEVER;
            } else if copy == 1 || self.is_unlucky() {
                // Mostly a little late, and now and then by seconds.
                let scale = self.random.u32(6..22);
                at = at + Duration::from_micros(self.random.u64(..1 << scale));
            }
            self.flights
                .insert((at, 2 * self.frames + copy), flight.clone());
        }
    }

    fn is_unlucky(&mut self) -> bool {
        self.random.f64() < self.chaos
    }

    pub(super) fn arrival_before(
        &mut self,
        end: Time,
    ) -> Option<(Time, ReplicaId, ReplicaId, Bytes)> {
        let flight = self
            .flights
            .first_entry()
            .filter(|flight| flight.key().0 <= end)?;
        let ((at, _), (from, to, frame)) = flight.remove_entry();
        Some((at, from, to, frame))
    }
}
