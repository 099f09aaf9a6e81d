//! Real processes sync what they write before they report it as done.
//!
//! The simulator checks the storage code against a file system of its own. These tests check it
//! against the system's: `fsync` and `fdatasync` are intercepted in the C library, below all of the
//! product's code, and whatever did not pass through them counts as lost. Nothing is timed.

mod machine;
mod replica;
mod synced;
mod tracer;

use std::path::Path;
use std::time::Instant;
use std::{env, fs};

use htr::Cluster;
use htr::admin::{Admin, verify_backup};
use libtest_mimic::{Arguments, Trial};

use machine::Machine;
use replica::{DATA, LARGE_BYTES, recovered_count};
use tracer::{DEADLINE, Event, Process};

const HTRCTL: &str = env!("CARGO_BIN_EXE_htrctl");

macro_rules! trials {
    ($($name:ident),+) => {
        [$(Trial::test(stringify!($name), || {
            $name();
            Ok(())
        })),+]
    };
}

fn main() {
    if env::args().nth(1).is_some_and(|it| it == "--serve") {
        return replica::serve();
    }
    let trials = trials!(
        every_acknowledged_commit_survives_a_loss_of_power,
        a_commit_is_not_acknowledged_while_its_sync_is_under_way,
        a_backup_and_a_restored_folder_survive_a_loss_of_power
    );
    let can_preload = cfg!(all(target_os = "linux", target_env = "gnu"));
    let trials = trials.map(|trial| trial.with_ignored_flag(!can_preload));
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit();
}

fn start_replica(machine: &mut Machine) -> Process {
    let replica = machine.spawn(&env::current_exe().unwrap(), "--serve");
    assert_eq!(machine.next_line(), "started");
    replica
}

fn commit(machine: &mut Machine, replica: &mut Process, text: &str) {
    replica.send(text);
    assert_eq!(machine.next_line(), "committed");
}

/// It goes on until the replica has taken snapshots, begun segments, and dropped the first segment.
fn every_acknowledged_commit_survives_a_loss_of_power() {
    let mut machine = Machine::new();
    let mut replica = start_replica(&mut machine);
    let first_segment = machine.path(DATA).join("log-000000000001.htr");
    assert!(first_segment.exists());
    let large = "x".repeat(LARGE_BYTES);
    for count in 1..=100 {
        // The small commits do not grow the file, and so take another path through the log.
        let text = if count % 4 == 2 { "small" } else { &large };
        commit(&mut machine, &mut replica, text);
        assert_eq!(recovered_count(machine.after_power_loss()), count);
        if !first_segment.exists() {
            return;
        }
    }
    panic!("the log was never trimmed");
}

fn a_commit_is_not_acknowledged_while_its_sync_is_under_way() {
    const TEXT: &str = "the commit whose sync fails";
    let holds_text = |bytes: Vec<u8>| bytes.windows(TEXT.len()).any(|it| it == TEXT.as_bytes());
    let mut machine = Machine::new();
    let mut replica = start_replica(&mut machine);
    replica.send(TEXT);
    let call = loop {
        match machine.tracer.next_event() {
            Event::Sync(call) if fs::read(&call.path).is_ok_and(holds_text) => break call,
            Event::Sync(call) => machine.allow(call),
            Event::Line(line) => panic!("{line}, before any sync of the commit"),
        }
    };

    // Each answer takes the replica's I/O loop round once more. So a write that was reported as
    // done before this sync began has been decided and delivered by the time that the sync fails.
    let cluster = Cluster::load(machine.path("cluster.toml")).unwrap();
    let (admin, began) = (Admin::new(cluster), Instant::now());
    for _ in 0..3 {
        while let Err(error) = admin.status() {
            assert!(began.elapsed() < DEADLINE, "{error}");
        }
    }
    drop(call);
    let outcome = machine.next_line();
    assert!(outcome.starts_with("failed"), "{outcome}, with no sync");
}

fn a_backup_and_a_restored_folder_survive_a_loss_of_power() {
    let mut old = Machine::new();
    let mut replica = start_replica(&mut old);
    commit(&mut old, &mut replica, "saved");
    let arguments = "--cluster cluster.toml --timeout 120s backup backup.bin";
    let _backup = old.spawn(Path::new(HTRCTL), arguments);
    assert!(old.next_line().contains("clock 1"));
    let saved = old.after_power_loss();
    verify_backup(saved.path().join("backup.bin")).expect("the backup is lost");

    let mut new = Machine::new();
    fs::copy(saved.path().join("backup.bin"), new.path("input")).unwrap();
    fs::copy(old.path("cluster.toml"), new.path("cluster.toml")).unwrap();
    let arguments = format!("--cluster cluster.toml restore input --id 1 --data {DATA}");
    let _restore = new.spawn(Path::new(HTRCTL), &arguments);
    assert!(new.next_line().contains("clock 1"));
    assert_eq!(recovered_count(new.after_power_loss()), 1);
}
