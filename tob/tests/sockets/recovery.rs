//! Restarts, lost disks and failing disks.

use std::fs;

use htr_paxos::storage::faulty::{Failure, FaultyDisk};
use htr_tob::{Broadcast, Config, Durability, ReplicaId, SendError};

use crate::harness::{Group, wait_for};

#[test]
fn all_replicas_restart_from_their_snapshots_and_logs() {
    let mut group = Group::plan(3, Durability::Disk).with_short_log();
    group.start_all();
    (0..3).for_each(|id| group[id].send(id as u32, 1000, 100));
    let streams = [(0, 1000), (1, 1000), (2, 1000)];
    let before = group.agree_on(streams);
    wait_for("snapshots", || {
        group
            .live()
            .all(|(_, r)| r.sender.status().snapshot.is_some())
    });

    (0..3).for_each(|id| _ = group.halt(id));
    group.start_all();
    group[0].send(3, 100, 100);
    assert!(
        group
            .agree_on(streams.into_iter().chain([(3, 100)]))
            .starts_with(&before)
    );
    assert!(
        group
            .live()
            .all(|(_, replica)| replica.state.lock().restores > 0)
    );
}

fn rejoins_by_snapshot(durability: Durability, wipe: bool) {
    let mut group = Group::plan(3, durability).with_short_log();
    group.start_all();
    let leader = group.leader();
    let (absent, third) = ((leader + 1) % 3, (leader + 2) % 3);
    group[absent].send(0, 100, 100);
    group.agree_on([(0, 100)]);
    group.halt(absent);
    if wipe {
        fs::remove_dir_all(group.data_dir(absent)).unwrap();
    }
    group[leader].send(1, 5000, 100);
    group.agree_on([(0, 100), (1, 5000)]);

    wait_for("the logs to be trimmed", || {
        group
            .live()
            .all(|(_, r)| r.sender.status().log_bytes < 50_000)
    });
    group.start(absent);
    group.agree_on([(0, 100), (1, 5000)]);
    assert!(group[absent].state.lock().restores > 0);
    // It has its vote back: with the third gone, nothing is decided without it.
    group.leader();
    group.halt(third);
    group[absent].send(2, 100, 100);
    group.agree_on([(0, 100), (1, 5000), (2, 100)]);
}

#[test]
fn a_replica_behind_the_retained_log_catches_up_by_snapshot() {
    rejoins_by_snapshot(Durability::Disk, false);
}

#[test]
fn a_wiped_replica_recovers_from_its_peers() {
    rejoins_by_snapshot(Durability::Disk, true);
}

#[test]
fn a_replica_in_memory_recovers_from_its_peers() {
    rejoins_by_snapshot(Durability::Memory, false);
}

#[test]
fn a_failed_sync_or_a_full_disk_stops_the_replica_without_acknowledging() {
    for failure in [Failure::Sync, Failure::Full] {
        let (mut group, disk) = (Group::plan(1, Durability::Disk), FaultyDisk::new(1));
        group.start_with(0, |config| config.filesystem(disk.mount()));
        group[0].send(0, 10, 100);
        group.agree_on([(0, 10)]);

        wait_for("a sync to be counted", || {
            group[0].sender.control().disk_status().syncs > 0
        });
        disk.fail_after(0, failure);
        let _ = group[0].send_while(1, 100_000, |number| number < 1);
        wait_for("the stop", || group[0].state.lock().stopped.is_some());
        let cause = group[0].state.lock().stopped.clone().unwrap();
        assert!(
            cause.contains("cannot") && cause.contains("restart"),
            "{cause}"
        );
        assert_eq!(group[0].sender.try_send(b"more"), Err(SendError::Stopped));
        assert_eq!(group.halt(0).len(), 10);

        disk.repair();
        group.start_with(0, |config| config.filesystem(disk.mount()));
        group[0].send(2, 10, 100);
        group.agree_on([(0, 10), (2, 10)]);
    }
}

#[test]
fn the_others_go_on_when_the_leaders_sync_fails() {
    let (mut group, disks) = (
        Group::plan(3, Durability::Disk),
        [1, 2, 3].map(FaultyDisk::new),
    );
    (0..3).for_each(|id| group.start_with(id, |config| config.filesystem(disks[id].mount())));
    let leader = group.leader();
    disks[leader].fail_after(0, Failure::Sync);
    group[(leader + 1) % 3].send(0, 500, 100);
    wait_for("the stop", || group[leader].state.lock().stopped.is_some());
    group.halt(leader);
    group.agree_on([(0, 500)]);
}

#[test]
fn the_folder_of_another_replica_is_refused_naming_both() {
    let mut group = Group::plan(3, Durability::Disk);
    group.start(1);
    group.halt(1);
    let config = Config::new(group.cluster.clone(), ReplicaId(2)).data_dir(group.data_dir(1));
    let error = htr_tob::start(config).unwrap_err().to_string();
    assert!(
        error.contains("replica 1") && error.contains("replica 2"),
        "{error}"
    );
}
