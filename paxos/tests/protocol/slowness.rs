//! Replicas that work, but slowly.

use std::time::Duration;

use htr_paxos::protocol::Protocol;
use htr_paxos::{Durability, ProblemKind, ReplicaId, Settings};

use crate::harness::*;

/// What replica `at` says is wrong with replica `of`.
fn kinds(cluster: &Cluster, at: u64, of: u64) -> Vec<ProblemKind> {
    let problems = cluster.get(at).core.problems().into_iter();
    problems
        .filter(|it| it.replica == ReplicaId(of))
        .map(|it| it.kind)
        .collect()
}

/// Under load, these replicas run for 5 ms in every 190.
fn starve(cluster: &mut Cluster, ids: &[u64], span: Duration) {
    for _ in 0..span.as_millis() / 190 {
        for (paused, span) in [(true, 185), (false, 5)] {
            ids.iter().for_each(|id| cluster.at(*id).paused = paused);
            cluster.load(millis(span), |_| {});
        }
    }
}

#[test]
fn a_healthy_cluster_has_no_problems() {
    for mode in MODES {
        let mut cluster = cluster(3, mode, Settings::default());
        cluster.network.latency = millis(15);
        cluster.load(seconds(4), |it| {
            assert!((0..3).all(|id| it.get(id).core.problems().is_empty()))
        });
        assert_eq!(cluster.status(1).leader_changes, 1);
    }
}

#[test]
fn a_slow_application_is_left_behind_and_catches_up_later() {
    for slow in [0, 2] {
        let mut cluster = cluster(3, Durability::Memory, tiny());
        cluster.at(slow).event_delay = millis(20);
        cluster.load(seconds(10), |_| {});
        assert!(cluster.ledger.len() > 9000, "{}", cluster.ledger.len());
        assert_ne!(cluster.leader(), Some(slow));
        cluster.at(slow).event_delay = Duration::ZERO;
        cluster.assert_converges();
        cluster.run_for(seconds(1));
        assert_eq!(kinds(&cluster, slow, slow), []);
    }
}

#[test]
fn a_follower_that_is_close_behind_slows_the_rest_by_a_tenth_for_a_while() {
    let mut cluster = plain(3);
    cluster.load(seconds(4), |_| {});
    cluster.at(2).app_hung = true;
    let counts = [1, 1, 2, 1].map(|span| {
        let before = cluster.ledger.len();
        cluster.load(seconds(span), |_| {});
        cluster.ledger.len() - before
    });
    assert_eq!((counts[1], counts[3]), (900, 1000));
    assert_eq!(kinds(&cluster, 0, 2), [ProblemKind::Lag]);
    assert_eq!(
        kinds(&cluster, 2, 2),
        [ProblemKind::SlowApplier, ProblemKind::Lag]
    );
}

#[test]
fn a_starved_leader_is_replaced_and_a_starved_follower_changes_nothing() {
    for (starved, changes) in [(0, 2), (2, 1)] {
        let mut cluster = plain(3);
        cluster.load(seconds(1), |_| {});
        starve(&mut cluster, &[starved], seconds(2));
        assert_eq!(cluster.status(1).leader_changes, changes);
        starve(&mut cluster, &[starved], seconds(10));
        assert_eq!(cluster.status(1).leader_changes, changes);
        assert!(kinds(&cluster, starved, starved).contains(&ProblemKind::SlowProcessor));
        cluster.assert_converges();
    }
}

#[test]
fn a_replica_does_not_catch_up_from_a_starved_peer() {
    let mut cluster = cluster(5, Durability::Memory, tiny());
    cluster.load(seconds(1), |_| {});
    starve(&mut cluster, &[1], seconds(1));
    cluster.start(4);
    starve(&mut cluster, &[1], seconds(2));
    assert_eq!(cluster.get(4).app.restores, 1);
    assert_eq!(cluster.get(1).app.snapshots, 0);
}

#[test]
fn without_a_margin_a_slow_leader_stays() {
    let mut cluster = cluster(3, Durability::Disk, tolerant());
    starve(&mut cluster, &[0], seconds(5));
    assert_eq!(cluster.leader(), Some(0));
}

#[test]
fn where_leading_is_what_makes_a_replica_slow_the_leaders_change_ever_more_rarely() {
    let mut cluster = plain(3);
    for _ in 0..200 {
        let leader = Vec::from_iter(cluster.leader());
        starve(&mut cluster, &leader, millis(200));
    }
    assert!((2..=5).contains(&cluster.status(1).leader_changes));
    assert!(cluster.reached("successor of a slow leader was slow too") > 0);
}

#[test]
fn a_slow_successor_is_replaced_too_while_the_slow_are_a_minority() {
    let (mut cluster, mut slow) = (plain(5), vec![0]);
    for _ in 0..40 {
        starve(&mut cluster, &slow, millis(200));
        slow.extend((cluster.leader()).filter(|it| slow.len() < 2 && !slow.contains(it)));
    }
    assert_eq!(slow.len(), 2);
    assert!(cluster.leader().is_some_and(|it| !slow.contains(&it)));
}

#[test]
fn a_hung_disk_and_a_silent_peer_are_named() {
    let mut cluster = plain(5);
    cluster.at(1).disk_hung = true;
    cluster.crash(2);
    cluster.load(seconds(1), |_| {});
    assert_eq!(kinds(&cluster, 1, 1), [ProblemKind::SlowDisk]);
    assert_eq!(kinds(&cluster, 0, 2), [ProblemKind::Unreachable]);
    (3..5).for_each(|id| cluster.crash(id));
    cluster.run_for(seconds(2));
    assert_eq!(kinds(&cluster, 0, 0), [ProblemKind::NoLeader]);
}
