use htr_paxos::protocol::Protocol;
use htr_paxos::{BadMessage, Durability, ReplicaId, Role, Settings, Time};

use crate::harness::*;

#[test]
fn bootstrap_waits_for_every_first_member() {
    for absent in 0..3 {
        let mut cluster = empty_cluster(3, Durability::Disk, Settings::default(), 1);
        cluster.crash(absent);
        cluster.run_for(seconds(10));
        assert!(
            cluster
                .running()
                .iter()
                .all(|id| cluster.status(*id).cluster.is_none())
        );
        cluster.start(absent);
        cluster.assert_converges();
    }
}

#[test]
fn bootstrap_survives_the_loss_of_a_first_member_at_any_step() {
    for mode in MODES {
        for victim in 0..3 {
            for steps in 0..80 {
                let mut cluster = empty_cluster(3, mode, Settings::default(), steps);
                cluster.network.chaos = (steps % 2) as f64 * 0.2;
                (0..steps).for_each(|_| assert!(cluster.step(Time::NEVER)));
                cluster.wipe(victim);
                cluster.start(victim);
                cluster.run_for(millis(300));
                cluster.network.chaos = 0.0;
                cluster.assert_converges();
            }
        }
    }
}

#[test]
fn bootstrap_survives_a_power_loss_on_all_at_any_step() {
    for steps in 0..80 {
        let mut cluster = empty_cluster(3, Durability::Disk, Settings::default(), steps);
        (0..steps).for_each(|_| assert!(cluster.step(Time::NEVER)));
        (0..3).for_each(|id| cluster.crash(id));
        (0..3).for_each(|id| cluster.start(id));
        cluster.assert_converges();
    }
}

#[test]
fn stale_messages_do_not_make_a_wiped_coordinator_bootstrap_again() {
    let mut cluster = empty_cluster(3, Durability::Memory, Settings::default(), 1);
    cluster.network.tap = Some(Vec::new());
    cluster.commit(3);
    let tap = cluster.network.tap.take().unwrap();
    cluster.wipe(0);
    cluster.network.isolate(0);
    cluster.start(0);
    for (from, _, frame) in tap.into_iter().filter(|(_, to, _)| *to == ReplicaId(0)) {
        let now = cluster.now;
        cluster.at(0).core.handle_message(now, from, frame).unwrap();
        cluster.run_for(millis(1));
    }
    assert_eq!(
        (cluster.status(0).cluster, cluster.status(0).role),
        (None, Role::Recovering)
    );
    cluster.network.heal();
    cluster.assert_converges();
}

#[test]
fn a_late_welcome_does_not_pull_a_first_member_into_a_cluster_that_has_died() {
    let mut cluster = plain(3);
    let dead = cluster.status(0).cluster;
    cluster.wipe(0);
    (1..3).for_each(|id| cluster.network.cut_one_way(id, 0));
    cluster.network.tap = Some(Vec::new());
    cluster.start(0);
    cluster.run_for(millis(300));
    let tap = cluster.network.tap.take().unwrap();
    (1..3).for_each(|id| cluster.wipe(id));
    cluster.network.heal();
    cluster.start(1);
    cluster.run_for(millis(300));
    for (from, _, frame) in tap.into_iter().filter(|(_, to, _)| *to == ReplicaId(0)) {
        let now = cluster.now;
        cluster.at(0).core.handle_message(now, from, frame).unwrap();
    }
    cluster.start(2);
    cluster.assert_converges();
    assert_ne!(cluster.status(0).cluster, dead);
}

#[test]
fn messages_of_another_cluster_are_refused_naming_both() {
    let mut ours = seeded(3, Durability::Memory, Settings::default(), 1);
    let mut theirs = seeded(3, Durability::Memory, Settings::default(), 2);
    theirs.network.tap = Some(Vec::new());
    theirs.commit(3);
    let refusal = BadMessage::ForeignCluster {
        ours: ours.status(0).cluster.unwrap(),
        theirs: theirs.status(0).cluster.unwrap(),
    };
    for (from, to, frame) in theirs.network.tap.take().unwrap() {
        let now = ours.now;
        assert_eq!(
            ours.at(to.0).core.handle_message(now, from, frame),
            Err(refusal.clone())
        );
    }
    ours.assert_converges();
    assert_eq!(ours.ledger.len(), 1);
}

#[test]
fn too_many_first_members_are_refused_and_leave_no_state() {
    let mut cluster = empty_cluster(0, Durability::Disk, Settings::default(), 1);
    cluster.members = (0..65).map(htr_paxos::testbed::member).collect();
    cluster.start(0);
    cluster.run_for(seconds(1));
    assert_eq!(
        cluster.get(0).app.stopped.as_deref(),
        Some("the cluster file lists 65 replicas, and a cluster has at most 64")
    );

    cluster.members.truncate(1);
    cluster.start(0);
    cluster.assert_converges();
}

#[test]
fn a_snapshot_that_is_requested_before_joining_does_not_spoil_the_next_start() {
    let mut cluster = empty_cluster(3, Durability::Disk, Settings::default(), 1);
    cluster.crash(2);
    cluster.at(1).core.request_snapshot(false);
    cluster.run_for(seconds(1));
    assert_eq!(cluster.status(1).snapshot, None);
    cluster.start(2);
    cluster.assert_converges();
    cluster.crash(1);
    cluster.start(1);
    cluster.assert_converges();
}
