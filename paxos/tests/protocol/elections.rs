use htr_paxos::protocol::{Change, Protocol};
use htr_paxos::{Durability, ReplicaId, Role, Settings};

use crate::harness::*;

#[test]
fn commits_resume_within_a_second_after_the_leader_dies_silently() {
    for seed in 0..30 {
        let mut cluster = seeded(
            3 + seed % 3 * 2,
            Durability::Disk,
            Settings::default(),
            seed,
        );
        cluster.load(millis(seed * 3), |_| {});
        cluster.crash(0);
        let start = cluster.now;
        cluster.commit(1);
        assert!(
            cluster.now - start < millis(850),
            "seed {seed}: {:?}",
            cluster.now - start
        );
    }
}

#[test]
fn a_closed_connection_ends_the_wait_for_a_dead_leader() {
    let mut cluster = plain(5);
    cluster.commit(3);
    cluster.run_for(millis(300));
    cluster.kill(0);
    let start = cluster.now;
    cluster.commit(1);
    assert!(cluster.now - start < millis(10));
}

#[test]
fn a_busy_machine_causes_no_election() {
    for (settings, calm) in [(tolerant(), 5), (Settings::default(), 1500)] {
        let mut cluster = cluster(3, Durability::Disk, settings);
        for _ in 0..50 {
            let id = cluster.random.u64(..3);
            cluster.at(id).paused = true;
            cluster.run_for(millis(400));
            cluster.at(id).paused = false;
            cluster.load(millis(5), |_| {});
            cluster.run_for(millis(calm - 5));
        }
        assert!((0..3).all(|id| cluster.status(id).leader_changes == 1));
    }
}

#[test]
fn replicas_that_were_paused_blame_nobody() {
    let mut cluster = plain(3);
    (0..3).for_each(|id| cluster.at(id).paused = true);
    cluster.run_for(seconds(3600));
    for id in [1, 2, 0] {
        cluster.at(id).paused = false;
        cluster.run_for(millis(100));
    }
    cluster.assert_converges();
    assert!((0..3).all(|id| cluster.status(id).leader_changes == 1));
}

#[test]
fn one_cut_link_to_the_leader_disturbs_nothing() {
    for cuts in [&[(0, 2)][..], &[(2, 0)], &[(0, 2), (2, 0)]] {
        let mut cluster = plain(3);
        cuts.iter()
            .for_each(|(from, to)| cluster.network.cut_one_way(*from, *to));
        cluster.load(seconds(2), |_| {});
        cluster.assert_converges();
        assert!(cluster.ledger.len() > 1900);
        assert_eq!(
            (cluster.leader(), cluster.status(1).leader_changes),
            (Some(0), 1)
        );
    }
}

#[test]
fn the_only_replica_that_reaches_a_majority_becomes_leader() {
    for hub_reaches_old_leader in [true, false] {
        let mut cluster = cluster(5, Durability::Disk, tiny());
        // The hub starts so far behind that it needs a snapshot.
        cluster.network.isolate(4);
        cluster.load(seconds(1), |_| {});
        cluster.commit(60);
        cluster.network.heal();
        (0..4).for_each(|a| (0..a).for_each(|b| cluster.network.cut(a, b)));
        if !hub_reaches_old_leader {
            cluster.network.cut(0, 4);
        }
        cluster.run_until(|it| it.leader() == Some(4));
        cluster.commit(3);
        cluster.run_for(seconds(5));
        assert_eq!(cluster.leader(), Some(4));
        assert_eq!(cluster.get(1).app.numbers, cluster.ledger);
    }
}

#[test]
fn an_isolated_replica_returns_without_deposing_the_leader() {
    for isolated in [0, 2] {
        let mut cluster = plain(3);
        cluster.network.isolate(isolated);
        cluster.run_for(seconds(10));
        let leader = cluster.leader().unwrap();
        let changes = cluster.status(leader).leader_changes;
        cluster.network.heal();
        cluster.run_for(seconds(3));
        cluster.assert_converges();
        assert_eq!(cluster.leader(), Some(leader));
        assert_eq!(cluster.status(leader).leader_changes, changes);
    }
}

#[test]
fn a_failed_campaign_leaves_the_leader_in_place() {
    let mut cluster = plain(3);
    let transfer = Change::Transfer(ReplicaId(2));
    cluster.commit(1);
    cluster.run_for(millis(10));
    cluster.administer(0, transfer).unwrap();
    cluster.run_for(cluster.network.latency);
    cluster.network.isolate(2);
    cluster.run_for(seconds(5));
    cluster.network.heal();
    cluster.assert_converges();
    assert!(cluster.reached("lower ballot rejected") > 0);
    assert_eq!(cluster.leader(), Some(0));
}

#[test]
fn another_replica_takes_over_when_the_leaders_disk_hangs() {
    let mut cluster = plain(3);
    cluster.at(0).disk_hung = true;
    cluster.commit(3);
    assert!(cluster.run_until(|it| it.leader().is_some_and(|id| id != 0)) < seconds(4));
    cluster.commit(3);
    cluster.run_for(seconds(10));
    assert_eq!(cluster.status(1).leader_changes, 2);
    cluster.at(0).disk_hung = false;
    cluster.assert_converges();
}

#[test]
fn a_leader_without_a_majority_steps_down_and_decides_nothing() {
    let mut cluster = plain(5);
    (2..5).for_each(|id| cluster.network.isolate(id));
    cluster.offer(0).unwrap();
    assert!(cluster.run_until(|it| it.status(0).role == Role::Follower) < seconds(1));
    cluster.run_for(seconds(5));
    assert!((0..5).all(|id| cluster.status(id).leader.is_none()));
    assert!(cluster.ledger.is_empty());
    assert_eq!(cluster.status(0).unreachable, [2, 3, 4].map(ReplicaId));
    cluster.network.heal();
    cluster.assert_converges();
}

#[test]
fn a_replica_that_has_learned_a_decision_rejects_an_older_leader() {
    let mut cluster = plain(5);
    cluster.commit(1);
    cluster.run_for(millis(10));
    cluster.at(0).paused = true;
    cluster.network.isolate(0);
    cluster.network.isolate(4);
    cluster.commit(1);

    // Replica 4 never hears the new leader, and fetches its decision from a follower.
    cluster.network.heal();
    cluster.network.isolate(0);
    cluster.network.cut(cluster.leader().unwrap(), 4);
    cluster.run_until(|it| it.get(4).app.numbers == it.ledger);

    // The old leader reaches only replica 4, with another value for the same slot.
    cluster.network.heal();
    (1..4).for_each(|id| cluster.network.isolate(id));
    cluster.at(0).paused = false;
    let stale = cluster.offer(0).unwrap();
    cluster.run_for(2 * cluster.network.latency);
    assert_eq!(cluster.reached("lower ballot rejected"), 1);
    assert_eq!(cluster.status(0).role, Role::Follower);

    cluster.network.heal();
    cluster.assert_converges();
    assert!(!cluster.ledger.contains(&stale));
}

#[test]
fn a_long_frame_on_a_slow_link_is_no_silence() {
    for links in [[(0, 1), (0, 2)], [(1, 0), (2, 0)]] {
        let mut cluster = cluster(3, Durability::Disk, tolerant());
        cluster.commit(1);
        links
            .iter()
            .for_each(|(from, to)| cluster.network.cut_one_way(*from, *to));
        for _ in 0..100 {
            cluster.run_for(millis(30));
            for (from, to) in links {
                let now = cluster.now;
                cluster.at(to).core.handle_partial(now, ReplicaId(from));
            }
        }
        cluster.network.heal();
        cluster.assert_converges();
        assert!((0..3).all(|id| cluster.status(id).leader_changes == 1));
    }
}

#[test]
fn a_late_vote_decides_under_the_old_ballot_what_a_new_one_has_decided() {
    let mut cluster = cluster(3, Durability::Memory, tolerant());
    cluster.commit(1);
    cluster.run_for(millis(10));
    cluster.network.hold(0, 2);
    cluster.network.cut_one_way(0, 1);
    let number = cluster.offer(0).unwrap();
    // Long enough for a heartbeat, which carries the leader's own vote.
    cluster.run_for(2 * tolerant().heartbeat);
    cluster.network.isolate(2);
    cluster.run_until(|it| it.leader().is_none());

    // The other two elect a leader, which inherits the value.
    cluster.network.heal();
    cluster.network.isolate(2);
    cluster.run_until(|it| it.ledger.last() == Some(&number));
    let old = cluster.get(2).core.view().promised();
    assert!(old < cluster.get(0).core.view().promised());

    let now = cluster.now;
    cluster.network.release(now, 2);
    cluster.run_until(|it| it.get(2).app.numbers.last() == Some(&number));
    assert_eq!(cluster.get(2).core.view().promised(), old);
}
