//! The paper's evaluation: which runs it takes, and their results beside the paper's.

mod table;

use std::time::Duration;

use bench_hashtable::Scenario;
use htr_oracle::Policy;

use super::error::Error;
use super::experiment::Experiment;
use super::profile::Profile;
pub use table::table;

const ORACLES: [Policy; 4] = [Policy::Du, Policy::Sm, Policy::HybMl, Policy::Adaptive];
const MISLABEL_PERCENTS: [u32; 2] = [10, 30];
const MISLABEL_SIZE: usize = 8;
const LIVE_SIZE: usize = 9;
const LIVE_PHASE: Duration = Duration::from_millis(1500);
const WINDOW: Duration = Duration::from_millis(500);
/// Fitted to Simple's aborts under DU, as the number in the costs is to those of Complex.
const SIMPLE_CLIENTS: usize = 300;
const SLOW_LINK_SIZE: usize = 3;
const SLOW_LINK_MBIT_PER_S: f64 = 50.0;

/// The clusters of a series: the ends, and where the paper has a figure.
fn sizes(series: &str) -> &'static [usize] {
    match series {
        "simple" => &[3, 5, 10, 20],
        "complex" => &[3, 5, 8, 15, 20],
        "live" => &[LIVE_SIZE],
        "slow" => &[SLOW_LINK_SIZE],
        _ => &[MISLABEL_SIZE],
    }
}

/// The name of a run, and of its result file.
fn name(series: &str, oracle: &Policy, replicas: usize) -> String {
    format!("{series}-{oracle}-{replicas}")
}

/// Complex is slow to settle. Under DU the clients gather in its most contended class, one in a
/// hundred requests at a time, and HybML learns ten classes from one replica's share of the runs.
fn warmup(scenario: &Scenario, oracle: &Policy, replicas: usize) -> Duration {
    Duration::from_millis(match (oracle, scenario.classes().len()) {
        (Policy::Sm, _) => 400,
        (_, ..=2) => 700,
        _ => 500 + 150 * replicas as u64,
    })
}

/// Every run, with its name.
pub fn plan() -> Result<Vec<(String, Experiment)>, Error> {
    let profile = Profile::load("paper")?;
    let mut plan = Vec::new();
    let mut add =
        |series: &str, scenario: &str, oracles: &[Policy], change: &dyn Fn(&mut Experiment)| {
            let scenario = Scenario::load(scenario)?;
            for oracle in oracles {
                for &size in sizes(series) {
                    let mut run =
                        Experiment::new(scenario.clone(), oracle.clone(), size, profile.clone());
                    (run.warmup, run.duration) = (warmup(&scenario, oracle, size), WINDOW);
                    change(&mut run);
                    plan.push((name(series, oracle, size), run));
                }
            }
            Ok::<(), Error>(())
        };
    add("simple", "simple", &ORACLES, &|run| {
        run.profile.clients = SIMPLE_CLIENTS
    })?;
    add("complex", "complex", &ORACLES, &|_| {})?;
    for percent in MISLABEL_PERCENTS {
        let series = format!("mislabel{percent}");
        add(&series, "complex", &[Policy::HybMl], &|run| {
            run.mislabel = f64::from(percent) / 100.0
        })?;
    }
    add("live", "complex-live", &ORACLES, &|run| {
        run.duration = LIVE_PHASE * run.scenario.phases.len() as u32;
    })?;
    add("slow", "simple", &ORACLES, &|run| {
        run.profile.clients = SIMPLE_CLIENTS;
        run.profile.link_mbit_per_s = SLOW_LINK_MBIT_PER_S;
        run.duration = Duration::from_secs(4);
    })?;
    Ok(plan)
}
