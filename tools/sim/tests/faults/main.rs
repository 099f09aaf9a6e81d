//! The fault simulator on fixed seeds, and its command line.

use std::process::{Command, Output};

use htr_sim::faults;

fn htr_sim(arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_htr-sim"));
    command.args(arguments).output().unwrap()
}

/// CI runs many more, from an optimised build.
#[test]
fn a_hundred_seeds_keep_every_rule_and_reach_most_paths() {
    let jobs = std::thread::available_parallelism().unwrap();
    let summary = faults::run_many(1..=100, jobs, |_| true);
    assert_eq!(summary.violations, [].into());
    assert_eq!(summary.seeds, 100);
    // The rarest paths take the thousands of seeds of a longer run.
    let missed = summary.coverage.missed();
    assert!(missed.len() <= 6, "{missed:?}");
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
