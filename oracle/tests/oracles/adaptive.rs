//! `Adaptive` beside the better fixed mode, in the model. All times are virtual.

use std::time::Duration;

use htr::{Class, Mode, Oracle, Outcome, RunStats, Setup, Stage, Tick};
use htr_oracle::{Adaptive, Policy};

use crate::model::{Hardware, MS, Model, Work};

const HOT: Work = Work {
    weight: 1,
    reads: 20,
    updates: 5,
    range: 100,
    sleep_ns: 0,
};
const SLOW: Work = Work {
    range: 1_000_000,
    sleep_ns: 150_000,
    ..HOT
};
/// Every run conflicts, and the prices alone would rest at a mix that is worse than SM mode.
const HOT_AND_SLOW: Work = Work {
    range: 10,
    sleep_ns: 100_000,
    ..HOT
};
/// Few requests in flight keep the number of simulated events low.
const LIGHT: Hardware = Hardware {
    clients: 8,
    ..Hardware::SMALL
};

fn settled(policy: &Policy, hardware: Hardware, classes: &[Work]) -> Model {
    let mut model = Model::new(policy, hardware, classes);
    // The fixed modes need this too: the clients take time to gather in a contended class.
    model.run_for(1000 * MS);
    model
}

/// The throughput of `Adaptive` over that of the better fixed mode.
fn ratio(hardware: Hardware, classes: &[Work]) -> f64 {
    let finished = |policy| {
        settled(&policy, hardware, classes)
            .run_for(1000 * MS)
            .finished
    };
    finished(Policy::Adaptive) as f64 / finished(Policy::Du).max(finished(Policy::Sm)) as f64
}

fn reason(model: &Model, class: usize, mode: Mode) -> String {
    let preference = model.oracles[0].preference(Class::new(class)).unwrap();
    assert_eq!(preference.mode, mode, "{}", preference.reason);
    preference.reason
}

#[test]
fn a_mix_of_modes_beats_either_mode() {
    let ratio = ratio(Hardware::SMALL, &[HOT, SLOW]);
    assert!(ratio >= 1.5, "{ratio}");
}

#[test]
fn it_names_the_cost_that_decides() {
    let model = settled(&Policy::Adaptive, LIGHT, &[HOT, SLOW]);
    assert!(reason(&model, 0, Mode::Sm).starts_with("DU costs"));
    assert!(reason(&model, 1, Mode::Du).contains("mostly in applier time"));
}

#[test]
fn it_explores_less_where_exploring_is_costly() {
    let light = Work {
        reads: 200,
        range: 100_000_000,
        sleep_ns: 0,
        ..HOT
    };
    let heavy = Work {
        sleep_ns: 200_000,
        ..light
    };
    let wide = Hardware {
        workers: 16,
        ..LIGHT
    };
    let counts = settled(&Policy::Adaptive, wide, &[light, heavy]).run_for(1000 * MS);
    assert!(counts.sm_share(1) < 0.005, "{counts:?}");
}

#[test]
fn it_settles_within_a_second_of_a_change() {
    let mut model = settled(&Policy::Adaptive, LIGHT, &[HOT, SLOW]);
    model.classes.swap(0, 1);
    model.run_for(1000 * MS);
    let counts = model.run_for(200 * MS);
    assert!(
        counts.sm_share(0) < 0.1 && counts.sm_share(1) > 0.9,
        "{counts:?}"
    );
}

#[test]
fn a_slow_class_leaves_sm_mode_although_its_own_queue_causes_conflicts() {
    let contended = Work {
        range: 3000,
        sleep_ns: 1_000_000,
        ..HOT
    };
    let mut model = settled(
        &Policy::Adaptive,
        Hardware {
            trip_ns: MS,
            ..Hardware::SMALL
        },
        &[HOT],
    );
    reason(&model, 0, Mode::Sm);
    model.classes[0] = contended;
    model.run_for(1000 * MS);
    reason(&model, 0, Mode::Du);
}

#[test]
fn a_request_that_has_aborted_for_long_goes_to_sm_mode() {
    let modes_after = |sleep_ns, millis: [u64; 2]| {
        let model = settled(&Policy::Adaptive, LIGHT, &[Work { sleep_ns, ..SLOW }]);
        millis.map(|millis| {
            let mut question = htr::Question::new(Class::new(0));
            (question.aborts, question.aborting_for) = (2, Duration::from_millis(millis));
            model.oracles[0].query(&question)
        })
    };
    assert_eq!(modes_after(30_000, [49, 50]), [Mode::Du, Mode::Sm]);
    assert_eq!(modes_after(150_000, [140, 160]), [Mode::Du, Mode::Sm]);
}

#[test]
fn slow_requests_that_lose_patience_do_not_swamp_the_applier() {
    let hardware = Hardware {
        replicas: 9,
        workers: 8,
        clients: 64,
        ..Hardware::SMALL
    };
    let work = Work {
        reads: 2,
        updates: 1,
        range: 10,
        sleep_ns: MS,
        ..HOT
    };
    let ratio = ratio(hardware, &[work]);
    assert!(ratio >= 0.9, "{ratio}");
}

#[test]
fn a_class_whose_few_du_runs_all_abort_is_priced_as_such() {
    let hardware = Hardware {
        trip_ns: 50 * MS,
        clients: 16,
        ..Hardware::SMALL
    };
    let mut model = settled(&Policy::Adaptive, hardware, &[Work { range: 10, ..HOT }]);
    model.run_for(5000 * MS);
    let reason = reason(&model, 0, Mode::Sm);
    let runs = reason.split("DU takes ").nth(1).unwrap().split(' ').next();
    assert!(runs.unwrap().parse::<f64>().unwrap() > 10.0, "{reason}");
}

#[test]
fn no_request_starves() {
    let hot_and_slow = Work {
        sleep_ns: 500_000,
        range: 10,
        ..HOT
    };
    let hardware = Hardware {
        workers: 8,
        ..LIGHT
    };
    let aborts_max = |policy| {
        Model::new(&policy, hardware, &[hot_and_slow])
            .run_for(2000 * MS)
            .aborts_max
    };
    assert!(aborts_max(Policy::Du) > Adaptive::ABORTS_MAX);
    assert!(aborts_max(Policy::Adaptive) <= Adaptive::ABORTS_MAX);
}

#[test]
fn a_slow_link_moves_large_descriptors_to_sm_mode() {
    let wide = Work {
        reads: 2000,
        range: 1_000_000_000,
        ..HOT
    };
    let slow_link = Hardware {
        link_ns_per_byte: 80.0,
        ..LIGHT
    };
    let model = settled(&Policy::Adaptive, slow_link, &[wide]);
    reason(&model, 0, Mode::Sm);
    let ratio = ratio(slow_link, &[wide]);
    assert!(ratio >= 0.9, "{ratio}");
}

#[test]
fn all_replicas_follow_a_trial_until_the_contention_ends() {
    let mut model = settled(&Policy::Adaptive, LIGHT, &[HOT_AND_SLOW]);
    model.run_for(3000 * MS);
    for oracle in &model.oracles {
        let preference = oracle.preference(Class::new(0)).unwrap();
        assert_eq!(preference.mode, Mode::Sm);
        assert!(preference.reason.contains("won a trial"), "{preference:?}");
    }
    model.classes[0].range = 1_000_000;
    model.run_for(1000 * MS);
    let counts = model.run_for(200 * MS);
    assert!(counts.sm_share(0) < 0.1, "{counts:?}");
}

#[test]
fn lost_trials_cost_little_in_the_long_run() {
    let finished = |policy| {
        settled(&policy, LIGHT, &[HOT_AND_SLOW])
            .run_for(20_000 * MS)
            .finished as f64
    };
    let ratio = finished(Policy::Adaptive) / finished(Policy::Sm);
    assert!(ratio >= 0.97, "{ratio}");
}

#[test]
fn it_sends_no_notes_where_the_prices_leave_no_doubt() {
    let notes = |classes| {
        Model::new(&Policy::Adaptive, LIGHT, classes)
            .run_for(2000 * MS)
            .notes
    };
    assert_eq!(notes(&[SLOW]), 0);
    assert!(notes(&[HOT_AND_SLOW]) > 0);
}

#[test]
fn sm_mode_gets_dearer_as_the_cluster_grows() {
    let mut oracle = Adaptive::new();
    oracle.attach(&Setup::new(["work"], 1));
    let mut run = RunStats::new(Class::new(0), Mode::Du, Outcome::Committed);
    run.execution = Duration::from_micros(100);
    let mut abort = run;
    abort.outcome = Outcome::Aborted(Stage::Local);
    let mut tick = Tick::new(Duration::ZERO);
    (tick.load.applier, tick.load.workers) = (0.2, 1.0);

    let modes = [3, 30].map(|replicas| {
        for _ in 0..40 {
            [run, abort, abort]
                .iter()
                .cycle()
                .take(90)
                .for_each(|it| oracle.feed(it));
            (tick.now, tick.replicas) = (tick.now + Tick::INTERVAL, replicas);
            oracle.tick(&tick);
        }
        oracle.preference(Class::new(0)).unwrap().mode
    });
    assert_eq!(modes, [Mode::Sm, Mode::Du]);
}

fn generated(seed: u64) -> (Hardware, Vec<Work>) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut pick = |choices: &[u64]| choices[rng.usize(..choices.len())];
    let hardware = Hardware {
        replicas: pick(&[3, 3, 5, 9]) as usize,
        workers: pick(&[2, 2, 8]) as usize,
        clients: pick(&[2, 16, 64]) as usize,
        ..Hardware::SMALL
    };
    let classes = (0..pick(&[1, 2, 3, 4])).map(|index| Work {
        weight: pick(&[1, 3, 10]),
        reads: pick(&[2, 20, 200, 2000]),
        updates: pick(&[1, 5, 50, 500, if index == 0 { 5 } else { 0 }]),
        range: pick(&[10, 1000, 100_000, 10_000_000]),
        sleep_ns: pick(&[0, 0, 0, 100_000, 1_000_000]),
    });
    (hardware, classes.collect())
}

/// The ratio on each generated workload with its seed, worst first.
fn ratios(seeds: std::ops::Range<u64>) -> Vec<(f64, u64)> {
    let ratio_of = |seed| {
        let (hardware, classes) = generated(seed);
        (ratio(hardware, &classes), seed)
    };
    let mut ratios: Vec<_> = seeds.map(ratio_of).collect();
    ratios.sort_by(|a, b| a.0.total_cmp(&b.0));
    ratios
}

#[test]
fn it_keeps_up_with_the_better_mode_on_generated_workloads() {
    let ratios = ratios(0..8);
    assert!(ratios[0].0 >= 0.9, "{ratios:.2?}");
}

#[test]
#[ignore = "a wider search; run it with --release"]
fn it_keeps_up_on_many_generated_workloads() {
    let ratios = ratios(0..200);
    assert!(ratios[0].0 >= 0.9, "{:.2?}", &ratios[..10]);
}
