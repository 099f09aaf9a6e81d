//! Checks the prices against the throughput that each mode really gives.
//!
//! Prices predict only the effect of small changes, so they can settle in a local optimum: a mix
//! that is worse than either mode alone, because SM runs delay DU runs and make them conflict. So
//! the evaluator has the cluster try another [`Strategy`] when that might be better, and keeps it
//! for as long as the cluster commits more.

use std::time::Duration;

use htr::Tick;

use super::decision::{DU, Decision, SM, Strategy};
use super::estimates::TrialEstimates;
use super::throughput::{TICKS_KEPT, ThroughputWindow};

/// Enough ticks to tell a change from noise.
const TICKS_RECENT: usize = 8;
/// No trial is measured against fewer commits.
const COMMITS_MIN: f64 = 100.0;
/// The gain that one mode must show over the prices, which follow a change sooner.
const MARGIN: f64 = 1.02;
/// How far a trial may be behind after one tick. That shrinks to nothing by the trial's end.
const TOLERANCE: f64 = 0.6;
/// The same in standard deviations, where that is more.
const DEVIATIONS: f64 = 3.0;
/// DU mode has no slow start, so under this share of the incumbent's rate it loses at once.
const COLLAPSE: f64 = 0.3;
/// SM mode starts slowly, on the dear requests that DU mode has left over.
const SM_START: Duration = Duration::from_millis(100);
/// The share of its estimated speedup that SM mode can be counted on to reach.
const SM_TRUST: f64 = 0.8;
/// Throughput or a speedup that moves by this factor means a new workload.
const CHANGE: f64 = 1.5;
/// A loser is tried again once its throughput would beat the incumbent's by this factor.
const RETRY_GAIN: f64 = 1.15;
/// The share of throughput that may go into lost trials.
const BUDGET: f64 = 0.01;
/// Trials stop while they have overrun the budget by this many ticks' worth of commits.
const DEBT_MAX: f64 = 6.0;
/// The ticks that a strategy waits after a loss.
const WAIT_MIN: f64 = 40.0;
const WAIT_MAX: f64 = 400.0;

/// How a strategy did. Rates are commits in a tick.
#[derive(Clone, Copy, Debug)]
struct Score {
    strategy: Strategy,
    rate: f64,
    /// The standard deviation of one tick's rate, as a share of `rate`.
    noise: f64,
}

/// A strategy's last loss.
#[derive(Clone, Copy, Debug)]
struct Loss {
    rate: f64,
    speedup: f64,
    /// Ticks to wait in all, and from now.
    wait: f64,
    left: f64,
}

#[derive(Debug)]
pub(super) struct TrialEvaluator {
    decision: Decision,
    window: ThroughputWindow,
    /// The strategy to go back to if the present one falls behind it.
    fallback: Option<Score>,
    /// The speedup that was estimated for the present strategy.
    speedup: f64,
    /// The incumbent's rate when the workload was last taken to be steady.
    usual_rate: Option<f64>,
    losses: [Option<Loss>; 3],
    /// Ticks for which the last trial may still disturb throughput and speedups.
    cooldown: usize,
    /// Ticks' worth of commits that lost trials have cost, and that the budget has not yet repaid.
    debt: f64,
}

impl TrialEvaluator {
    pub(super) fn new(tick: &Tick) -> Self {
        TrialEvaluator {
            decision: Decision::default(),
            window: ThroughputWindow::new(tick, Duration::ZERO),
            fallback: None,
            speedup: 0.0,
            usual_rate: None,
            losses: [None; 3],
            cooldown: 0,
            debt: 0.0,
        }
    }

    pub(super) fn decision(&self) -> Decision {
        self.decision
    }

    fn on_trial(&self) -> bool {
        self.decision.strategy != self.decision.incumbent
    }

    /// Evaluates the time since the last tick. `in_force` is the strategy that the replicas follow.
    pub(super) fn tick(&mut self, tick: &Tick, in_force: Strategy, estimates: &TrialEstimates) {
        if self.window.is_broken_by(tick) {
            return *self = TrialEvaluator::new(tick);
        }
        self.window.record(tick);
        if in_force != self.decision.strategy {
            return self.window.keep(0);
        }
        self.debt = (self.debt - BUDGET).max(0.0);
        for loss in self.losses.iter_mut().flatten() {
            loss.left -= 1.0;
        }

        let (strategy, fallback) = (self.decision.strategy, self.fallback);
        match fallback {
            Some(fallback) if self.is_behind(fallback, estimates) => self.lose(fallback, estimates),
            Some(fallback) if self.on_trial() => self.win_if_over(fallback, estimates),
            _ if estimates.contention_ended && strategy == SM && self.debt < DEBT_MAX => {
                self.losses = [None; 3]
            }
            _ if self.cooldown > 0 => self.cool_down(estimates),
            _ if self.window.ticks() < TICKS_RECENT => {}
            _ if self.workload_changed() => {
                (self.usual_rate, self.losses) = (None, [None; 3]);
                self.window.keep(TICKS_RECENT / 2);
            }
            _ => self.challenge(estimates),
        }
        if self.decision.strategy != strategy {
            // The decision must arrive, and then the runs that began before it did.
            let start = if self.decision.strategy == SM {
                SM_START
            } else {
                Duration::ZERO
            };
            self.window = ThroughputWindow::new(tick, 2 * estimates.trip + start);
        }
    }

    /// A winner can still fall behind: DU mode looks good until the clients have gathered in a
    /// contended class.
    fn is_behind(&self, fallback: Score, estimates: &TrialEstimates) -> bool {
        let needed = match (self.decision.strategy, self.on_trial()) {
            (Strategy::Prices, false) => return false,
            (DU, true) if self.window.ticks() == 0 => {
                // The incumbent's own runs are still arriving, and they may come in bursts.
                let least = COLLAPSE.min(1.0 - 2.0 * fallback.noise);
                return self.window.recent_rate(1) < least * fallback.rate;
            }
            // To beat the incumbent is no use if SM mode is sure to do better still.
            (DU, true) if self.is_due(SM, fallback, estimates) => {
                MARGIN.max(SM_TRUST * estimates.speedups[SM.index()])
            }
            (Strategy::Only(_), true) => MARGIN,
            _ => 1.0,
        };
        let ticks = self.window.ticks() as f64;
        let (early, last) = (1.0 / ticks, 1.0 / TICKS_KEPT as f64);
        let noise = DEVIATIONS * fallback.noise * (early.sqrt() - last.sqrt());
        let tolerance = noise.max(TOLERANCE * (early - last));
        ticks > 0.0 && self.window.rate() < (needed - tolerance) * fallback.rate
    }

    fn lose(&mut self, fallback: Score, estimates: &TrialEstimates) {
        let rate = self.window.recent_rate(self.window.ticks().max(1));
        // One more tick stands for the switches there and back.
        let cost =
            self.window.shortfall(fallback.rate).max(0.0) + (1.0 - rate / fallback.rate).max(0.0);
        let (loser, winner) = (self.decision.strategy, fallback.strategy);
        tracing::debug!(
            ?loser,
            ?winner,
            ratio = rate / fallback.rate,
            "a strategy fell behind"
        );
        self.debt += cost;
        self.back_off(self.decision.strategy, rate, self.speedup, cost / BUDGET);
        (self.decision.strategy, self.decision.incumbent) = (winner, winner);
        (self.fallback, self.cooldown) = (None, TICKS_KEPT);
        // Against the same rate, as the incumbent would take long to show it again.
        if loser != SM && self.is_due(SM, fallback, estimates) {
            self.start(SM, fallback, estimates);
        }
    }

    fn win_if_over(&mut self, fallback: Score, estimates: &TrialEstimates) {
        if self.window.ticks() == TICKS_KEPT {
            self.decision.incumbent = self.decision.strategy;
            let (winner, loser) = (self.decision.strategy, fallback.strategy);
            let ratio = self.window.rate() / fallback.rate;
            tracing::debug!(?winner, ?loser, ratio, "a strategy won its trial");
            self.usual_rate = Some(self.window.rate());
            self.losses[self.decision.strategy.index()] = None;
            self.cooldown = TICKS_RECENT;
            // The workload may have changed during the trial, so the loser soon gets another trial.
            let speedup = |strategy: Strategy| estimates.speedups[strategy.index()];
            self.back_off(
                fallback.strategy,
                fallback.rate,
                speedup(fallback.strategy),
                2.0 * WAIT_MIN,
            );
            // DU runs among SM runs flatter DU mode, which has just lost or was not worth a trial.
            if self.decision.strategy == SM && fallback.strategy != DU {
                self.back_off(DU, 0.0, speedup(DU), 2.0 * WAIT_MIN);
            }
        }
    }

    /// Makes a strategy wait for at least `ticks`, and twice as long as after its last loss.
    fn back_off(&mut self, strategy: Strategy, rate: f64, speedup: f64, ticks: f64) {
        let loss = &mut self.losses[strategy.index()];
        let wait = (loss.map_or(WAIT_MIN, |loss| 2.0 * loss.wait).max(ticks)).min(WAIT_MAX);
        *loss = Some(Loss {
            rate,
            speedup: speedup.max(1.0),
            wait,
            left: wait,
        });
    }

    /// Keeps a trial's own effect on the speedups from counting as a change of workload.
    fn cool_down(&mut self, estimates: &TrialEstimates) {
        self.cooldown -= 1;
        for (loss, speedup) in self.losses.iter_mut().zip(estimates.speedups) {
            if let Some(loss) = loss {
                loss.speedup = loss.speedup.max(speedup);
            }
        }
    }

    fn workload_changed(&mut self) -> bool {
        let rate = self.window.recent_rate(TICKS_RECENT);
        let usual = *self.usual_rate.get_or_insert(rate);
        rate > usual * CHANGE || rate < usual / CHANGE
    }

    fn is_due(&self, strategy: Strategy, incumbent: Score, estimates: &TrialEstimates) -> bool {
        let speedup = estimates.speedups[strategy.index()];
        let may_retry = |loss: Loss| {
            loss.left <= 0.0
                || speedup > CHANGE * loss.speedup
                || loss.rate > RETRY_GAIN * incumbent.rate
        };
        // One mode must never hold on because trials have become too dear.
        let affordable =
            (self.debt < DEBT_MAX && !estimates.has_few_commits) || strategy == Strategy::Prices;
        (strategy != incumbent.strategy && speedup > 1.0 && affordable)
            && self.losses[strategy.index()].is_none_or(may_retry)
    }

    /// Starts the trial of a strategy against the incumbent, if one is due.
    fn challenge(&mut self, estimates: &TrialEstimates) {
        // The last ticks count twice, as throughput may still be rising or falling.
        let rate = (self.window.rate()).midpoint(self.window.recent_rate(TICKS_RECENT));
        if rate * (self.window.ticks() as f64) < COMMITS_MIN {
            return;
        }
        let incumbent = Score {
            strategy: self.decision.strategy,
            rate,
            noise: self.window.deviation() / rate,
        };
        let due = (Strategy::ALL.into_iter()).find(|it| self.is_due(*it, incumbent, estimates));
        if let Some(strategy) = due {
            self.start(strategy, incumbent, estimates);
        }
    }

    fn start(&mut self, strategy: Strategy, incumbent: Score, estimates: &TrialEstimates) {
        (self.decision.strategy, self.fallback) = (strategy, Some(incumbent));
        self.speedup = estimates.speedups[strategy.index()];
    }
}
