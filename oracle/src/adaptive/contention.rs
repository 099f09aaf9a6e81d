//! Detects that a class has stopped conflicting, from the few exploratory DU runs that it gets
//! while SM mode is preferred.

use super::tally::Tally;

/// What a run leaves of the weight of earlier ones. Counted in runs, not time, as they are rare.
const KEPT_PER_RUN: f64 = 0.75;
const HIGH: f64 = 0.75;
const LOW: f64 = 0.3;

/// The share of the last few runs that aborted.
#[derive(Clone, Copy, Debug, Default)]
struct Aborts {
    share: f64,
    high: bool,
}

impl Aborts {
    /// True if the share was high and is now low.
    fn learn(&mut self, aborts: f64, runs: f64) -> bool {
        let fresh = aborts / runs;
        self.share = fresh + (self.share - fresh) * KEPT_PER_RUN.powf(runs);
        let was_high = self.high;
        self.high = self.share > if was_high { LOW } else { HIGH };
        was_high && !self.high
    }
}

/// A short run conflicts only after its broadcast. A long one may go on to conflict there because
/// of SM mode's queue, and the end of its class's contention shows only before the broadcast. So
/// both are watched.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Contention {
    all: Aborts,
    before_broadcast: Aborts,
}

impl Contention {
    /// True if these runs show that the contention has ended.
    pub(super) fn learn(&mut self, fresh: &Tally) -> bool {
        let (runs, before) = (fresh.du().runs, fresh.du_aborted_before.runs);
        let all = before + fresh.du_aborted_after.runs;
        runs > 0.0 && (self.all.learn(all, runs) | self.before_broadcast.learn(before, runs))
    }
}
