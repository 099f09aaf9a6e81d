use htr_paxos::protocol::Protocol;
use htr_paxos::storage::faulty::Failure;
use htr_paxos::storage::{Folder, Layout, inspect};
use htr_paxos::{Durability, ReplicaId, Role, Settings};

use crate::harness::*;

#[test]
fn all_replicas_lose_power_and_restart_without_repair() {
    let mut cluster = cluster(3, Durability::Disk, tiny());
    for round in 0..40 {
        cluster.load(millis(round), |_| {});
        (0..3).for_each(|id| cluster.crash(id));
        (0..3).for_each(|id| cluster.start(id));
        cluster.assert_converges();
        assert_eq!(cluster.reached("restarted from disk"), 3);
    }
    assert_eq!(cluster.reached("restarted from a snapshot"), 3);
}

#[test]
fn nothing_counts_before_it_is_synced() {
    for hung in [[0, 1], [1, 2]] {
        let mut cluster = plain(3);
        hung.iter().for_each(|id| cluster.at(*id).disk_hung = true);
        let number = cluster.offer(0).unwrap();
        cluster.run_for(seconds(2));
        assert!(cluster.ledger.is_empty());
        cluster.at(1).disk_hung = false;
        cluster.run_until(|it| it.ledger == [number]);
    }
}

#[test]
fn nothing_is_promised_before_it_is_synced() {
    let mut cluster = plain(3);
    cluster.run_for(millis(300));
    cluster.at(2).disk_hung = true;
    cluster.kill(0);
    cluster.run_for(seconds(2));
    assert_eq!(cluster.leader(), None);
    cluster.at(2).disk_hung = false;
    cluster.assert_converges();
}

#[test]
fn a_restart_marks_what_may_have_been_delivered_before() {
    for wiped in [false, true] {
        let mut cluster = plain(3);
        cluster.commit(5);
        if wiped {
            cluster.wipe(2)
        } else {
            cluster.crash(2)
        }
        cluster.start(2);
        cluster.run_for(seconds(1));
        cluster.assert_converges();
        assert_eq!(cluster.get(2).app.replayed, cluster.ledger[..5]);
    }
}

#[test]
fn a_replica_with_damaged_files_recovers_from_peers_before_it_votes() {
    for prefix in ["log-", "snapshot-"] {
        let mut cluster = cluster(3, Durability::Disk, tiny());
        cluster.commit(50);
        cluster.run_for(millis(200));
        cluster.crash(2);
        let disk = cluster.disk(2);
        for (name, mut bytes) in disk
            .files()
            .into_iter()
            .filter(|it| it.0.starts_with(prefix))
        {
            bytes.iter_mut().step_by(16).for_each(|byte| *byte ^= 1);
            disk.overwrite(&name, Some(bytes));
        }
        cluster.start(2);
        assert_eq!(cluster.status(2).role, Role::Recovering);
        cluster.assert_converges();
        assert_eq!(cluster.reached("new incarnation given the vote"), 1);
    }
}

fn damage(cluster: &mut Cluster, id: u64) {
    cluster.crash(id);
    cluster.disk(id).overwrite("manifest.htr", None);
}

#[test]
fn a_lone_replica_with_damaged_files_stops_at_every_start_until_they_are_gone() {
    let mut cluster = plain(1);
    cluster.commit(5);
    damage(&mut cluster, 0);
    for _ in 0..2 {
        cluster.start(0);
        cluster.run_for(seconds(2));
        assert!(
            cluster
                .get(0)
                .app
                .stopped
                .as_ref()
                .unwrap()
                .contains(".aside")
        );
        assert_eq!(cluster.status(0).cluster, None);
        cluster.crash(0);
    }
    let disk = cluster.disk(0);
    let aside = disk.files().into_keys().filter(|it| it.ends_with(".aside"));
    aside.for_each(|name| disk.overwrite(&name, None));
    cluster.ledger.clear();
    cluster.start(0);
    cluster.assert_converges();
}

#[test]
fn a_replica_with_damaged_files_bootstraps_no_empty_cluster_with_wiped_peers() {
    for damaged in 0..3 {
        let mut cluster = plain(3);
        cluster.commit(5);
        damage(&mut cluster, damaged);
        let others = (0..3).filter(|id| *id != damaged);
        others.for_each(|id| cluster.wipe(id));
        for _ in 0..2 {
            (0..3).for_each(|id| cluster.start(id));
            cluster.run_for(seconds(5));
            assert!((0..3).all(|id| cluster.status(id).cluster.is_none()));
            (0..3).for_each(|id| cluster.crash(id));
        }
    }
}

#[test]
fn a_manifest_from_before_a_received_snapshot_is_damage() {
    let mut cluster = empty_cluster(3, Durability::Disk, tiny(), 1);
    cluster.wipe(0);
    // With large segments, only the snapshot brings a new one.
    cluster.disk(0).set_layout(Layout::default());
    cluster.start(0);
    assert_eq!(cluster.settle(), 0);
    cluster.commit(3);
    cluster.network.isolate(0);
    let never_decided = cluster.offer(0).unwrap();
    cluster.run_for(seconds(3));
    let old = cluster.disk(0).files()["manifest.htr"].clone();
    cluster.commit(100);
    cluster.network.heal();
    cluster.run_for(seconds(3));
    assert!(cluster.get(0).app.restores > 0 && !cluster.ledger.contains(&never_decided));

    cluster.crash(0);
    cluster.disk(0).overwrite("manifest.htr", Some(old));
    cluster.start(0);
    assert_eq!(cluster.status(0).role, Role::Recovering);
    cluster.assert_converges();
}

#[test]
fn a_log_that_lacks_a_decided_entry_stops_the_replica() {
    let mut cluster = plain(3);
    cluster.commit(5);
    cluster.run_for(millis(200));
    cluster.crash(2);
    let (disk, owner) = (cluster.disk(2), inspect(&*cluster.disk(2).mount()));
    let open = || {
        Folder::open(
            disk.mount(),
            owner.as_ref().unwrap().identity.clone().unwrap(),
        )
    };
    let (_, found) = open().unwrap();
    disk.wipe();
    let (mut folder, _) = open().unwrap();
    for (slot, record) in found.records.iter().filter(|(slot, _)| slot.0 != 3) {
        folder.append(*slot, &[record]);
    }
    folder.set_state(&found.state.unwrap());
    folder.sync().unwrap();

    cluster.start(2);
    cluster.run_for(seconds(1));
    let app = &cluster.get(2).app;
    assert!(app.stopped.as_ref().unwrap().contains("lacks entries"));
    assert_eq!(app.numbers, []);
}

#[test]
fn a_failed_write_stops_the_replica_without_a_vote() {
    for failure in [Failure::Sync, Failure::Full] {
        let mut cluster = plain(3);
        cluster.run_for(millis(200));
        cluster.network.isolate(2);
        cluster.disk(1).fail_after(0, failure);
        cluster.offer(0).unwrap();
        cluster.run_for(seconds(1));
        assert!(
            cluster
                .get(1)
                .app
                .stopped
                .as_ref()
                .unwrap()
                .starts_with("cannot write the log: ")
        );
        assert!(cluster.ledger.is_empty());
        cluster.start(1);
        cluster.network.heal();
        cluster.assert_converges();
    }
}

#[test]
fn a_wiped_replica_forms_no_quorum_until_the_witness_is_back() {
    let mut cluster = plain(3);
    cluster.network.isolate(2);
    cluster.commit(3);
    cluster.wipe(1);
    cluster.crash(0);
    cluster.start(1);
    cluster.network.heal();
    cluster.run_for(seconds(20));
    assert_eq!(
        (cluster.leader(), cluster.status(1).role),
        (None, Role::Recovering)
    );
    cluster.start(0);
    cluster.assert_converges();
    assert_eq!(cluster.ledger.len(), 4);
}

#[test]
fn a_rolling_loss_of_all_state_loses_nothing() {
    for mode in MODES {
        let mut cluster = cluster(3, mode, tiny());
        for round in 0..12 {
            cluster.commit(15);
            cluster.wipe(round % 3);
            cluster.start(round % 3);
            cluster.run_until(|it| it.status(round % 3).role != Role::Recovering);
        }
        cluster.assert_converges();
        assert_eq!(cluster.ledger.len(), 12 * 15 + 1);
    }
}

#[test]
fn a_dead_incarnation_does_not_get_its_vote_back() {
    let mut cluster = cluster(3, Durability::Memory, Settings::default());
    cluster.network.tap = Some(Vec::new());
    for _ in 0..2 {
        cluster.commit(2);
        cluster.start(2);
        cluster.settle();
    }
    let decided = cluster.status(0).decided;
    let tap = cluster.network.tap.take().unwrap();
    for (from, _, frame) in tap.into_iter().filter(|(_, to, _)| *to == ReplicaId(0)) {
        let now = cluster.now;
        cluster.at(0).core.handle_message(now, from, frame).unwrap();
        cluster.run_for(millis(1));
    }
    assert_eq!(cluster.status(0).decided, decided);
    cluster.crash(1);
    cluster.assert_converges();
}

#[test]
fn after_a_restart_of_all_nobody_leads_before_it_has_heard_its_peers() {
    let mut cluster = plain(3);
    cluster.commit(3);
    cluster.run_for(millis(200));
    (0..3).for_each(|id| cluster.crash(id));
    (0..2).for_each(|id| cluster.start(id));
    let took = cluster.run_until(|it| it.leader().is_some());
    assert!((millis(550)..millis(700)).contains(&took), "{took:?}");
    (0..3).for_each(|id| cluster.start(id));
    assert!(cluster.run_until(|it| it.leader().is_some()) < millis(200));
}
