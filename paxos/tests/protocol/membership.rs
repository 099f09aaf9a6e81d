use htr_paxos::protocol::{Change, Protocol};
use htr_paxos::testbed::member;
use htr_paxos::{ChangeRefusal, Durability, Member, ReplicaId, Role, Settings};

use crate::harness::*;

fn voters(cluster: &Cluster, id: u64) -> Vec<u64> {
    cluster
        .status(id)
        .members
        .iter()
        .filter(|it| it.voter)
        .map(|it| it.id.0)
        .collect()
}

fn add(cluster: &mut Cluster, member: Member) {
    let (id, leader) = (member.id.0, cluster.settle());
    cluster
        .administer(leader, Change::Add(member.clone()))
        .unwrap();
    cluster.members.push(member);
    cluster.start(id);
}

fn remove(cluster: &mut Cluster, id: u64) {
    let leader = cluster.settle();
    cluster.run_for(millis(10));
    cluster
        .administer(leader, Change::Remove(ReplicaId(id)))
        .unwrap();
    cluster.run_until(|it| it.get(id).app.stopped.is_some());
    assert!(
        cluster
            .get(id)
            .app
            .stopped
            .as_ref()
            .unwrap()
            .contains("was removed")
    );
    cluster.crash(id);
}

#[test]
fn a_new_member_catches_up_and_is_promoted_under_load() {
    for mode in MODES {
        let mut cluster = cluster(3, mode, tiny());
        cluster.commit(100);
        add(&mut cluster, member(3));
        cluster.load(millis(500), |it| {
            assert!(voters(it, 0).len() == 3 || it.status(3).decided.0 >= 100);
        });
        assert_eq!(
            (voters(&cluster, 0), cluster.status(3).role),
            (vec![0, 1, 2, 3], Role::Follower)
        );
        cluster.crash(0);
        cluster.assert_converges();
    }
}

#[test]
fn a_learner_gets_everything_and_counts_for_nothing() {
    let mut cluster = plain(2);
    add(&mut cluster, Member::learner(ReplicaId(2), "far:7000"));
    cluster.assert_converges();
    assert_eq!(
        (voters(&cluster, 0), cluster.status(2).role),
        (vec![0, 1], Role::Learner)
    );
    cluster.crash(1);
    cluster.offer(0).unwrap();
    cluster.run_for(seconds(5));
    assert_eq!((cluster.ledger.len(), cluster.leader()), (1, None));
}

#[test]
fn a_replica_that_was_never_added_gets_nothing() {
    let mut cluster = plain(3);
    cluster.commit(3);
    cluster.members.push(member(3));
    cluster.start(3);
    cluster.run_for(seconds(5));
    assert_eq!(cluster.status(3).role, Role::Recovering);
    assert!(cluster.get(3).app.numbers.is_empty());
}

#[test]
fn every_member_can_be_replaced_the_leader_too() {
    for mode in MODES {
        let mut cluster = cluster(3, mode, tiny());
        for old in 0..3 {
            cluster.commit(30);
            add(&mut cluster, member(old + 3));
            cluster.run_until(|it| it.status(old + 3).role == Role::Follower);
            remove(&mut cluster, old);
        }
        cluster.assert_converges();
        assert_eq!(voters(&cluster, 5), [3, 4, 5]);
    }
}

#[test]
fn a_removed_leader_stays_until_the_rest_know() {
    let mut cluster = plain(2);
    cluster.commit(1);
    cluster.administer(0, Change::Remove(ReplicaId(0))).unwrap();
    cluster.run_for(millis(1));
    cluster.network.cut_one_way(0, 1);
    cluster.run_for(seconds(5));
    assert_eq!(
        (voters(&cluster, 0), voters(&cluster, 1)),
        (vec![1], vec![0, 1])
    );
    assert_eq!(cluster.get(0).app.stopped, None);
    cluster.network.heal();
    cluster.run_until(|it| it.get(0).app.stopped.is_some());
    cluster.crash(0);
    cluster.assert_converges();
}

#[test]
fn a_replica_removed_in_its_absence_disturbs_nobody() {
    for wiped in [false, true] {
        let mut cluster = plain(3);
        cluster.commit(1);
        if wiped {
            cluster.wipe(2)
        } else {
            cluster.crash(2)
        }
        cluster.administer(0, Change::Remove(ReplicaId(2))).unwrap();
        cluster.commit(3);
        cluster.start(2);
        cluster.run_until(|it| it.get(2).app.stopped.is_some());
        assert_eq!(
            (cluster.leader(), cluster.status(1).leader_changes),
            (Some(0), 1)
        );
    }
}

#[test]
fn bad_changes_are_refused_and_change_nothing() {
    let mut cluster = plain(4);
    remove(&mut cluster, 3);
    cluster.kill(2);
    let id = ReplicaId;
    let decided = cluster.status(0).decided;
    for (change, refusal) in [
        (Change::Add(member(1)), ChangeRefusal::IdInUse(id(1))),
        (Change::Add(member(3)), ChangeRefusal::IdInUse(id(3))),
        (
            Change::Add(Member::new(id(7), member(1).address)),
            ChangeRefusal::AddressInUse(id(1)),
        ),
        (
            Change::Add(Member::new(id(7), "")),
            ChangeRefusal::BadAddress,
        ),
        (Change::Remove(id(7)), ChangeRefusal::NotMember(id(7))),
        (
            Change::Remove(id(1)),
            ChangeRefusal::WouldLoseQuorum {
                reachable: 1,
                voters: 2,
            },
        ),
        (Change::Transfer(id(2)), ChangeRefusal::CannotLead(id(2))),
    ] {
        assert_eq!(cluster.administer(0, change), Err(refusal));
    }
    let not_leader = ChangeRefusal::NotLeader {
        leader: Some(id(0)),
    };
    assert_eq!(cluster.administer(1, Change::HandOver), Err(not_leader));
    cluster.run_for(seconds(1));
    assert_eq!(cluster.status(0).decided, decided);
    cluster.administer(0, Change::Add(member(7))).unwrap();
    assert_eq!(
        cluster.administer(0, Change::Add(member(8))),
        Err(ChangeRefusal::Busy)
    );

    let last = plain(1).administer(0, Change::Remove(id(0)));
    assert_eq!(
        last,
        Err(ChangeRefusal::WouldLoseQuorum {
            reachable: 0,
            voters: 0
        })
    );
}

#[test]
fn the_membership_outranks_a_stale_cluster_file() {
    let mut cluster = cluster(3, Durability::Disk, tiny());
    add(&mut cluster, member(3));
    remove(&mut cluster, 0);
    cluster.commit(100);
    cluster.members = (0..3).map(member).collect();
    (1..4).for_each(|id| cluster.crash(id));
    cluster.wipe(2);
    (1..4).for_each(|id| cluster.start(id));
    cluster.assert_converges();
    assert_eq!(voters(&cluster, 2), [1, 2, 3]);
    assert_eq!(
        cluster.at(2).core.poll_peers(),
        Some(vec![member(1), member(3)])
    );
}

#[test]
fn a_restart_that_replays_a_change_keeps_the_later_decisions() {
    let mut cluster = plain(3);
    add(&mut cluster, member(3));
    cluster.commit(2);
    cluster.run_for(seconds(1));
    let decided = cluster.status(1).decided;
    cluster.network.isolate(1);
    for _ in 0..2 {
        cluster.crash(1);
        cluster.start(1);
        assert_eq!(cluster.status(1).decided, decided);
        cluster.run_for(millis(5));
    }
}

#[test]
fn a_new_leader_finishes_a_change_that_it_finds() {
    let mut cluster = plain(3);
    cluster.commit(1);
    cluster.administer(0, Change::Add(member(3))).unwrap();
    cluster.run_for(cluster.network.latency);
    cluster.kill(0);
    cluster.run_until(|it| it.status(2).members.len() == 4);
    cluster.assert_converges();
    assert_eq!(cluster.reached("membership entry proposed again"), 1);
}

#[test]
fn a_change_that_a_leader_has_not_found_never_takes_effect() {
    let mut cluster = plain(3);
    cluster.commit(1);
    cluster.network.isolate(0);
    cluster.administer(0, Change::Add(member(3))).unwrap();
    cluster.run_for(seconds(3));
    let successor = cluster.leader().unwrap();
    cluster.kill(successor);
    cluster.network.heal();
    cluster.assert_converges();
    assert_eq!(cluster.status(0).members.len(), 3);
}

#[test]
fn a_transfer_loses_no_proposal_and_waits_for_no_timer() {
    for change in [Change::Transfer(ReplicaId(2)), Change::HandOver] {
        let mut cluster = plain(3);
        cluster.commit(1);
        let numbers: Vec<u64> = (0..20).map(|_| cluster.offer(0).unwrap()).collect();
        cluster.administer(0, change.clone()).unwrap();
        assert!(cluster.run_until(|it| it.leader().is_some_and(|id| id != 0)) < millis(10));
        cluster.run_for(seconds(2));
        assert!(change == Change::HandOver || cluster.leader() == Some(2));
        assert_eq!(cluster.ledger[1..], numbers);
        assert_eq!(cluster.status(1).leader_changes, 2);
    }
}

#[test]
fn a_transfer_to_a_replica_that_dies_is_given_up() {
    let mut cluster = plain(3);
    cluster.commit(1);
    cluster
        .administer(0, Change::Transfer(ReplicaId(2)))
        .unwrap();
    cluster.crash(2);
    cluster.assert_converges();
    assert_eq!(cluster.leader(), Some(0));
}

#[test]
fn asking_again_for_a_transfer_does_not_put_off_giving_it_up() {
    let mut cluster = cluster(3, Durability::Disk, Settings::default());
    cluster.at(2).disk_hung = true;
    cluster.commit(1);
    let timeout = Settings::default().election_timeout;
    for _ in 0..3 {
        let transfer = Change::Transfer(ReplicaId(2));
        cluster.administer(0, transfer).unwrap();
        assert_eq!(cluster.offer(0), None);
        cluster.run_for(timeout * 2 / 5);
    }
    assert!(cluster.offer(0).is_some());
}

#[test]
fn a_snapshot_never_announces_a_change_that_the_log_cannot_reach() {
    let mut cluster = cluster(1, Durability::Disk, tiny());
    cluster.commit(25);
    // The snapshot falls due among these values, which precede the change.
    cluster.at(0).app_hung = true;
    for _ in 0..12 {
        cluster.offer(0).unwrap();
        cluster.run_for(millis(2));
    }
    cluster.administer(0, Change::Add(member(1))).unwrap();
    cluster.run_until(|it| it.status(0).members.len() == 2);
    // It becomes durable, and the note that the change is decided does not.
    cluster.at(0).disk_hung = true;
    cluster.at(0).app_hung = false;
    cluster.run_until(|it| it.get(0).app.snapshots == 1);
    cluster.crash(0);
    cluster.start(0);
    cluster.assert_converges();
    assert_eq!(
        (cluster.ledger.len(), cluster.status(0).members.len()),
        (38, 2)
    );
}

#[test]
fn a_voter_that_slept_through_changes_forms_a_majority_with_a_stranger() {
    let mut cluster = cluster(3, Durability::Disk, tiny());
    cluster.commit(5);
    cluster.crash(2);
    add(&mut cluster, member(3));
    cluster.run_until(|it| it.status(3).role == Role::Follower);
    remove(&mut cluster, 0);
    cluster.commit(60);
    // Of the members that replica 2 knows, none is left.
    cluster.crash(1);
    cluster.members.truncate(3);
    cluster.start(2);
    cluster.assert_converges();
    assert_eq!(
        (cluster.ledger.len(), voters(&cluster, 2)),
        (66, vec![1, 2, 3])
    );
}

#[test]
fn an_old_quorum_that_finds_a_change_decides_nothing_past_it() {
    let mut cluster = plain(5);
    cluster.commit(1);
    cluster.run_for(millis(200));
    // Replica 4 accepts its own removal, and never hears that it was decided.
    (2..4).for_each(|id| cluster.network.isolate(id));
    cluster.at(1).disk_hung = true;
    cluster.administer(0, Change::Remove(ReplicaId(4))).unwrap();
    cluster.run_for(millis(5));
    cluster.network.isolate(4);
    cluster.at(1).disk_hung = false;
    cluster.run_until(|it| voters(it, 1) == [0, 1, 2, 3]);
    let number = cluster.offer(0).unwrap();
    cluster.run_for(millis(5));

    // A majority of the old voters, but only half of the new ones.
    cluster.network.heal();
    (0..2).for_each(|id| cluster.crash(id));
    cluster.run_for(seconds(10));
    assert_eq!(cluster.reached("membership entry proposed again"), 1);
    assert_eq!((cluster.leader(), cluster.ledger.len()), (None, 1));

    cluster.start(1);
    cluster.run_until(|it| it.get(4).app.stopped.is_some());
    cluster.crash(4);
    cluster.assert_converges();
    assert_eq!(cluster.ledger[1], number);
}

#[test]
fn a_new_leader_that_finds_a_change_asks_the_new_voters_before_it_goes_on() {
    let mut cluster = plain(5);
    cluster.commit(1);
    cluster.run_for(millis(10));
    // Replica 3 campaigns, and stands still with the promise of an incarnation that then ends.
    let transfer = Change::Transfer(ReplicaId(3));
    cluster.administer(0, transfer).unwrap();
    cluster.run_for(cluster.network.latency);
    (0..3).for_each(|id| cluster.network.cut(id, 3));
    cluster.network.cut(0, 4);
    cluster.run_for(millis(5));
    cluster.at(3).paused = true;
    cluster.wipe(4);
    cluster.network.heal();
    cluster.network.isolate(3);
    cluster.start(4);

    // Replica 2 votes for the new incarnation, and never hears that this was decided.
    cluster.run_until(|it| it.reached("new incarnation given the vote") == 1);
    cluster.run_for(cluster.network.latency);
    (0..5).for_each(|id| cluster.network.cut_one_way(id, 2));
    cluster.commit(1);

    // Nobody who promised knows of that value, though they are a majority of the old voters.
    cluster.crash(0);
    cluster.network.heal();
    [1, 4].iter().for_each(|id| cluster.network.isolate(*id));
    cluster.at(3).paused = false;
    cluster.run_until(|it| it.leader() == Some(3));
    assert_eq!(cluster.reached("membership entry proposed again"), 1);

    cluster.network.heal();
    cluster.commit(1);
    cluster.assert_converges();
    assert_eq!(cluster.ledger.len(), 4);
}
