//! Turns what the last runs used into a plan for each class.

use htr::{Load, Mode, Preference};

use super::price::{Capacity, Estimate, Prices, Trip};
use super::tally::{Tally, Traffic};

/// Evidence loses half its weight in this time.
const HALF_LIFE_NS: f64 = 80e6;
/// A rare class keeps this many runs, however old.
const RUNS_KEPT_MIN: f64 = 24.0;
/// How far one plan moves the log-odds of SM mode, at most.
const STEP: f64 = 0.6;
/// The share of a class's cost that is spent on trying the dearer mode.
const EXPLORATION_BUDGET: f64 = 0.005;
const EXPLORATION_MIN: f64 = 1e-4;
const EXPLORATION_MAX: f64 = 0.02;
/// The most aborts after which a request goes to SM mode.
pub(super) const PATIENCE_MAX: u32 = 128;
/// A time counts for at most this many times what is usual in its class.
const CLIP_FACTOR: f64 = 16.0;

/// How to treat the requests of a class until the next plan.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// The share of requests that start in SM mode.
    pub(super) sm_share: f64,
    /// Aborts after which a request goes to SM mode.
    pub(super) patience: u32,
    pub(super) clip_ns: f64,
}

impl Plan {
    pub(super) const FIRST: Plan = Plan {
        sm_share: 0.01,
        patience: 4,
        clip_ns: f64::INFINITY,
    };
}

#[derive(Clone, Debug)]
struct ClassState {
    tally: Tally,
    /// The same runs, faded by time alone, so that it gives rates.
    recent: Tally,
    sm_share: f64,
    estimate: Option<Estimate>,
}

#[derive(Debug)]
pub(super) struct Planner {
    capacity: Capacity,
    classes: Vec<ClassState>,
    traffic: Traffic,
    /// The time that `traffic` covers, faded as it is.
    span_ns: f64,
    /// What the last call of `advance` left of older evidence.
    kept: f64,
    load: Load,
    prices: Prices,
}

impl Planner {
    pub(super) fn new(classes: usize, capacity: Capacity) -> Self {
        let class = ClassState {
            tally: Tally::default(),
            recent: Tally::default(),
            sm_share: Plan::FIRST.sm_share,
            estimate: None,
        };
        Planner {
            capacity,
            classes: vec![class; classes],
            traffic: Traffic::default(),
            span_ns: 0.0,
            kept: 1.0,
            load: Load::default(),
            prices: Prices::default(),
        }
    }

    /// Sets new prices. Call `plan` for every class afterwards.
    pub(super) fn advance(&mut self, elapsed_ns: f64, load: Load, traffic: &Traffic) {
        self.kept = 0.5f64.powf(elapsed_ns / HALF_LIFE_NS);
        self.traffic.scale(self.kept);
        self.traffic.add(traffic);
        self.span_ns = self.span_ns * self.kept + elapsed_ns;
        self.load = load;
        self.prices = Prices::new(self.capacity, load, &self.traffic, self.span_ns);
    }

    /// Takes in a class's runs since the last plan. Without any, that plan stands.
    pub(super) fn plan(&mut self, index: usize, fresh: &Tally) -> Option<Plan> {
        let class = &mut self.classes[index];
        class.recent.scale(self.kept);
        class.recent.add(fresh);
        if fresh.runs() == 0.0 {
            return None;
        }
        let room = (RUNS_KEPT_MIN - fresh.runs()) / class.tally.runs().max(1.0);
        class.tally.scale(self.kept.max(room.min(1.0)));
        class.tally.add(fresh);

        let usual_ns = self.traffic.trips / self.traffic.broadcasts.max(1e-9);
        let trip = Trip {
            usual_ns,
            fastest_ns: usual_ns.min(1.0 / self.traffic.top_speed),
            own_share: ((class.recent.sm.execution + class.recent.sm.commit) / self.span_ns)
                .min(1.0),
        };
        let estimate = Estimate::new(&class.tally, trip);
        let sm = self.prices.cost(&estimate.sm);
        let du_run = self.prices.cost(&estimate.du_run);
        class.estimate = Some(estimate);
        // The applier's load if the class's DU runs became SM runs, at the present rate.
        let moved_ns = class.recent.du_finished.runs * estimate.work_ns - class.recent.du().commit;
        let demand =
            f64::from(self.load.applier) + self.capacity.replicas * moved_ns / self.span_ns;
        let du = du_run * du_charge(estimate.du_runs, demand);
        class.sm_share = next_share(class.sm_share, sm, du, du_run);

        // A request gives up when it has been unusually unlucky and its aborts have cost twice an
        // SM run. Any sooner, and such runs would hold up the applier and cause yet more aborts.
        let patience = (2.0 * sm / du_run)
            .max(4.0 * estimate.du_runs)
            .min(PATIENCE_MAX.into());
        Some(Plan {
            sm_share: class.sm_share,
            patience: if class.sm_share > 0.5 {
                1
            } else {
                patience as u32
            },
            clip_ns: CLIP_FACTOR * estimate.work_ns.max(100.0),
        })
    }

    pub(super) fn preference(&self, index: usize) -> Option<Preference> {
        let class = self.classes.get(index)?;
        let estimate = class.estimate.as_ref()?;
        let sm = self.prices.cost(&estimate.sm);
        let du = self.prices.cost(&estimate.du_run) * estimate.du_runs;
        let (mode, other, usage, ratio) = if class.sm_share > 0.5 {
            (Mode::Sm, "DU", &estimate.du_run, du / sm)
        } else {
            (Mode::Du, "SM", &estimate.sm, sm / du)
        };
        let parts = ["applier time", "worker time", "bytes sent", "round trips"];
        let (_, dearest) = self
            .prices
            .parts(usage)
            .into_iter()
            .zip(parts)
            .max_by(|a, b| a.0.total_cmp(&b.0))?;
        let reason = format!(
            "{other} costs {ratio:.1} times as much, mostly in {dearest}; DU takes {:.1} runs a \
             request; load: applier {:.0}%, workers {:.0}%, network {:.0}%",
            estimate.du_runs,
            100.0 * self.load.applier,
            100.0 * self.load.workers,
            100.0 * self.load.network,
        );
        Some(Preference::new(mode, reason))
    }
}

/// What a request is charged in DU mode, in runs, if SM mode would load the applier to `demand`.
///
/// In a contended class the modes harm each other: SM runs make DU runs wait and so conflict, and
/// those take the applier's time for nothing. Prices at the margin would settle on a mix that is
/// worse than either mode. So the charge leans to SM mode if the applier has room for the whole
/// class, and to DU mode if it has not. The constants come from the queueing model in the tests.
fn du_charge(du_runs: f64, demand: f64) -> f64 {
    let room = -demand.max(0.01).ln();
    du_runs * du_runs.min(4.0).powf(2.0 * room.clamp(-1.0, 0.5))
}

/// Moves the share towards the cheaper mode. Loading a resource raises its price, so the share can
/// also come to rest where both modes cost the same.
fn next_share(share: f64, sm: f64, du: f64, du_run: f64) -> f64 {
    let odds = share / (1.0 - share) * (STEP * (du / sm).ln().clamp(-1.0, 1.0)).exp();
    let explore = |usual: f64, trial: f64| {
        (EXPLORATION_BUDGET * usual / trial).clamp(EXPLORATION_MIN, EXPLORATION_MAX)
    };
    (odds / (1.0 + odds)).clamp(explore(du, sm), 1.0 - explore(sm, du_run))
}
