//! Checks the prices against the throughput that each mode really gives.
//!
//! Prices hold at the margin. They can come to rest at a mix that is worse than either mode, as SM
//! runs make DU runs wait and so conflict. So the referee has the cluster try another [`Regime`]
//! where one is in doubt, and keeps it for as long as the cluster commits more.

use std::time::Duration;

use htr::Tick;

use super::outlook::Outlook;
use super::pulse::{Pulse, TICKS_KEPT};
use super::ruling::{DU, Regime, Ruling, SM};

/// Enough ticks to tell a change from noise.
const TICKS_RECENT: usize = 8;
/// No trial is measured against fewer commits.
const COMMITS_MIN: f64 = 100.0;
/// The gain that one mode must show over the prices, which follow a change sooner.
const MARGIN: f64 = 1.02;
/// How far a trial may be behind after one tick. That shrinks to nothing by the trial's end.
const DOUBT: f64 = 0.6;
/// The same in standard deviations, where that is more.
const DEVIATIONS: f64 = 3.0;
/// DU mode has no slow start, so under this share of the incumbent's rate it loses at once.
const COLLAPSE: f64 = 0.3;
/// SM mode starts slowly, on the dear requests that DU mode has left over.
const SM_START: Duration = Duration::from_millis(100);
/// The share of its promise that SM mode can be counted on to keep.
const SM_TRUST: f64 = 0.8;
/// Throughput or a promise that moves by this factor means a new workload.
const CHANGE: f64 = 1.5;
/// A loser is tried again once its throughput would beat the incumbent's by this factor.
const COMEBACK: f64 = 1.15;
/// The share of throughput that may go into lost trials.
const BUDGET: f64 = 0.01;
/// Trials stop while they have overrun the budget by this many ticks' worth of commits.
const DEBT_MAX: f64 = 6.0;
/// The ticks that a regime waits after a loss.
const WAIT_MIN: f64 = 40.0;
const WAIT_MAX: f64 = 400.0;

/// How a regime did. Rates are commits in a tick.
#[derive(Clone, Copy, Debug)]
struct Score {
    regime: Regime,
    rate: f64,
    /// The standard deviation of one tick's rate, as a share of `rate`.
    noise: f64,
}

/// A regime's last loss.
#[derive(Clone, Copy, Debug)]
struct Loss {
    rate: f64,
    promise: f64,
    /// Ticks to wait in all, and from now.
    wait: f64,
    left: f64,
}

#[derive(Debug)]
pub(super) struct Referee {
    ruling: Ruling,
    pulse: Pulse,
    /// The regime to go back to if the present one falls behind it.
    rival: Option<Score>,
    /// What the present regime promised.
    promise: f64,
    /// The incumbent's rate when the workload was last taken to be steady.
    usual_rate: Option<f64>,
    losses: [Option<Loss>; 3],
    /// Ticks for which the last trial may still disturb throughput and promises.
    aftermath: usize,
    /// Ticks' worth of commits that lost trials have cost, and that the budget has not yet repaid.
    debt: f64,
}

impl Referee {
    pub(super) fn new(tick: &Tick) -> Self {
        Referee {
            ruling: Ruling::default(),
            pulse: Pulse::new(tick, Duration::ZERO),
            rival: None,
            promise: 0.0,
            usual_rate: None,
            losses: [None; 3],
            aftermath: 0,
            debt: 0.0,
        }
    }

    pub(super) fn ruling(&self) -> Ruling {
        self.ruling
    }

    fn on_trial(&self) -> bool {
        self.ruling.regime != self.ruling.incumbent
    }

    /// Judges the time since the last tick. `in_force` is the regime that the replicas follow.
    pub(super) fn tick(&mut self, tick: &Tick, in_force: Regime, outlook: &Outlook) {
        if self.pulse.is_broken_by(tick) {
            return *self = Referee::new(tick);
        }
        self.pulse.take(tick);
        if in_force != self.ruling.regime {
            return self.pulse.keep(0);
        }
        self.debt = (self.debt - BUDGET).max(0.0);
        for loss in self.losses.iter_mut().flatten() {
            loss.left -= 1.0;
        }

        let (regime, rival) = (self.ruling.regime, self.rival);
        match rival {
            Some(rival) if self.is_behind(rival, outlook) => self.lose(rival, outlook),
            Some(rival) if self.on_trial() => self.win_if_over(rival, outlook),
            _ if outlook.calmed && regime == SM && self.debt < DEBT_MAX => self.losses = [None; 3],
            _ if self.aftermath > 0 => self.recover(outlook),
            _ if self.pulse.ticks() < TICKS_RECENT => {}
            _ if self.workload_changed() => {
                (self.usual_rate, self.losses) = (None, [None; 3]);
                self.pulse.keep(TICKS_RECENT / 2);
            }
            _ => self.challenge(outlook),
        }
        if self.ruling.regime != regime {
            // The ruling must arrive, and then the runs that began before it did.
            let start = if self.ruling.regime == SM {
                SM_START
            } else {
                Duration::ZERO
            };
            self.pulse = Pulse::new(tick, 2 * outlook.trip + start);
        }
    }

    /// A winner can still fall behind: DU mode looks good until the clients have gathered in a
    /// contended class.
    fn is_behind(&self, rival: Score, outlook: &Outlook) -> bool {
        let needed = match (self.ruling.regime, self.on_trial()) {
            (Regime::Prices, false) => return false,
            (DU, true) if self.pulse.ticks() == 0 => {
                // The incumbent's own runs are still arriving, and they may come in bursts.
                let least = COLLAPSE.min(1.0 - 2.0 * rival.noise);
                return self.pulse.recent_rate(1) < least * rival.rate;
            }
            // To beat the incumbent is no use if SM mode is sure to do better still.
            (DU, true) if self.is_due(SM, rival, outlook) => {
                MARGIN.max(SM_TRUST * outlook.promises[SM.index()])
            }
            (Regime::Only(_), true) => MARGIN,
            _ => 1.0,
        };
        let ticks = self.pulse.ticks() as f64;
        let (early, last) = (1.0 / ticks, 1.0 / TICKS_KEPT as f64);
        let chance = DEVIATIONS * rival.noise * (early.sqrt() - last.sqrt());
        let doubt = chance.max(DOUBT * (early - last));
        ticks > 0.0 && self.pulse.rate() < (needed - doubt) * rival.rate
    }

    fn lose(&mut self, rival: Score, outlook: &Outlook) {
        let rate = self.pulse.recent_rate(self.pulse.ticks().max(1));
        // One more tick stands for the switches there and back.
        let cost = self.pulse.shortfall(rival.rate).max(0.0) + (1.0 - rate / rival.rate).max(0.0);
        let (loser, winner) = (self.ruling.regime, rival.regime);
        tracing::debug!(
            ?loser,
            ?winner,
            ratio = rate / rival.rate,
            "a regime fell behind"
        );
        self.debt += cost;
        self.bar(self.ruling.regime, rate, self.promise, cost / BUDGET);
        (self.ruling.regime, self.ruling.incumbent) = (winner, winner);
        (self.rival, self.aftermath) = (None, TICKS_KEPT);
        // Against the same rate, as the incumbent would take long to show it again.
        if loser != SM && self.is_due(SM, rival, outlook) {
            self.start(SM, rival, outlook);
        }
    }

    fn win_if_over(&mut self, rival: Score, outlook: &Outlook) {
        if self.pulse.ticks() == TICKS_KEPT {
            self.ruling.incumbent = self.ruling.regime;
            let (winner, loser) = (self.ruling.regime, rival.regime);
            let ratio = self.pulse.rate() / rival.rate;
            tracing::debug!(?winner, ?loser, ratio, "a regime won its trial");
            self.usual_rate = Some(self.pulse.rate());
            self.losses[self.ruling.regime.index()] = None;
            self.aftermath = TICKS_RECENT;
            // The workload may have changed during the trial, so the loser soon gets another chance.
            let promise = |regime: Regime| outlook.promises[regime.index()];
            self.bar(
                rival.regime,
                rival.rate,
                promise(rival.regime),
                2.0 * WAIT_MIN,
            );
            // DU runs among SM runs flatter DU mode, which has just lost or was not worth a trial.
            if self.ruling.regime == SM && rival.regime != DU {
                self.bar(DU, 0.0, promise(DU), 2.0 * WAIT_MIN);
            }
        }
    }

    /// Makes a regime wait for at least `ticks`, and twice as long as after its last loss.
    fn bar(&mut self, regime: Regime, rate: f64, promise: f64, ticks: f64) {
        let loss = &mut self.losses[regime.index()];
        let wait = (loss.map_or(WAIT_MIN, |loss| 2.0 * loss.wait).max(ticks)).min(WAIT_MAX);
        *loss = Some(Loss {
            rate,
            promise: promise.max(1.0),
            wait,
            left: wait,
        });
    }

    /// What a trial does to the promises is no news of the workload.
    fn recover(&mut self, outlook: &Outlook) {
        self.aftermath -= 1;
        for (loss, promise) in self.losses.iter_mut().zip(outlook.promises) {
            if let Some(loss) = loss {
                loss.promise = loss.promise.max(promise);
            }
        }
    }

    fn workload_changed(&mut self) -> bool {
        let rate = self.pulse.recent_rate(TICKS_RECENT);
        let usual = *self.usual_rate.get_or_insert(rate);
        rate > usual * CHANGE || rate < usual / CHANGE
    }

    fn is_due(&self, regime: Regime, incumbent: Score, outlook: &Outlook) -> bool {
        let promise = outlook.promises[regime.index()];
        let has_news = |loss: Loss| {
            loss.left <= 0.0
                || promise > CHANGE * loss.promise
                || loss.rate > COMEBACK * incumbent.rate
        };
        // One mode must never hold on because trials have become too dear.
        let affordable = (self.debt < DEBT_MAX && !outlook.aside) || regime == Regime::Prices;
        (regime != incumbent.regime && promise > 1.0 && affordable)
            && self.losses[regime.index()].is_none_or(has_news)
    }

    /// Starts the trial of a regime against the incumbent, if one is due.
    fn challenge(&mut self, outlook: &Outlook) {
        // The last ticks count twice, as throughput may still be rising or falling.
        let rate = (self.pulse.rate()).midpoint(self.pulse.recent_rate(TICKS_RECENT));
        if rate * (self.pulse.ticks() as f64) < COMMITS_MIN {
            return;
        }
        let incumbent = Score {
            regime: self.ruling.regime,
            rate,
            noise: self.pulse.deviation() / rate,
        };
        let due = (Regime::ALL.into_iter()).find(|it| self.is_due(*it, incumbent, outlook));
        if let Some(regime) = due {
            self.start(regime, incumbent, outlook);
        }
    }

    fn start(&mut self, regime: Regime, incumbent: Score, outlook: &Outlook) {
        (self.ruling.regime, self.rival) = (regime, Some(incumbent));
        self.promise = outlook.promises[regime.index()];
    }
}
