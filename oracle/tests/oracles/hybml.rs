//! HybML against the rules of the paper.

use std::time::Duration;

use htr::{Class, Mode, Oracle, Outcome, Question, RunStats, Setup, Stage};
use htr_oracle::{HybMl, Policy};

use crate::model::{Hardware, MS, Model, Work};

const FIRST: Class = Class::new(0);

fn oracle() -> HybMl {
    let mut oracle = HybMl::new();
    oracle.attach(&Setup::new(["first", "second"], 2));
    oracle
}

fn du(outcome: Outcome) -> RunStats {
    let mut run = RunStats::new(FIRST, Mode::Du, outcome);
    run.execution = Duration::from_micros(10);
    if matches!(
        outcome,
        Outcome::Committed | Outcome::Aborted(Stage::Global)
    ) {
        run.certification = Duration::from_micros(1);
        run.message_bytes = 1000;
    }
    run
}

fn sm(execution_us: u64, message_bytes: usize) -> RunStats {
    let mut run = RunStats::new(FIRST, Mode::Sm, Outcome::Committed);
    run.execution = Duration::from_micros(execution_us);
    run.message_bytes = message_bytes;
    run
}

/// Feeds rounds of one SM run, one DU commit and `aborts` DU aborts.
fn teach(oracle: &HybMl, sm: RunStats, aborts: usize, stage: Stage) {
    for _ in 0..300 {
        oracle.feed(&sm);
        oracle.feed(&du(Outcome::Committed));
        (0..aborts).for_each(|_| oracle.feed(&du(Outcome::Aborted(stage))));
    }
}

fn sm_share(oracle: &HybMl, class: Class, network: f32) -> f64 {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut question = Question::new(class);
    question.load.network = network;
    let chosen = (0..100_000).filter(|_| {
        question.random = rng.u64(..);
        oracle.query(&question) == Mode::Sm
    });
    chosen.count() as f64 / 100_000.0
}

#[track_caller]
fn assert_prefers(oracle: &HybMl, network: f32, mode: Mode) {
    let expected = if mode == Mode::Du { 0.01 } else { 0.9 };
    let share = sm_share(oracle, FIRST, network);
    assert!(
        (share - expected).abs() < 0.003,
        "SM in {share} of the runs, expected {expected}"
    );
}

#[test]
fn worker_time_does_not_count_against_du_mode() {
    let oracle = oracle();
    teach(&oracle, sm(10, 30), 0, Stage::Global);
    assert_prefers(&oracle, 0.0, Mode::Du);
}

#[test]
fn aborts_after_the_broadcast_tip_the_balance_where_they_outweigh_an_sm_run() {
    let oracle = oracle();
    teach(&oracle, sm(10, 30), 7, Stage::Global);
    assert_prefers(&oracle, 0.0, Mode::Du);
    teach(&oracle, sm(10, 30), 11, Stage::Global);
    assert_prefers(&oracle, 0.0, Mode::Sm);
    teach(&oracle, sm(10, 30), 0, Stage::Global);
    assert_prefers(&oracle, 0.0, Mode::Du);
}

#[test]
fn aborts_before_the_broadcast_cost_neither_applier_time_nor_bytes() {
    let oracle = oracle();
    teach(&oracle, sm(10, 1500), 20, Stage::Read);
    assert_prefers(&oracle, 0.0, Mode::Du);
    assert_prefers(&oracle, 1.0, Mode::Du);
    teach(&oracle, sm(10, 1500), 1, Stage::Global);
    assert_prefers(&oracle, 1.0, Mode::Sm);
}

#[test]
fn a_class_that_never_commits_in_du_mode_goes_to_sm_mode() {
    let oracle = oracle();
    oracle.feed(&sm(10, 30));
    (0..100).for_each(|_| oracle.feed(&du(Outcome::Aborted(Stage::Local))));
    assert_prefers(&oracle, 0.0, Mode::Sm);
}

#[test]
fn a_saturated_network_makes_bytes_the_objective() {
    let oracle = oracle();
    teach(&oracle, sm(10, 30), 0, Stage::Global);
    assert_prefers(&oracle, 0.9, Mode::Sm);
}

#[test]
fn outliers_do_not_move_the_medians() {
    let oracle = oracle();
    teach(&oracle, sm(10, 30), 0, Stage::Global);
    let mut paused = du(Outcome::Committed);
    paused.certification = Duration::from_secs(60);
    for _ in 0..100 {
        [paused, du(Outcome::Committed), du(Outcome::Committed)]
            .iter()
            .for_each(|r| oracle.feed(r));
    }
    assert_prefers(&oracle, 0.0, Mode::Du);
}

#[test]
fn each_class_has_its_own_bandit() {
    let oracle = oracle();
    teach(&oracle, sm(10, 30), 20, Stage::Global);
    assert_eq!(oracle.preference(FIRST).unwrap().mode, Mode::Sm);
    assert!(sm_share(&oracle, Class::new(1), 0.0) < 0.02);
    assert_eq!(oracle.preference(Class::new(1)), None);
}

#[test]
fn it_splits_a_hot_class_from_a_slow_one() {
    let hot = Work {
        weight: 1,
        reads: 20,
        updates: 5,
        range: 100,
        sleep_ns: 0,
    };
    let slow = Work {
        range: 1_000_000,
        sleep_ns: 150_000,
        ..hot
    };
    let mut model = Model::new(&Policy::HybMl, Hardware::SMALL, &[hot, slow]);
    model.run_for(500 * MS);
    let counts = model.run_for(500 * MS);
    assert!(
        counts.sm_share(0) > 0.8 && counts.sm_share(1) < 0.02,
        "{counts:?}"
    );
}
