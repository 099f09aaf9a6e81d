//! The fault simulator on fixed seeds, and its command line.

use std::process::{Command, Output};

use htr_sim::faults;

fn htr_sim(arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_htr-sim"));
    command.args(arguments).output().unwrap()
}

#[test]
fn three_hundred_seeds_keep_every_rule() {
    let jobs = std::thread::available_parallelism().unwrap();
    let summary = faults::run_many(1..=300, jobs, |_| true);
    assert_eq!(summary.violations, [].into());
    assert_eq!(summary.seeds, 300);
    // The rarest of the protocol's own paths take the thousands of seeds of a longer run.
    let missed = summary.coverage.missed();
    assert!(
        missed.iter().all(|path| path.starts_with("protocol: ")),
        "{missed:?}"
    );
    assert!(missed.len() <= 3, "{missed:?}");
}

/// Campaigns were given up while a long promise was still arriving, so none ever ended.
#[test]
fn seed_3427_elects_a_leader_although_a_promise_outlasts_the_timeouts() {
    let report = faults::run(3427);
    assert_eq!(report.violation, None);
    assert_eq!(
        report.coverage.times("cluster: progress after healing"),
        Some(1)
    );
}

/// A log that was cut after a loss of power passed for a torn one, and a decision was lost.
#[test]
fn seed_97572_keeps_a_decision_although_a_log_is_cut_after_a_loss_of_power() {
    assert_eq!(faults::run(97572).violation, None);
}

#[test]
fn a_seed_has_one_trace_in_every_process_and_thread() {
    let mut hashes = Vec::new();
    for seed in 1..=8 {
        let output = htr_sim(&["faults", "--seed", &seed.to_string()]);
        assert!(output.status.success());
        let hash = faults::run(seed).trace_hash;
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(
            text.ends_with(&format!("trace hash {hash:016x}\n")),
            "{text}"
        );
        assert!(!hashes.contains(&hash));
        hashes.push(hash);
    }
}

#[test]
fn printing_the_trace_does_not_change_it() {
    let traced = htr_sim(&["faults", "--seed", "3", "--trace"]);
    assert_eq!(traced.stdout, htr_sim(&["faults", "--seed", "3"]).stdout);
    assert!(String::from_utf8(traced.stderr).unwrap().contains("HEALED"));
}

#[test]
fn bad_usage_exits_with_2() {
    for arguments in [
        &["faults", "--seeds", "9..1"][..],
        &["faults", "--seeds", "many"],
        &["faults", "--seeds", "1..2", "--seed", "1"],
        &["faults", "--jobs", "0"],
    ] {
        assert_eq!(htr_sim(arguments).status.code(), Some(2), "{arguments:?}");
    }
}

#[test]
fn a_client_gets_past_a_machine_that_was_never_admitted() {
    let output = htr_sim(&["faults", "--seed", "28919"]);
    assert!(output.status.success(), "{output:?}");
}
