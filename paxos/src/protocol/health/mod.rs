//! What a replica measures of itself and of its links. Pacing, elections and reports use it.

mod delay;
mod round_trips;

use std::collections::BTreeSet;
use std::time::Duration;

pub use delay::Delay;
pub use round_trips::{RoundTrips, SLOW_FACTOR, slow_above};

use super::context::{Context, Tick};
use super::message::{Term, Vitals, Watermark, Witnessed};
use crate::types::{Ballot, Conditions, Slot};

/// A tick at which the replica is full outweighs so many at which it is not. So one that holds up
/// more than a tenth of the work comes to count as overloaded.
const FULL_WEIGHT: u64 = 9;
/// A fork that lies more leaderships back than this is left to the application's digests.
const TERMS_KEPT: usize = 16;

/// The state of one process.
#[derive(Debug, Default)]
pub struct Health {
    process: u64,
    /// What the data folder held at the start, and the highest ballot of a decision in it.
    found: (Watermark, Ballot),
    terms: BTreeSet<Term>,
    /// Of the application, behind the decisions that are known anywhere and those known here.
    pub lag: Delay,
    pub backlog: Delay,
    fullness: u64,
    is_overloaded: bool,
    is_short_of_space: bool,
    /// When a sync was last seen to be slow, and for how long it had waited.
    slow_sync: Option<(Tick, u64)>,
    pub conditions: Conditions,
}

impl Health {
    pub fn new(cx: &mut Context) -> Health {
        Health {
            process: cx.random.u64(..),
            ..Health::default()
        }
    }

    pub fn note_found(&mut self, found: Watermark, decided_ballot: Ballot) {
        self.found = (found, decided_ballot);
    }

    /// The decided slot at the start, and the highest ballot of a decision up to it.
    pub fn found_decided(&self) -> (Slot, Ballot) {
        (self.found.0.decided, self.found.1)
    }

    pub fn note_terms(&mut self, terms: &[Term]) {
        self.terms.extend(terms);
        while self.terms.len() > TERMS_KEPT {
            self.terms.pop_first();
        }
    }

    pub fn is_own_process(&self, process: u64) -> bool {
        process == self.process
    }

    /// Whether a peer has seen this incarnation sync more than its folder holds.
    pub fn is_rolled_back(&self, cx: &Context, witnessed: Witnessed) -> bool {
        let held = match self.is_own_process(witnessed.process) {
            true => cx.journal.watermark(),
            false => self.found.0,
        };
        witnessed.incarnation == cx.me().incarnation && !held.covers(witnessed.synced)
    }

    pub fn is_overloaded(&self) -> bool {
        self.is_overloaded
    }

    /// Returns whether this is news.
    pub fn note_space(&mut self, is_short: bool) -> bool {
        std::mem::replace(&mut self.is_short_of_space, is_short) != is_short
    }

    /// For how long its disk or its application has left something undone. A tick may be nothing.
    pub fn own_wait(&self, cx: &Context) -> Duration {
        let ticks = cx.sync_wait_ticks().max(self.backlog.ticks(cx));
        cx.clock.timing().span(ticks.saturating_sub(1))
    }

    /// How long a recent sync took, if that was an election timeout or more.
    pub fn slow_sync(&self, cx: &Context) -> Option<Duration> {
        let ((at, ticks), timing) = (self.slow_sync?, cx.clock.timing());
        (cx.clock.ticks_since(at) < timing.laggard_ticks).then(|| timing.span(ticks))
    }

    /// Returns whether the peers should hear of a change at once.
    pub fn tick(&mut self, cx: &Context, is_full: bool) -> bool {
        let (timing, waited_ticks) = (cx.clock.timing(), cx.sync_wait_ticks());
        if waited_ticks >= timing.election_ticks {
            self.slow_sync = Some((cx.clock.tick(), waited_ticks));
        }
        // A slow disk counts from half the limit, so that a leader goes before it holds anyone up.
        let is_disk_behind =
            waited_ticks > 1 && cx.journal.unsynced_bytes() > cx.settings().backlog_bytes_max / 2;
        let limit = FULL_WEIGHT * timing.stall_ticks;
        self.fullness = match is_full || is_disk_behind {
            true => limit.min(self.fullness + FULL_WEIGHT),
            false => self.fullness.saturating_sub(1),
        };
        let is_overloaded =
            self.fullness == limit || self.is_overloaded && self.fullness > limit / 2;
        std::mem::replace(&mut self.is_overloaded, is_overloaded) != is_overloaded
    }

    /// The part of the vitals that is the same for every peer.
    pub fn vitals(&self, cx: &Context) -> Vitals {
        Vitals {
            process: self.process,
            is_overloaded: self.is_overloaded,
            is_short_of_space: self.is_short_of_space,
            found: self.found.0,
            synced: cx.journal.watermark(),
            terms: self.terms.iter().copied().collect(),
            ..Vitals::default()
        }
    }
}
