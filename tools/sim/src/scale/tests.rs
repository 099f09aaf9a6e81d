//! Runs whose results follow from arithmetic.

use std::fs;
use std::time::Duration;

use bench_hashtable::{Results, Scenario};
use htr_oracle::Policy;

use super::{Error, Experiment, Profile, ReadCosts, criterion, run};

/// Updates of 10 reads in all, where a read takes 10 µs and nothing else takes any to speak of.
fn experiment(oracle: Policy, class: &str) -> Experiment {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("test.toml");
    let head = "size = 50000\n[[class]]\nname = \"T\"\nweight = 1\nreads = 9\nupdates = 1";
    fs::write(&path, format!("{head}\n{class}")).unwrap();
    let profile = Profile {
        cores: 4,
        workers: 2,
        clients: 8,
        link_delay_ns: 1000.0,
        request_ns: 1.0,
        message_ns: 0.0,
        certify_read_ns: 0.0,
        apply_update_ns: 0.0,
        socket_call_ns: 0.0,
        first_stall_ns: 0.0,
        read: vec![reads(1, 10_000.0)],
        ..Profile::load("paper").unwrap()
    };
    Experiment {
        warmup: Duration::from_millis(30),
        duration: Duration::from_millis(50),
        ..Experiment::new(Scenario::load(&path).unwrap(), oracle, 3, profile)
    }
}

fn reads(keys: usize, ns: f64) -> ReadCosts {
    ReadCosts {
        keys,
        view_ns: ns,
        du_ns: ns,
        sm_ns: ns,
    }
}

fn results(experiment: &Experiment) -> Results {
    run(experiment, &false.into()).unwrap()
}

#[track_caller]
fn assert_tps(experiment: &Experiment, expected_tps: f64) {
    let tps = results(experiment).throughput_tps;
    assert!(
        (tps / expected_tps - 1.0).abs() < 0.03,
        "{tps}/s, not {expected_tps}/s"
    );
}

#[test]
fn a_seed_decides_the_whole_result() {
    let json = |seed| {
        let experiment = Experiment {
            seed,
            ..experiment(Policy::Adaptive, "range = 200")
        };
        serde_json::to_string(&results(&experiment)).unwrap()
    };
    assert_eq!(json(1), json(1));
    assert_ne!(json(1), json(2));
}

#[test]
fn sm_is_bound_by_one_applier() {
    assert_tps(&experiment(Policy::Sm, ""), 1.0 / 100e-6);
}

#[test]
fn du_is_bound_by_all_workers() {
    assert_tps(&experiment(Policy::Du, ""), 3.0 * 2.0 / 100e-6);
}

#[test]
fn du_is_bound_by_dear_certification() {
    let mut experiment = experiment(Policy::Du, "");
    experiment.profile.certify_read_ns = 4000.0;
    experiment.profile.apply_update_ns = 10_000.0;
    assert_tps(&experiment, 1.0 / 50e-6);
}

#[test]
fn replicas_on_one_machine_share_its_cores() {
    let mut experiment = experiment(Policy::Sm, "");
    (experiment.one_machine, experiment.profile.cores) = (true, 1);
    experiment.duration = Duration::from_millis(500);
    assert_tps(&experiment, 1.0 / 300e-6);
}

#[test]
fn a_sleep_holds_a_worker_and_no_core() {
    let mut experiment = experiment(Policy::Du, "sleep = \"2ms\"");
    experiment.profile.read = vec![reads(1, 0.0)];
    (experiment.one_machine, experiment.profile.cores) = (true, 1);
    experiment.duration = Duration::from_millis(200);
    assert_tps(&experiment, 3.0 * 2.0 / 2e-3);
}

#[test]
fn a_far_follower_waits_for_two_round_trips() {
    let mut experiment = experiment(Policy::Sm, "");
    (experiment.profile.link_delay_ns, experiment.profile.clients) = (1e6, 1);
    experiment.profile.read = vec![reads(1, 0.0)];
    (experiment.replicas, experiment.duration) = (5, Duration::from_millis(200));
    assert_tps(&experiment, 1.0 / 2e-3 + 4.0 / 4e-3);
}

#[test]
fn certification_is_charged_up_to_the_first_conflict() {
    let mut experiment = experiment(Policy::Du, "range = 1");
    experiment.profile.certify_read_ns = 100_000.0;
    experiment.profile.read = vec![reads(1, 1000.0)];
    experiment.duration = Duration::from_millis(300);
    let class = &results(&experiment).classes[0];
    let lookups = 10 * class.committed + class.aborts.certification;
    assert!(class.aborts.certification > class.committed, "{class:?}");
    assert!(lookups.abs_diff(3000) < 90, "{class:?}");
}

#[test]
fn conflicts_come_from_the_keys() {
    let aborts = |range| results(&experiment(Policy::Du, range)).classes[0].aborts;
    let (wide, narrow) = (aborts(""), aborts("range = 50"));
    assert!(wide.local + wide.certification < 20, "{wide:?}");
    assert!(
        narrow.local > 200 && narrow.certification > 200,
        "{narrow:?}"
    );
}

#[test]
fn hybml_turns_to_smaller_messages_on_a_slow_link() {
    let sm_share = |link_mbit_per_s| {
        let mut experiment = experiment(Policy::HybMl, "");
        experiment.scenario.phases[0].classes[0].reads = 100;
        experiment.profile.link_mbit_per_s = link_mbit_per_s;
        experiment.profile.socket_buffer_bytes = 1000;
        (experiment.warmup, experiment.duration) =
            (Duration::from_millis(500), Duration::from_millis(300));
        results(&experiment).sm_share
    };
    assert!(sm_share(1000.0) < 0.03);
    assert!(sm_share(5.0) > 0.3);
}

#[test]
fn an_interrupt_ends_a_run() {
    let outcome = run(&experiment(Policy::Du, ""), &true.into());
    assert!(matches!(outcome, Err(Error::Interrupted)));
}

#[test]
fn read_costs_go_with_the_logarithm_of_the_size() {
    let mut profile = Profile::load("measured").unwrap();
    profile.read = vec![reads(100, 10.0), reads(10_000, 30.0)];
    let ns = [1, 100, 1000, 10_000, 1 << 30].map(|keys| profile.read_costs(keys).du_ns.round());
    assert_eq!(ns, [10.0, 10.0, 20.0, 30.0, 30.0]);
}

#[test]
fn a_bad_costs_file_is_named_with_its_key() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("costs.toml");
    for (good, bad) in [
        ("cores = 28", "cores = 0"),
        ("frame_ns = 0", "frame_ns = nan"),
    ] {
        fs::write(&path, include_str!("costs/paper.toml").replace(good, bad)).unwrap();
        let error = Profile::load(&path).unwrap_err();
        assert_eq!(
            (error.path(), error.key()),
            (&*path, good.split(' ').next())
        );
    }
}

#[test]
fn a_missing_benchmark_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let error = criterion::costs_file(dir.path()).unwrap_err();
    assert!(error.is_bad_input() && error.to_string().contains("query/adaptive"));
}
