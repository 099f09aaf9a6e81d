use htr_paxos::storage::faulty::Failure;
use htr_paxos::{Durability, Role, Slot};

use crate::harness::*;

/// Asserts what `tiny` allows, and for a laggard twice the snapshot or eight backlogs.
fn assert_bounded(cluster: &Cluster) {
    let limit_bytes = 12_000 + 2 * (9 * cluster.ledger.len() as u64).max(32_000);
    for id in cluster.running() {
        let log_bytes = cluster.status(id).log_bytes;
        assert!(
            log_bytes < limit_bytes,
            "replica {id} holds {log_bytes} bytes"
        );
        assert!(cluster.get(id).disk_jobs() < 200);
    }
}

fn disk_bytes(cluster: &mut Cluster, id: u64) -> usize {
    cluster.disk(id).files().values().map(Vec::len).sum()
}

#[test]
fn the_log_behind_a_snapshot_is_dropped_at_linear_cost() {
    let mut cluster = cluster(3, Durability::Disk, tiny());
    cluster.load(seconds(4), assert_bounded);
    let state_bytes = 8 * cluster.ledger.len();
    assert!(cluster.ledger.len() > 3900 && disk_bytes(&mut cluster, 1) < 3 * state_bytes);
    // At a fixed interval there would be 130.
    assert!((20..80).contains(&cluster.get(1).app.snapshots));
}

#[test]
fn a_snapshot_counts_as_delivered_only_once_it_is_handed_over() {
    let mut cluster = cluster(1, Durability::Disk, tiny());
    cluster.commit(200);
    cluster.crash(0);
    cluster.start(0);
    let status = cluster.status(0);
    assert!(status.snapshot.is_some());
    assert_eq!((status.delivered, status.lag), (Slot(0), status.decided.0));
    cluster.run_until(|it| it.get(0).app.restores == 1);
    assert!(cluster.status(0).delivered >= status.decided);
}

#[test]
fn in_memory_a_snapshot_exists_only_while_a_peer_needs_it() {
    let mut cluster = cluster(3, Durability::Memory, tiny());
    cluster.commit(200);
    assert_eq!(cluster.get(0).app.snapshots, 0);
    cluster.start(2);
    cluster.assert_converges();
    assert_eq!(cluster.get(2).app.restores, 1);
    cluster.run_for(seconds(2));
    assert!((0..3).all(|id| cluster.status(id).snapshot.is_none()));
}

#[test]
fn no_peer_needs_a_snapshot_of_an_application_that_has_had_no_value() {
    let mut settings = tiny();
    settings.retained_bytes_max = 1;
    let mut cluster = cluster(3, Durability::Memory, settings);
    let restores_after_restart = |cluster: &mut Cluster| {
        let decided = cluster.status(0).decided;
        cluster.start(2);
        cluster.run_for(seconds(2));
        assert!(cluster.status(2).role != Role::Recovering && cluster.status(2).decided > decided);
        cluster.get(2).app.restores
    };
    assert_eq!(
        [(); 3].map(|()| restores_after_restart(&mut cluster)),
        [0; 3]
    );
    cluster.commit(1);
    assert_eq!(restores_after_restart(&mut cluster), 1);
}

#[test]
fn a_crash_at_any_step_of_writing_a_snapshot_converges() {
    for steps in 0..120 {
        let mut cluster = seeded(1, Durability::Disk, tiny(), steps);
        cluster.commit(58);
        let disk = cluster.disk(0);
        disk.fail_after(steps / 2, Failure::Crash);
        while !disk.crashed() {
            cluster.load(millis(1), |_| {});
        }
        if steps % 2 == 0 {
            cluster.crash(0);
        }
        cluster.start(0);
        cluster.assert_converges();
    }
}

#[test]
fn a_crash_at_any_step_of_installing_a_snapshot_converges() {
    for steps in 0.. {
        let mut cluster = seeded(3, Durability::Disk, tiny(), steps);
        cluster.commit(35);
        cluster.kill(2);
        cluster.run_for(seconds(1));
        cluster.commit(40);
        cluster.start(2);
        let disk = cluster.disk(2);
        disk.fail_after(steps, Failure::Crash);
        cluster.run_until(|it| disk.crashed() || it.is_settled());
        cluster.run_for(millis(5));
        if !disk.crashed() {
            assert!(steps > 5 && cluster.reached("snapshot installed") == 1);
            break;
        }
        cluster.crash(2);
        cluster.start(2);
        cluster.assert_converges();
        assert_eq!(
            cluster.reached("new incarnation given the vote"),
            0,
            "nothing was set aside"
        );
    }
}

#[test]
fn a_transfer_that_outlasts_several_snapshot_intervals_catches_up() {
    for mode in MODES {
        let mut cluster = cluster(3, mode, tiny());
        cluster.load(seconds(1), |_| {});
        cluster.wipe(2);
        cluster.start(2);
        // About 27 chunks of 21 ms each, where the load fills an interval in 120 ms.
        cluster.network.latency = millis(10);
        cluster.load(seconds(3), assert_bounded);
        assert_eq!(
            (cluster.status(2).role, cluster.get(2).app.restores),
            (Role::Follower, 1)
        );
        assert!(cluster.status(0).decided.0 < cluster.status(2).delivered.0 + 50);
    }
}

#[test]
fn a_snapshot_found_damaged_while_it_is_served_is_replaced() {
    let mut cluster = cluster(3, Durability::Disk, tiny());
    cluster.commit(65);
    cluster.run_for(millis(100));
    for disk in [cluster.disk(0), cluster.disk(1)] {
        let (name, mut bytes) = disk.files().pop_last().unwrap();
        assert!(name.starts_with("snapshot-"));
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        disk.overwrite(&name, Some(bytes));
    }
    cluster.wipe(2);
    cluster.start(2);
    cluster.assert_converges();
    assert_eq!(cluster.reached("snapshot found damaged while serving"), 1);
}

#[test]
fn memory_and_disk_level_off_while_a_replica_is_stuck() {
    type Fault = fn(&mut Cluster, bool);
    let faults: [Fault; 5] = [
        |it, on| it.at(2).paused = on,
        |it, on| it.at(2).app_hung = on,
        |it, on| it.at(2).disk_hung = on,
        |it, on| it.at(0).app_hung = on,
        |it, on| it.at(0).disk_hung = on,
    ];
    for fault in faults {
        let mut cluster = cluster(3, Durability::Disk, tiny());
        fault(&mut cluster, true);
        cluster.load(seconds(7), assert_bounded);
        let before = cluster.ledger.len();
        cluster.load(millis(500), assert_bounded);
        assert!(cluster.ledger.len() > before + 450, "the others go on");
        let limit_bytes = 12_000 + 3 * 8 * cluster.ledger.len();
        assert!((0..3).all(|id| disk_bytes(&mut cluster, id) < limit_bytes));
        fault(&mut cluster, false);
        cluster.assert_converges();
    }
}

#[test]
fn a_replica_whose_restores_are_outrun_catches_up_when_the_load_ends() {
    let mut cluster = cluster(3, Durability::Memory, tiny());
    cluster.commit(100);
    cluster.start(2);
    for _ in 0..3 {
        // Each restore takes the application two seconds.
        cluster.at(2).app_hung = true;
        cluster.load(seconds(2), assert_bounded);
        cluster.at(2).app_hung = false;
        cluster.load(millis(2), assert_bounded);
    }
    assert!(cluster.ledger.len() > 5500 && cluster.get(2).app.restores > 1);
    cluster.assert_converges();
}
